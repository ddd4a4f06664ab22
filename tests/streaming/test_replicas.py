import signal

import pytest

from tests.support.cases import (
    as_sample,
    assert_same_curves,
    distance_from,
    simulated,
)
from tests.support.rig import eventually
from tests.support.scenarios import single_fit
from tests.support.waits import at_rest


def await_shares(replicas, partitions):
    def shared():
        shares = [replica.status()["partitions"] for replica in replicas]
        return all(shares) and sorted(p for share in shares for p in share) == [*range(partitions)]

    eventually(shared, lambda: "\n".join(replica.log[-1500:] for replica in replicas))


def test_three_replicas_join_leave_and_die_on_six_partitions(group_rig):
    rig, cases = group_rig, simulated(60_000)
    parts = iter(cases[start : start + 12_000] for start in range(0, 60_000, 12_000))
    rig.configure(batch={"max_wait_seconds": 0.5}, model={"warmup": 5000})
    rig.create_topics(partitions=6)
    first = rig.start().ready()
    second, third = rig.start(), rig.start()
    rig.produce(next(parts))
    await_shares([first, second, third], 6)
    rig.produce(next(parts) + next(parts))
    for replica in (first, second, third):
        replica.until(lambda replica=replica: replica.metric("survstream_batches_total"))
    first.kill()
    fourth = rig.start()
    rig.produce(next(parts))
    second.stop()
    rig.produce(next(parts))

    estimate = rig.estimate_with(60_000)

    reference = single_fit(as_sample(cases))
    assert estimate["n_events"] == reference.n_events
    assert distance_from(estimate, reference) < 0.35
    assert third.accounted(60_000) == fourth.accounted(60_000) == {"used": 60_000}
    assert {one["sequence"] for one in rig.estimates()} == {*range(1, estimate["sequence"] + 1)}


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
def test_mm_replicas_share_one_estimate(group_rig, strategy):
    rig, cases = group_rig, simulated(8000)
    client = {"session.timeout.ms": 3000, "partition.assignment.strategy": strategy}
    rig.configure(model={"method": "mm", "resamples": 20}, kafka={"client": client})
    rig.configure(batch={"size": 1000})
    rig.create_topics(partitions=2)
    replicas = [rig.start(), rig.start()]
    await_shares(replicas, 2)
    rig.produce(cases[:4000], partition=0)
    rig.produce(cases[4000:], partition=1)

    estimate = rig.estimate_with(8000)

    assert estimate["sequence"] == 8
    assert distance_from(estimate, single_fit(as_sample(cases))) < 0.8


def test_replicas_that_race_for_the_same_tracked_cases_count_each_once(group_rig):
    rig, cases = group_rig, simulated(6000)
    rig.configure(
        model={"track_cases": True, "warmup": 3000}, batch={"size": 200, "max_wait_seconds": 1}
    )
    rig.create_topics(partitions=2)
    replicas = [rig.start(), rig.start()]
    await_shares(replicas, 2)
    for replica in replicas:
        replica.freeze()
    rig.produce(cases, partition=0)
    later = [case | {"time": 1.001 * case["time"]} for case in cases]
    rig.produce(later, partition=1)

    for replica in replicas:
        replica.process.send_signal(signal.SIGCONT)

    counts = replicas[0].accounted(12_000)
    assert (counts["used"], counts.get("amended", 0) + counts.get("stale", 0)) == (6000, 6000)
    assert_same_curves(at_rest(rig, 6000), single_fit(as_sample(later)))


def test_a_frozen_process_cannot_write_after_its_partition_has_moved(group_rig):
    rig, cases = group_rig, simulated(2500)
    rig.create_topics()
    rig.produce(cases[:1000])
    frozen = rig.start("freeze,before,write,armed")
    rig.estimate_with(1000)
    frozen.arm()
    rig.produce(cases[1000:1500])
    frozen.await_frozen()
    # The successor's batch is not full, so the offsets alone would let the stale write in.
    successor = rig.start(SURVSTREAM_BATCH__SIZE="1500")
    await_shares([successor], 1)
    before = rig.stored()[b"checksum"]

    frozen.process.terminate()  # so that it attempts its write, but does not join again
    frozen.process.send_signal(signal.SIGCONT)

    assert frozen.exit_code() == 0
    assert "fenced" in frozen.log
    assert rig.stored()[b"checksum"] == before
    rig.produce(cases[1500:])
    successor.until(lambda: successor.metric("survstream_records_total") == 1500)
    assert rig.estimate_with(2500)["sequence"] == 3


def test_a_frozen_publisher_does_not_leave_an_old_estimate_last(group_rig):
    rig, cases = group_rig, simulated(2000)
    rig.create_topics()
    rig.produce(cases[:500])
    frozen = rig.start("freeze,before,publish,1")
    frozen.await_frozen()
    rig.produce(cases[500:])
    rig.start()
    rig.estimate_with(2000)

    frozen.process.send_signal(signal.SIGCONT)

    eventually(lambda: [one["sequence"] for one in rig.estimates()][:5] == [1, 2, 3, 4, 1])
    rig.assert_holds(cases)
