import signal

from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from tests.support.brokers import durable_broker
from tests.support.cases import simulated
from tests.support.proxy import Proxy
from tests.support.rig import PATIENCE, eventually

CASES = simulated(4000)


def expire(rig, before):
    admin = AdminClient(rig.client)
    for deleted in admin.delete_records([TopicPartition(rig.input, 0, before)]).values():
        assert deleted.result().low_watermark == before


def test_redis_is_missing_at_start_then_dies_then_is_full(durable_rig):
    rig, server = durable_rig, durable_rig.redis_server
    server.command += ["--appendfsync", "always"]
    server.stop()
    rig.produce(CASES[:1500])
    service = rig.start()
    service.waiting_for("redis")
    assert service.get("/readyz")[0] == 503
    server.start()
    rig.assert_holds(CASES[:1500])

    server.process.kill()
    rig.produce(CASES[1500:2500])
    service.waiting_for("redis")
    server.start()
    rig.assert_holds(CASES[:2500])

    rig.redis.config_set("maxmemory", 1)
    rig.produce(CASES[2500:])
    service.until(lambda: "maxmemory" in service.get("/readyz")[1])
    assert rig.stored()[b"offset:0"] == b"2500"
    rig.redis.config_set("maxmemory", 0)
    rig.assert_holds(CASES[:4000])
    assert service.ready().counted("survstream_records_total", 4000) == 4000
    assert "does not persist" not in service.log
    assert "may evict" not in service.log


def test_a_write_whose_reply_is_lost_counts_once(durable_rig, stack):
    rig = durable_rig
    proxy = stack.enter_context(Proxy(rig.redis_server.port))
    rig.configure(redis={"url": f"redis://127.0.0.1:{proxy.port}/0"})
    rig.produce(CASES[:1500])
    service = rig.start()
    rig.estimate_with(1500)
    proxy.lose_reply = b"$7\r\nwritten\r\n"

    rig.produce(CASES[1500:3000])

    rig.assert_holds(CASES[:3000])
    assert proxy.lost == 1
    assert [estimate["sequence"] for estimate in rig.estimates()] == [1, 2, 3, 4, 5, 6]
    assert service.counted("survstream_records_total", 3000) == 3000


def test_an_older_or_empty_redis_is_rebuilt_by_replay(tmp_path, rig_on):
    rig = rig_on(
        durable_broker(tmp_path), "--appendonly", "no", "--maxmemory-policy", "allkeys-lru"
    )
    rig.create_topics()
    rig.produce(CASES[:1500])
    service = rig.start()
    rig.estimate_with(1500)
    assert "does not persist" in service.log
    assert "may evict" in service.log
    rig.redis.save()
    rig.produce(CASES[1500:3000])
    rig.estimate_with(3000)

    rig.redis_server.stop()
    rig.redis_server.start()  # from the snapshot of 1,500 records
    service.until(lambda: service.metric("survstream_records_total") == 4500)
    rig.assert_holds(CASES[:3000])

    rig.redis.flushall()
    rig.produce(CASES[3000:])
    rig.assert_holds(CASES[:4000])
    assert rig.stored()[b"offset:0"] == b"4000"


def test_a_lost_state_whose_records_expired_stops_the_service(durable_rig):
    rig = durable_rig
    rig.run_through(CASES[:2000])
    expire(rig, before=500)
    rig.redis.flushall()

    second = rig.start()

    assert second.exit_code() == 1
    assert "starts at offset 500" in second.log
    assert rig.stored() == {}
    rig.command("state", "skip-gap", "--yes")
    rig.start()
    rig.assert_holds(CASES[500:2000])


def test_expired_records_are_skipped_only_on_command(durable_rig):
    rig = durable_rig
    rig.run_through(CASES[:1000])
    assert "no gap" in rig.command("state", "skip-gap", "--yes", succeeds=False).stderr
    rig.produce(CASES[1000:3000])
    expire(rig, before=1500)
    before = rig.stored()

    second = rig.start()

    assert second.exit_code() == 1
    assert "needs the records from 1000" in second.log
    assert "skip-gap" in second.log
    rig.command("state", "skip-gap", input="n\n", succeeds=False)
    assert rig.stored()[b"checksum"] == before[b"checksum"]
    rig.command("state", "skip-gap", input="y\n")
    rig.start()
    kept = CASES[:1000] + CASES[1500:3000]
    rig.assert_holds(kept)
    assert '"skipped_offsets": 500' in rig.command("state", "show").stdout


def test_records_that_expire_under_a_waiting_service_stop_it(durable_rig):
    rig = durable_rig
    rig.produce(CASES[:1000])
    service = rig.start()
    rig.estimate_with(1000)
    service.freeze()
    # Once the broker has ended a later and longer fetch, none of the service's is still open.
    later = rig.consumer(**{"fetch.wait.max.ms": 500, "enable.partition.eof": True})
    later.assign([TopicPartition(rig.input, 0, 1000)])
    assert later.poll(PATIENCE).error()
    later.close()
    rig.produce(CASES[1000:3000])
    expire(rig, before=1500)

    service.process.send_signal(signal.SIGCONT)

    assert service.exit_code() == 1
    assert "needs the records from 1000" in service.log


def test_a_state_damaged_under_a_running_service_is_never_overwritten(durable_rig):
    rig = durable_rig
    rig.produce(CASES[:1500])
    service = rig.start()
    rig.estimate_with(1500)
    rig.redis.hset(rig.key, "sums", rig.stored()[b"sums"][:-1] + b"!")
    damaged = rig.stored()

    rig.produce(CASES[1500:])

    for run in (service, rig.start()):
        assert run.exit_code() == 1
        assert "is damaged" in run.log
    assert rig.stored() == damaged
    rig.command("state", "reset", "--yes")
    rig.start()
    rig.assert_holds(CASES[:4000])
    assert eventually(lambda: rig.redis.xlen(rig.key.replace("state", "outbox")) == 0)
