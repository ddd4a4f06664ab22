import json
import signal

import numpy as np
import pytest

from survstream.stats.simulation import Sample
from tests.support.cases import (
    as_cases,
    as_sample,
    assert_same_curves,
    distance_from,
    grid,
    library_fit,
    simulated,
)
from tests.support.scenarios import single_fit, yearly_rounds
from tests.support.waits import at_rest


def reports(year, with_previous):
    amended = as_cases(year.current, year.amended_ids)
    if with_previous:
        earlier = as_cases(year.previous, year.amended_ids)
        amended = [now | {"previous": then} for now, then in zip(amended, earlier, strict=True)]
    return amended + as_cases(year.new, year.new_ids)


@pytest.mark.parametrize("tracked", [False, True])
def test_sixteen_yearly_rounds_through_warm_up_and_kills(rig, tracked):
    rounds, final = yearly_rounds(1000, np.random.default_rng(0))
    records = [record for year in rounds for record in reports(year, with_previous=not tracked)]
    rig.configure(
        model={"track_cases": tracked, "warmup": 5000},
        batch={"size": 1000, "max_wait_seconds": 1},
        kafka={"client": {"session.timeout.ms": 6000}},
    )
    rig.create_topics()
    rig.produce(records)
    for point in ("after,write,3", "after,fit,20", "before,write,4"):  # the first in the warm-up
        assert rig.start(f"kill,{point}").exit_code() == -signal.SIGKILL

    counts = rig.start().accounted(len(records))

    estimate, reference = rig.estimate_with(16_000), single_fit(Sample(*final))
    assert counts == {"used": 16_000, "amended": len(records) - 16_000}
    assert estimate["n_events"] == reference.n_events
    assert distance_from(estimate, reference) < 0.35
    assert np.sqrt(np.mean((grid(estimate, "se") / reference.se - 1)[4:] ** 2)) < 0.05
    assert estimate["drift"]["alarms"] == 0
    assert rig.redis.hlen(rig.key.replace("state", "cases")) == 16_000 * tracked


def test_tracked_cases_are_amended_resent_and_removed(durable_rig):
    rig, cases = durable_rig, simulated(600)
    cases[5]["case_id"] = "a-telling-id"
    rig.configure(model={"track_cases": True}, batch={"max_wait_seconds": 0.2})
    service = rig.start(SURVSTREAM_REDIS__CASE_KEY="first key")
    rig.produce(cases)
    service.accounted(600)
    longer = cases[1] | {"time": cases[1]["time"] + 1}
    unknown_now = cases[2] | {"covariates": {"x1": None, "x2": 0}}
    no_id = cases[4] | {"case_id": None}

    rig.produce([cases[0], longer, unknown_now, (b"c3", None), (b"never seen", None), no_id])

    counts = service.accounted(606)
    assert counts == {"used": 600, "removed": 2} | dict.fromkeys(
        ["unchanged", "unmatched", "amended", "rejected"], 1
    )
    assert_same_curves(rig.estimate_with(598), library_fit([cases[0], longer, *cases[4:]], 598))
    held = [*rig.stored().values(), *rig.redis.hkeys(rig.key.replace("state", "cases"))]
    assert not [value for value in held if b"telling" in value or b"first key" in value]
    service.stop()
    rekeyed = rig.start(SURVSTREAM_REDIS__CASE_KEY="second key")
    assert rekeyed.exit_code() == 1
    assert "redis.case_key" in rekeyed.log


def test_a_previous_version_that_was_never_sent_is_refused(durable_rig):
    rig, cases = durable_rig, simulated(501)
    rig.produce([*cases[:499], cases[499] | {"previous": cases[500]}])
    rig.start()

    assert_same_curves(rig.estimate_with(499), single_fit(as_sample(cases[:499])))

    (letter,) = rig.dead_letters()
    assert (letter["reason"], letter["offset"]) == ("unknown_previous", "499")


def test_a_published_file_gives_the_fit_and_twice_changes_nothing(rig):
    lines = [
        f"{case['case_id']},{int(12 * case['time'])},{'Dead' if case['event'] else 'Alive'},"
        f"{'NA' if i % 100 == 0 else case['covariates']['x1']},{case['covariates']['x2']},name {i}"
        for i, case in enumerate(simulated(3000))
    ]
    file = rig.folder / "cases.csv"
    file.write_text("\n".join(["Patient,months,Status,x1,x2,Name", *lines, "c1,40,Dead,0.5,1,"]))
    model = {
        "id": "Patient",
        "time": {"field": "months", "resolution": 1},
        "event": {"field": "Status", "event": ["Dead"], "censored": ["Alive"]},
        "track_cases": True,
    }
    rig.configure(model=model, batch={"size": 990, "max_wait_seconds": 2})
    assert "2,970 rows used, 31 left out, 0 rejected" in rig.command("publish", file).stderr
    service = rig.start()
    estimate = at_rest(rig, 2970)
    fitted = json.loads(rig.command("fit", file, "--format", "json").stdout)
    assert (estimate["beta"], estimate["se"]) == (fitted["beta"], fitted["se"])

    rig.command("publish", file, "--seed", 5)

    assert service.accounted(6000) == {"used": 2970, "unchanged": 2970, "left_out": 60}
    assert rig.estimates()[-1] == estimate
    assert not [message for message in rig.read(rig.input) if b"name" in message.value()]
