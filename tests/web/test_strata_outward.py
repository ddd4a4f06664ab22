"""Strata and release rules, from outside a running service."""

import json
import re
from math import exp, log

import pytest
from scipy.stats import norm

from tests.support.rig import eventually
from tests.support.waits import newest
from tests.web import sites

RELEASED = {site: size for site, size in sites.SIZES.items() if size > 30}
PROFILE = "age=65&surgery=Yes"
# These tell the time, or that some batch was committed.
OF_THE_PROCESS = re.compile(
    r"process_|survstream_(commit_seconds|batch_seconds|batches|solver_iterations)"
)


def everything_shown(rig, service):
    paths = ["/api/status", "/api/profiles", "/api/strata", f"/api/strata?{PROFILE}", "/readyz"]
    for route in (
        "estimate?",
        "estimate.csv?",
        "history?",
        "cohort?",
        "calibration?",
        f"predict?{PROFILE}&",
    ):
        paths += [f"/api/{route}{query}" for query in ("", "stratum=Lung", "stratum=Eye")]
    metrics = [m for m in service.get("/metrics")[1].splitlines() if not OF_THE_PROCESS.match(m)]
    shown = {path: service.get(path) for path in paths} | dict.fromkeys(metrics)
    state = json.loads(rig.command("state", "show").stdout) | {"offsets": None}
    return shown | {"topic": rig.estimates(), "show": rig.command("show").stdout, "state": state}


def test_each_stratum_has_its_key_and_routes_and_nothing_withheld_gets_out(durable_rig):
    rig, cases = durable_rig, sites.all_sites()
    rig.configure(model=sites.MODEL, release={"min_cases": 30}, batch={"size": len(cases)})
    rig.produce(cases)
    first = rig.start()
    eventually(lambda: {k: one["n_records"] for k, one in newest(rig).items()} == RELEASED)
    first.stop()
    keys = sorted(message.key().decode() for message in rig.read(rig.output))
    assert keys == sorted(f"{rig.name}/{site}" for site in RELEASED)

    # Only the stratum whose last message is not its newest estimate is sent again.
    lung = next(message for message in rig.read(rig.output) if message.key().endswith(b"Lung"))
    rig.produce([(lung.key(), lung.value())], rig.output, headers=[("survstream.digest", b"old")])
    service = rig.start(SURVSTREAM_BATCH__SIZE="16").ready()
    service.until(lambda: service.metric("survstream_estimates_published_total"))
    assert [message.key() for message in rig.read(rig.output)[4:]] == [lung.key()]
    service.until(lambda: not service.metric("survstream_outbox_estimates"))

    def ask(path):
        return json.loads(service.get(f"/api/{path}")[1])

    estimate = newest(rig)["Lung"]
    assert ask("estimate?stratum=lung") == estimate
    assert (
        json.loads(rig.command("show", "--stratum", "LUNG", "--format", "json").stdout) == estimate
    )
    assert len(rig.command("show", "--format", "json").stdout.splitlines()) == len(RELEASED)
    assert json.loads(rig.command("state", "show", "--stratum", "Lung").stdout)["n_records"] == 1500
    assert [moment["n_records"] for moment in ask("history?stratum=Lung")] == [1500]
    assert ask("status")["counts"] == {"used": sum(RELEASED.values())}
    rows = {row["name"]: row for row in ask(f"strata?{PROFILE}")["strata"]}
    assert rows["Eye"] == {"name": "Eye", "withheld": True}
    assert rows["Lung"]["median"]["time"] == pytest.approx(exp(3.8), rel=0.1)
    assert rows["Lung"]["survival"]["probability"] == pytest.approx(
        norm.sf(log(60) - 3.8), abs=0.04
    )
    later = ask(f"predict?stratum=Lung&{PROFILE}&times=60&given=12")["survival"]["probability"]
    assert later == pytest.approx([norm.sf(log(60) - 3.8) / norm.sf(log(12) - 3.8)], abs=0.04)
    assert "state refit" in ask("calibration?stratum=Lung")["blank"]
    young = "predict?stratum=Lung&age=5&surgery=Yes&times=340"  # by then, few are at risk
    assert ask(young)["survival"]["probability"] == [None]
    assert "follow-up" in ask(young)["survival"]["blank"]
    marked = ask(f"{young}&extrapolate=true")["survival"]
    assert marked["extrapolated"] == [True]
    assert marked["probability"] == pytest.approx([norm.sf(log(340) - 5.6)], abs=0.1)
    for path, status in {
        f"{young}&extrapolate=perhaps": 400,
        "calibration?stratum=Eye": 404,
        "estimate": 400,
        "estimate?stratum=Eye": 404,
        "events?estimates=perhaps": 400,
        "strata?age=65": 400,
        "strata?at=soon": 400,
        f"predict?stratum=Lung&{PROFILE}&times=nan": 400,
        f"predict?stratum=Lung&{PROFILE}&times=6&given=12": 400,
    }.items():
        assert (service.get(f"/api/{path}")[0], list(ask(path))) == (status, ["error"]), path

    # Seven cases that are withheld and nine that are held back change nothing that can be seen.
    before, logged = everything_shown(rig, service), len(service.log)
    rig.produce(sites.site_cases("Eye", 7, seed=1))
    assert service.until(lambda: service.status()["lag"]) == 1000
    rig.produce(sites.site_cases("Lung", 9, seed=1))  # which fills the batch
    service.until(lambda: int(rig.stored()[b"offset:0"]) == len(cases) + 16)
    service.until(lambda: not service.status()["lag"])
    assert everything_shown(rig, service) == before
    assert not re.search(r"\d", re.sub(r"(?m)^\S+", "", service.log[logged:]))

    # An import keeps every release, and sends those that are not the topic's last.
    rig.command("state", "export", rig.folder / "backup")
    service.stop()
    rig.command("state", "import", rig.folder / "backup", "--yes")
    released = [(one.key(), one.value()) for one in rig.read(rig.output)[:3]]
    assert len(rig.read(rig.output)) == 5
    rig.produce(released, rig.output, headers=[("survstream.digest", b"old")])
    rig.start(SURVSTREAM_BATCH__SIZE="16")
    eventually(lambda: len(rig.read(rig.output)) == 11)
    assert {(one.key(), one.value()) for one in rig.read(rig.output)[8:]} == set(released)
