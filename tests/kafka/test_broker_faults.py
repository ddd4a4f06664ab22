import signal

import pytest
from confluent_kafka import KafkaError, Producer

from survstream.demo import servers
from tests.support.cases import avro, simulated

CASES = simulated(3000)


def test_the_broker_is_missing_at_start_then_restarts(durable_rig):
    rig = durable_rig
    rig.produce(CASES[:1700])
    rig.broker.stop()
    service = rig.start()
    service.waiting_for("kafka")
    assert service.get("/readyz")[0] == 503
    rig.broker.start()
    rig.assert_holds(CASES[:1500])

    rig.broker.stop()
    service.waiting_for("kafka")
    rig.broker.start()
    rig.produce(CASES[1700:])

    rig.assert_holds(CASES[:3000])
    service.ready()


def test_sigterm_ends_the_service_while_both_servers_are_missing(durable_rig):
    durable_rig.broker.stop()
    durable_rig.redis_server.stop()
    service = durable_rig.start()
    service.waiting_for("redis")
    service.stop()
    assert "unexpected" not in service.log


@pytest.mark.parametrize("refused", ["output", "dead_letters"])
def test_a_refused_message_is_sent_once_the_broker_takes_it(group_rig, refused):
    rig = group_rig
    rig.create_topics()
    rig.produce([b"junk"] * (refused == "dead_letters") + CASES[:1500])
    rig.broker.refuse_writes(KafkaError.TOPIC_AUTHORIZATION_FAILED)
    service = rig.start()

    service.waiting_for(refused)

    assert service.get("/readyz")[0] == 503
    if refused == "output":
        service.accounted(1500)
    else:  # no record is passed over before its dead letter is safe
        assert rig.stored()[b"offset:0"] == b"0"
    rig.broker.accept_writes()
    rig.assert_holds(CASES[:1500])
    assert [estimate["sequence"] for estimate in rig.estimates()] == [1, 2, 3]
    assert len(rig.dead_letters()) == (refused == "dead_letters")
    service.ready()


def test_a_dead_letter_too_large_for_its_topic_points_to_the_original(group_rig):
    rig = group_rig
    rig.create_topics()
    rig.produce([b"x" * 5000, *CASES[:500]])
    rig.broker.refuse_writes(KafkaError.MSG_SIZE_TOO_LARGE, count=2)
    rig.start()

    rig.assert_holds(CASES[:500])

    (letter,) = rig.dead_letters()
    assert (letter["omitted"], letter["offset"], letter["value"]) == ("too large", "0", b"")


def test_aborted_transactions_and_their_gaps_are_passed_over(durable_rig):
    rig = durable_rig
    producer = Producer(rig.client | {"transactional.id": "registry"})
    producer.init_transactions(30)
    for cases, keep in [(CASES[:700], True), (CASES[2000:], False), (CASES[700:1500], True)]:
        producer.begin_transaction()
        for case in cases:
            producer.produce(rig.input, avro(case))
        producer.flush(30)
        (producer.commit_transaction if keep else producer.abort_transaction)(30)
    first = rig.start()
    rig.assert_holds(CASES[:1500])
    first.stop()

    second = rig.start(SURVSTREAM_BATCH__MAX_WAIT_SECONDS="0.1").ready()

    second.until(lambda: rig.stored()[b"offset:0"] == b"2503")  # past the last marker
    assert second.status()["counts"] == {"used": 1500}
    assert second.metric("survstream_consumer_lag") == 0


@pytest.mark.parametrize("refilled", [500, 2000])
def test_a_recreated_topic_stops_the_service(durable_rig, refilled):
    rig, others = durable_rig, simulated(refilled, seed=1)
    rig.run_through(CASES[:1000])
    rig.delete_topic(rig.input)
    rig.create_topic(rig.input)
    rig.produce(others)

    second = rig.start()

    assert second.exit_code() == 1
    assert "was recreated" in second.log
    assert rig.stored()[b"offset:0"] == b"1000"
    rig.command("state", "skip-gap", "--from-start", "--yes")
    rig.start()
    rig.assert_holds(CASES[:1000] + others)


@pytest.mark.parametrize("has_ids", [True, False])
def test_nothing_is_written_from_a_topic_recreated_under_the_service(request, has_ids):
    rig = request.getfixturevalue("group_rig" if has_ids else "durable_rig")
    # Only an id can tell a topic that begins with the same messages.
    others = CASES if has_ids else simulated(3000, seed=1)
    if has_ids:
        rig.broker.tell_topic_ids()
        rig.create_topics()
    rig.produce(CASES[:1000])
    service = rig.start()
    rig.estimate_with(1000)

    service.process.send_signal(signal.SIGSTOP)
    rig.delete_topic(rig.input)
    rig.create_topic(rig.input)
    for start in range(0, 3000, 500):
        rig.produce(others[start : start + 500])
    service.process.send_signal(signal.SIGCONT)

    assert service.exit_code() == 1
    assert "was recreated" in service.log
    assert rig.stored()[b"offset:0"] == b"1000"


def test_a_broker_that_comes_back_without_its_records_stops_the_service(tmp_path, rig_on):
    rig = rig_on(servers.broker(tmp_path))
    rig.create_topics()
    rig.produce(CASES[:500])
    service = rig.start()
    rig.estimate_with(500)

    rig.broker.stop()
    rig.broker.start()
    service.until(lambda: "is not created for a model with a state" in service.get("/readyz")[1])
    rig.create_topic(rig.input)  # fails if the service has made it

    assert service.exit_code() == 1
    assert "was recreated" in service.log


def test_the_newest_estimate_is_sent_again_if_it_is_not_the_topics_last(durable_rig):
    rig = durable_rig
    rig.run_through(CASES[:1000])
    late = rig.read(rig.output)[0]
    rig.produce([(late.key(), late.value())], rig.output, headers=late.headers())
    rig.estimate_with(500)

    rig.start()

    rig.assert_holds(CASES[:1000])
