import random
import signal
import time

from tests.support.cases import assert_same_curves, library_fit, simulated

KILL_POINTS = [
    "after,fit,2",
    "after,dead_letters,2",
    "before,write,2",
    "after,write,2",
    "before,publish,1",
    "after,publish,1",
    "after,offsets,1",
]


def with_a_reject_in_each_batch(cases):
    return [one for i, case in enumerate(cases) for one in [b"junk"] * (i % 500 == 7) + [case]]


def assert_undisturbed(rig, cases):
    estimate, batches = rig.estimate_with(len(cases)), len(cases) // 500
    assert_same_curves(estimate, library_fit(cases, 500, warmup=1000))
    assert estimate["n_rejected"] == batches
    assert {one["sequence"] for one in rig.estimates()} == set(range(1, batches + 1))
    assert {int(one["offset"]) for one in rig.dead_letters()} == {
        501 * b + 7 for b in range(batches)
    }


def test_sigkill_between_any_two_steps_of_a_commit(group_rig):
    rig, cases = group_rig, simulated(2000 * len(KILL_POINTS))
    rig.create_topics()
    for number, point in enumerate(KILL_POINTS):
        rig.produce(with_a_reject_in_each_batch(cases[2000 * number :][:2000]))
        assert rig.start(f"kill,{point}").exit_code() == -signal.SIGKILL, point

    rig.start()

    assert_undisturbed(rig, cases)


def test_sigkill_at_random_moments(group_rig):
    rig, cases, chance = group_rig, simulated(50_000), random.Random(0)
    rig.create_topics()
    for start in range(0, 50_000, 12_500):
        rig.produce(with_a_reject_in_each_batch(cases[start : start + 12_500]))
        service = rig.start()
        service.until(lambda service=service: "committed" in service.log)
        time.sleep(chance.uniform(0, 0.1))
        service.kill()

    rig.start()

    assert_undisturbed(rig, cases)


def test_a_numerical_failure_never_commits(durable_rig):
    rig, cases = durable_rig, simulated(2500)
    rig.produce(cases)
    poisoned = rig.start("poison,after,fit,2")

    poisoned.until(lambda: poisoned.metric("survstream_paused", reason="numerical_failure"))

    assert rig.stored()[b"offset:0"] == b"1500"
    rig.assert_holds(cases[:1500])
    poisoned.stop()
    rig.start()
    rig.assert_holds(cases)


def test_a_fit_may_outlast_the_poll_interval(group_rig):
    rig, cases = group_rig, simulated(2500)
    rig.configure(kafka={"client": {"max.poll.interval.ms": 4000}})
    rig.create_topics()
    rig.produce(cases)
    service = rig.start("linger,before,fit,1")

    rig.assert_holds(cases)
    assert service.log.count("consuming") == 1
    assert "consumer group error" not in service.log
