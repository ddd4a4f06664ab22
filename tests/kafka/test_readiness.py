"""Whenever records wait and are not being counted, the service says so."""

import re

from confluent_kafka import KafkaError, Producer
from confluent_kafka.admin import AdminClient, NewPartitions

from survstream.settings import load_settings
from survstream.state.store import Store
from survstream.streaming.health import topics
from survstream.streaming.health.metrics import LEFT_OUT_REASONS, REASONS, REJECTED_REASONS
from survstream.streaming.health.status import Status
from survstream.streaming.waiting import Waiter
from tests.support import brokers
from tests.support.cases import ROOT, avro, simulated
from tests.support.rig import eventually

CASES = simulated(1500)
DENIED = KafkaError.GROUP_AUTHORIZATION_FAILED
OF_THE_GROUP = (
    brokers.FIND_COORDINATOR,
    brokers.JOIN_GROUP,
    brokers.HEARTBEAT,
    brokers.CONSUMER_HEARTBEAT,
)


def assert_names(service, words):
    service.until(lambda: words in service.get("/readyz")[1])
    assert service.get("/readyz")[0] == 503
    assert service.metric("survstream_ready") == 0
    assert service.metric("survstream_dependency_up", dependency="group") == 0
    assert words in service.log


def revoke_and_restore(rig, service):
    for request in OF_THE_GROUP:
        rig.broker.refuse(request, DENIED)
    assert_names(service, "authorization failed")
    assert "500 cases" in rig.command("show").stdout  # a subscriber needs no group

    for request in OF_THE_GROUP:
        rig.broker.accept(request)
    rig.produce(CASES[500:1000])
    rig.assert_holds(CASES[:1000])
    service.ready()


def test_a_group_without_a_coordinator_and_then_without_its_acl(group_rig):
    rig = group_rig
    rig.create_topics()
    rig.produce(CASES[:500])
    rig.broker.refuse(brokers.FIND_COORDINATOR, KafkaError.COORDINATOR_NOT_AVAILABLE)
    service = rig.start()
    assert_names(service, "no coordinator")
    exported = re.findall(r'unused_records_total{.*reason="(\w+)"} 0', service.get("/metrics")[1])
    assert exported == list(REASONS)

    rig.broker.accept(brokers.FIND_COORDINATOR)
    rig.estimate_with(500)
    revoke_and_restore(rig, service.ready())


def test_under_the_consumer_protocol_a_replica_without_a_partition_is_ready(rig_on):
    rig = rig_on(brokers.MockCluster())
    rig.configure(kafka={"client": {"group.protocol": "consumer"}})
    rig.create_topics()
    rig.produce(CASES[:500])
    first = rig.start()
    rig.estimate_with(500)

    second = rig.start().ready()

    first.until(lambda: sorted(s.status()["partitions"] for s in (first, second)) == [[], [0]])
    second.stop()
    revoke_and_restore(rig, first)


def test_a_broker_without_the_consumer_protocol_is_named(durable_rig):
    durable_rig.configure(kafka={"client": {"group.protocol": "consumer"}})
    assert_names(durable_rig.start(), "lacks group.protocol=consumer")


def test_records_behind_an_open_transaction_are_named(durable_rig, monkeypatch):
    rig, waiter = durable_rig, Waiter()
    monkeypatch.setattr(topics, "_TRANSACTION_SECONDS", -1)
    settings = load_settings(rig.config)
    status = Status(Store(settings), None, waiter)
    monitor = topics.TopicMonitor(settings, status, waiter)
    producer = Producer(rig.client | {"transactional.id": "registry"})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(rig.input, avro(CASES[0]))
    producer.flush(30)
    rig.produce(CASES[1:500])

    monitor._look()
    assert "[0] behind an open transaction" in status.topics.stall
    assert status.topics.ends == {0: 500}  # from which the lag is counted

    producer.abort_transaction(30)
    eventually(lambda: monitor._look() or status.topics.stall is None)


def test_added_partitions_are_read(durable_rig):
    rig = durable_rig
    rig.produce(CASES[:500])
    service = rig.start()
    rig.estimate_with(500)

    admin = AdminClient(rig.client)
    admin.create_partitions([NewPartitions(rig.input, 2)])[rig.input].result()
    rig.produce(CASES[500:], partition=1)

    rig.assert_holds(CASES)
    assert service.ready().status()["partitions"] == [0, 1]


def test_records_are_overdue_while_their_offset_stands_still(monkeypatch):
    backlog = topics.Backlog(patience=100)

    def overdue_at(seconds, ends, offsets):
        monkeypatch.setattr(topics.time, "monotonic", lambda: seconds)
        return backlog.overdue(dict(enumerate(ends)), dict(enumerate(offsets)))

    assert overdue_at(0, [5, 5, 5, 5], [5, 1, 1]) == []
    assert overdue_at(101, [9, 9, 9, 9], [5, 1, 2]) == [1, 3]
    assert overdue_at(102, [9, 9, 9, 9], [5, 9, 2, 1]) == []


def test_every_reason_is_exported_from_the_start():
    rooms = (ROOT / "service/survstream" / one for one in ("records", "wire", "model", "streaming"))
    source = "".join(file.read_text() for room in rooms for file in room.rglob("*.py"))
    rejected = r'(?:Rejected\(|for_value\(|cls\(|refuse\(.*, )\s*"(\w+)",'
    assert set(re.findall(rejected, source)) == set(REJECTED_REASONS)
    assert set(re.findall(r'LeftOut\(\s*"(\w+)"', source)) == set(LEFT_OUT_REASONS)
