"""The batches of a backlog share commits, and nothing else about them changes."""

import numpy as np

from survstream import OnlineCQR
from tests.support.cases import (
    ROOT,
    as_sample,
    assert_same_curves,
    avro,
    grid,
    library_fit,
    simulated,
)
from tests.support.scenarios import TAUS
from tests.support.schema_registry import RegistryStub

SIZE = 100


def start_on(rig, values, fault="untimed", **model):
    rig.configure(batch={"size": SIZE}, model={"warmup": 300} | model, refit={"automatic": False})
    rig.produce(values)
    return rig.start(fault)


def test_every_batch_has_its_own_estimate(durable_rig):
    rig, cases = durable_rig, simulated(60 * SIZE)
    values = [one for i, case in enumerate(cases) for one in [b"junk"] * (i % SIZE == 99) + [case]]
    service, model = start_on(rig, values), OnlineCQR(TAUS, warmup=300)

    rig.estimate_with(len(cases))

    batches = zip(rig.estimates(), as_sample(cases).batches(SIZE), strict=True)
    for number, (estimate, batch) in enumerate(batches, start=1):
        assert (estimate["sequence"], estimate["n_rejected"]) == (number, number)
        expected = model.update(*batch).estimate().beta
        np.testing.assert_allclose(grid(estimate, "beta"), expected, rtol=0, atol=1e-9)
    assert len(rig.dead_letters()) == 60
    assert service.counted("survstream_batches_total", 60) == 60
    assert service.metric("survstream_commit_seconds_count") < 60


def test_a_tracked_case_may_change_in_each_batch_of_one_commit(durable_rig):
    rig, cases = durable_rig, simulated(SIZE)
    versions = [[case | {"time": case["time"] + k} for case in cases] for k in range(30)]
    service = start_on(rig, [case for one in versions for case in one], track_cases=True)

    assert service.accounted(30 * SIZE) == {"used": SIZE, "amended": 29 * SIZE}

    times = [
        np.frombuffer(value, count=1)[0]
        for value in rig.redis.hvals(rig.key.replace("state", "cases"))
    ]
    assert sorted(times) == sorted(case["time"] for case in versions[-1])


def test_batches_that_another_writer_gets_ahead_of_are_counted_once(durable_rig):
    rig, cases = durable_rig, simulated(40 * SIZE)
    service = start_on(rig, cases, "intrude,before,write,5", track_cases=True)

    assert service.accounted(len(cases)) == {"used": len(cases)}

    rig.estimate_with(len(cases))
    assert service.metric("survstream_commit_conflicts_total") == 1
    assert [one["sequence"] for one in rig.estimates()] == [*range(1, 42)]  # one is the refit's


def test_the_sound_batches_before_a_numerical_failure_are_written(durable_rig):
    rig, cases = durable_rig, simulated(40 * SIZE)
    service = start_on(rig, cases, "poison,after,fit,10")

    service.until(lambda: service.metric("survstream_paused", reason="numerical_failure"))

    assert rig.stored()[b"offset:0"] == b"1200"  # three batches of warm-up, and nine fits
    assert "{0: 1200} to {0: 1300}" in service.log


def test_full_batches_do_not_wait_for_a_schema_that_a_later_one_needs(durable_rig):
    rig, cases = durable_rig, simulated(20 * SIZE)
    with RegistryStub() as registry:
        registry.is_down = True
        rig.configure(registry={"url": registry.url})

        start_on(rig, [*cases, *[b"\0\0\0\0\7abc"] * 20 * SIZE]).waiting_for("registry")

        assert_same_curves(rig.estimate_with(len(cases)), library_fit(cases, SIZE, warmup=300))


def test_a_read_that_fails_during_a_commit_loses_no_tracked_case(durable_rig):
    rig, cases = durable_rig, simulated(40 * SIZE)
    with RegistryStub() as registry:
        schema = {"schema": (ROOT / "schemas" / "case.avsc").read_text()}
        frame = b"\0" + registry.register("cases-value", schema)["id"].to_bytes(4)
        registry.is_down = True
        rig.configure(registry={"url": registry.url})
        values = [*cases[: 20 * SIZE], *(frame + avro(case) for case in cases[20 * SIZE :])]
        service = start_on(rig, values, "slow_redis", track_cases=True)

        service.waiting_for("registry")
        rig.estimate_with(20 * SIZE)
        registry.is_down = False

        assert service.accounted(len(cases)) == {"used": len(cases)}
        assert [one["n_records"] for one in rig.estimates()] == [*range(SIZE, len(cases) + 1, SIZE)]


def test_a_run_of_rejects_that_is_read_during_a_commit_pauses_at_its_limit(durable_rig):
    rig, cases = durable_rig, simulated(20 * SIZE)
    rig.configure(kafka={"max_consecutive_rejects": 150})
    service = start_on(rig, [*cases, *[b"junk"] * 10 * SIZE], "slow_redis", track_cases=True)

    service.until(lambda: service.metric("survstream_paused", reason="rejected_run"))

    assert int(rig.stored()[b"offset:0"]) == len(cases) + 150
    assert len(rig.dead_letters()) == 150
