"""Strata and release rules in the stored state, and in the fit of a file."""

import json

import numpy as np
import pytest

from survstream.demo import servers
from survstream.errors import NotAvailable, StateError
from survstream.settings import load_settings
from tests.support.cases import assert_same_curves, grid, library_fit, simulated
from tests.support.rig import Rig
from tests.support.writer import Writer

SITES = {"Colon": 2400, "Lung": 600, "Eye": 17}


def at(site, count, seed=0, **more):
    cases = simulated(count, seed=[seed, *site.encode()])
    return [
        one | {"case_id": f"{site}{seed}-{i}", "site": site} | more for i, one in enumerate(cases)
    ]


@pytest.fixture
def rig(tmp_path, stack):
    redis = stack.enter_context(servers.redis_server(tmp_path))
    rig = Rig(tmp_path, f"127.0.0.1:{servers.free_port()}", f"redis://{redis.address}/0")
    rig.configure(model={"by": "site"})
    return rig


def writer_for(rig, **sections):
    rig.configure(**sections)
    return Writer(load_settings(rig.config))


def released(writer, name):
    return writer.store.load().state.model.find(name)


def outbox(rig):
    entries = rig.redis.xrange(rig.key.replace("state", "outbox"))
    rig.redis.delete(rig.key.replace("state", "outbox"))
    return [json.loads(fields[b"estimate"]) for _, fields in entries]


def test_each_stratum_is_its_own_model_and_only_those_touched_are_written(rig):
    writer, colon, lung = writer_for(rig), at("Colon", 2400), at("Lung", 600)
    for part in range(3):
        writer.send(colon[800 * part : 800 * (part + 1)] + lung[200 * part : 200 * (part + 1)])
    outbox(rig)
    other = writer_for(rig)
    assert_same_curves(released(other, "Colon").message, library_fit(colon, 800, warmup=1000))
    assert_same_curves(released(other, " lung").message, library_fit(lung, 600))

    before = rig.stored()
    writer.send([lung[0] | {"site": "LUNG ", "case_id": "x"}])
    assert [(one["stratum"], one["sequence"]) for one in outbox(rig)] == [({"site": "Lung"}, 4)]
    changed = [name for name, value in rig.stored().items() if before[name] != value]
    assert len({name.split(b":")[1] for name in changed if b":" in name}) == 1
    assert released(other, "Lung").message["n_records"] == 601

    backup = rig.folder / "backup"
    rig.command("state", "export", backup)
    rig.redis.hset(rig.key, next(name for name in changed if name.endswith(b":sums")), b"\x80")
    with pytest.raises(StateError, match="checksum of a stratum"):
        writer_for(rig)
    rig.command("state", "import", backup, "--yes")
    assert released(writer_for(rig), "Lung").message["n_records"] == 601


@pytest.mark.parametrize("tracked", [False, True])
def test_an_amendment_moves_a_case_and_the_limit_holds(rig, tracked):
    writer = writer_for(rig, model={"max_strata": 3, "track_cases": tracked})
    colon, lung = at("Colon", 1200), at("Lung", 300)
    writer.send(colon + lung)
    moved = [case | {"site": "Lung", "previous": case} for case in colon[:50]]
    never_sent = lung[0] | {"case_id": "y", "previous": lung[0] | {"time": 9.0}}
    settled = writer.send([*moved, *at("Eye", 2), *at("Skin", 1), never_sent])
    reasons = {"too_many_strata": 1} | ({} if tracked else {"unknown_previous": 1})
    assert settled.reasons == reasons
    assert "'Skin' would be one more than model.max_strata (3)" in settled.refused[52].detail
    counts = [released(writer, site).message["n_records"] for site in ("Colon", "Lung", "Eye")]
    assert counts == [1150, 350 + tracked, 2]
    expected = library_fit(lung + colon[:50] + [lung[0]] * tracked, 400)
    assert_same_curves(released(writer, "Lung").message, expected)


def test_a_stratum_is_withheld_until_it_is_large_and_then_until_enough_has_changed(rig):
    writer = writer_for(rig, model={"track_cases": True}, release={})
    cases, counts = at("Eye", 400), lambda: writer.store.load().state.counts
    writer.send(
        [case for case in cases if case["event"]][:15] + [c for c in cases if not c["event"]][:50]
    )
    with pytest.raises(NotAvailable, match="fewer than 30 cases or 16 events"):
        released(writer, "Eye")
    assert (outbox(rig), counts()) == ([], {})

    writer.send(cases)
    first = released(writer, "Eye")
    assert [one["n_records"] for one in outbox(rig)] == [400]
    for step in range(12):  # one case, however often it is amended
        writer.send([cases[0] | {"time": 1.0 + step}])
    writer.send(at("Eye", 8, seed=1))
    rig.command("state", "refit")
    held = released(writer_for(rig), "Eye")
    assert (outbox(rig), held.message, counts()) == ([], first.message, {"used": 400})
    np.testing.assert_array_equal(held.fit.beta, first.fit.beta)

    writer.send(at("Eye", 1, seed=2))
    assert [(one["n_records"], one["sequence"]) for one in outbox(rig)] == [(409, 2)]


def test_rules_that_come_later_hide_what_is_stored(rig):
    writer_for(rig).send(at("Colon", 200) + at("Eye", 17))
    writer = writer_for(rig, release={})
    state = (snapshot := writer.store.load()).state
    assert state.releases == {}
    outbox(rig)
    writer.write(snapshot, state.releasing(state.model, {}))
    assert [one["stratum"] for one in outbox(rig)] == [{"site": "Colon"}]
    assert b'"n_records":17' not in b"".join(rig.stored().values())


def write_file(rig, cases, *more):
    def line(case):
        cells = [case[key] for key in ("case_id", "time", "event", "site", *more)]
        return ",".join(map(str, [*cells, *case["covariates"].values()]))

    header = ",".join(["case_id", "time", "event", "site", *more, "x1", "x2"])
    (path := rig.folder / "cases.csv").write_text("\n".join([header, *map(line, cases)]))
    return path


def test_fit_gives_each_stratum_as_where_does_and_withholds_the_small(rig):
    file = write_file(rig, [case for site, count in SITES.items() for case in at(site, count)])
    lines = rig.command("fit", file, "--format", "json").stdout.splitlines()
    fits = {one["stratum"]["site"]: one for one in map(json.loads, lines)}
    assert {site: one["n_records"] for site, one in fits.items()} == SITES
    profile = "predict", "x1=0.5", "x2=1", "--file", file, "--at", 0.5, "--format", "json"
    assert "--stratum" in rig.command(*profile, succeeds=False).stderr
    predicted = json.loads(rig.command(*profile, "--stratum", "lung").stdout)

    rig.configure(release={})
    result = rig.command("fit", file, "--format", "csv", "--plot", rig.folder / "p.svg")
    assert {line.rpartition(",")[2] for line in result.stdout.split()} == {
        "stratum",
        "Colon",
        "Lung",
    }
    assert sorted(path.name for path in rig.folder.glob("*.svg")) == ["p-Colon.svg", "p-Lung.svg"]
    assert "withholds Eye" in result.stderr
    assert "withholds Eye" in rig.command(*profile, "--stratum", "Eye", succeeds=False).stderr

    rig.configure(model={"by": [], "where": {"site": ["Lung"]}})
    alone = json.loads(rig.command("fit", file, "--format", "json").stdout)
    assert (alone["beta"], alone["se"]) == (fits["Lung"]["beta"], fits["Lung"]["se"])
    assert json.loads(rig.command(*profile).stdout) == predicted
    rig.configure(model={"by": "site", "method": "mm"})
    assert "'mm' does not cover by" in rig.command("fit", file, succeeds=False).stderr


@pytest.mark.parametrize(
    ("small", "withheld"),
    [
        (("c", None), {"g=c", "g=c:h=y", "x1:g=c"}),
        (("a", None), {"intercept", "g=b", "g=c", "h=y", "g=b:h=y", "g=c:h=y", "x1:g=b", "x1:g=c"}),
        (("b", "y"), {"g=b:h=y"}),
        (("b", "x"), {"g=b", "g=b:h=y", "x1:g=b"}),
        ((None, None), set()),
    ],
)
def test_a_small_level_or_cell_loses_its_terms(rig, small, withheld):
    cases = []
    for seed, (g, h) in enumerate((g, h) for g in "abc" for h in "xy"):
        is_small = small in [(g, None), (g, h)]
        cases += at("Colon", 13 if is_small else 400, seed, g=g, h=h)
    covariates = {"x1": {}, "g": {"levels": list("abc")}, "h": {"levels": list("xy")}}
    model = {"covariates": covariates, "interactions": [["g", "h"], ["x1", "g"]], "tau_max": 0.3}
    profiles = {"one": {"x1": 0.5, "g": small[0] or "a", "h": small[1] or "y"}}
    rig.configure(model=model | {"profiles": profiles, "survival_at": [0.3]}, release={})
    message = json.loads(
        rig.command("fit", write_file(rig, cases, "g", "h"), "--format", "json").stdout
    )

    assert {one["term"] for one in message["blanks"] if one["reason"] == "withheld"} == withheld
    for name in ("beta", "se", "upper", "band_upper", "time_ratio"):
        blank = np.isnan(grid(message, name)).all(axis=0)
        assert withheld <= set(np.array(message["terms"])[blank]) != set(message["terms"])
    named = [one["term"] for one in message["effects"]]
    named += [term for test in message["covariate_tests"] for term in test["terms"]]
    assert withheld.isdisjoint(named)
    assert "count for" not in json.dumps(message)
    assert (
        any(message["predictions"][0]["time"])
        == any(message["survival"][0]["probability"])
        == (not withheld)
    )
