"""The exports in tests/fixtures/format* are never made again: these very bytes must open."""

import json
import tomllib

import msgspec
import numpy as np
import pytest

from survstream import LifeTable, OnlineCQR, SurvivalTable
from survstream.settings import load_settings
from survstream.state.store import Store
from tests.support import cancer_registry
from tests.support.cases import ROOT, as_sample, grid, simulated
from tests.support.commands import write_config
from tests.support.life_tables import write_life_table
from tests.support.scenarios import NORMAL
from tests.support.waits import newest
from tests.support.writer import Writer

EXPORTS = sorted((ROOT / "tests" / "fixtures").glob("format*/*.state"))
TRACKED = [export for export in EXPORTS if export.stem == "tracked"]


def as_stored(export, count):
    """The export's cases with its very times: another processor's `exp` differs in the last bit."""
    entries = np.frombuffer(msgspec.msgpack.decode(export.read_bytes())["cases"], np.uint8)
    rows = entries.reshape(count, -1)[:, 16:40].copy().view("<f8")  # after the id: time, event, x1
    time_by_x1 = dict(rows[:, [2, 0]].tolist())
    return [case | {"time": time_by_x1[case["covariates"]["x1"]]} for case in simulated(count)]


@pytest.mark.parametrize("export", EXPORTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_state_opens_and_takes_more_records(durable_rig, export):
    rig, cases = durable_rig, simulated(1000)
    sections = tomllib.loads(rig.config.read_text())
    sections["model"] = tomllib.loads(export.with_suffix(".toml").read_text())["model"]
    write_config(rig.config, **sections)
    rig.command("state", "import", export)

    store = Store(load_settings(rig.config))
    state = store.load().state
    for part in ("beta", "se"):
        np.testing.assert_allclose(
            getattr(state.model.find(None).fit, part),
            grid(state.model.find(None).message, part),
            atol=1e-9,
        )
    assert np.isfinite(state.model.find(None).fit.se).all()
    assert (state.offsets, state.progress.counts) == ({0: 1000}, {"used": 1000})

    # The state was read from a topic that is gone, so this one holds only new records.
    rig.command("state", "skip-gap", "--from-start", "--yes")
    more = [case | {"case_id": f"n{i}"} for i, case in enumerate(simulated(1500, seed=1))]
    resent = as_stored(export, 1000)[:500] if store.tracking.enabled else []
    rig.produce(resent + more)
    counts = rig.start().accounted(2500 + len(resent))
    assert counts == {"used": 2500} | ({"unchanged": 500} if resent else {})

    estimate = rig.estimate_with(2500)
    assert estimate["n_events"] == as_sample(cases + more).event.sum()
    assert (grid(estimate, "se")[1:] < state.model.find(None).fit.se[1:]).mean() > 0.9
    errors = (grid(estimate, "beta") - NORMAL.truth(state.model.find(None).fit.taus)) / grid(
        estimate, "se"
    )
    assert np.abs(errors[:, 1:]).max() < 3.5
    assert json.loads(rig.command("state", "show").stdout)["problem"] is None


@pytest.mark.parametrize("export", TRACKED, ids=lambda path: path.parent.name)
def test_stored_cases_go_on_when_their_rows_gain_columns(durable_rig, export):
    rig, model = durable_rig, tomllib.loads(export.with_suffix(".toml").read_text())["model"]
    rig.configure(model=model, batch={"max_wait_seconds": 0.2}, refit={"idle_seconds": 0.2})
    rig.command("state", "import", export)
    life_table = write_life_table(rig.folder / "life.csv")
    rig.configure(
        model={"time": {"unit": "years"}},
        tables={"at": [1], "causes": {"field": "cause", "groups": {"cancer": ["C18"]}}},
        population={"table": str(life_table), "age": "age", "sex": "sex", "date": "year"},
    )
    rig.command("state", "adopt", "--yes")
    rig.command("state", "skip-gap", "--from-start", "--yes")
    records = [
        case.pop("covariates")
        | case
        | {"age": 60 + i % 30, "sex": "F", "year": 2001}
        | {"cause": ["C18", "I21"][i % 2]}
        for i, case in enumerate(as_stored(export, 1000))
    ]

    def send(some):
        rig.produce([(one["case_id"], json.dumps(one)) for one in some])

    def figures(estimate):
        return {(row["measure"], row["cause"]): row["estimate"] for row in estimate["tables"]}

    send(records[:400])
    rig.produce([(one["case_id"], None) for one in records[900:]])
    service = rig.start()
    assert service.accounted(1500) == {"used": 1000, "amended": 400, "removed": 100}
    partial = service.until(lambda: figures(rig.estimate_with(900)))
    assert {measure for (measure, _), one in partial.items() if one is not None} == {"observed"}

    send(records[400:900])
    (file := rig.folder / "cases.jsonl").write_text("\n".join(map(json.dumps, records[:900])))
    expected = figures(json.loads(rig.command("fit", file, "--format", "json").stdout))
    assert len(expected) == 4
    assert None not in expected.values()
    service.until(lambda: figures(rig.estimate_with(900)) == pytest.approx(expected))


def test_stored_strata_open_with_what_they_held_back(durable_rig):
    rig, folder = durable_rig, ROOT / "tests" / "fixtures" / "format2" / "strata"
    sections = tomllib.loads(rig.config.read_text()) | tomllib.loads(
        (folder / "model.toml").read_text()
    )
    write_config(rig.config, **sections)
    rig.command("state", "import", folder / "export")
    writer = Writer(load_settings(rig.config))
    state = writer.store.load().state
    assert {
        one.ledger.values: one.release and one.release.fit.n_records
        for one in state.model.strata.values()
    } == {("a",): 700, ("b",): 290, ("c",): None}

    resent, new = as_stored(folder / "export", 1005)[:1], simulated(5, seed=1)
    writer.send(
        [case | {"site": "a"} for case in resent]
        + [case | {"case_id": f"n{i}", "site": "a"} for i, case in enumerate(new)]
    )
    assert writer.store.load().state.model.find("a").fit.n_records == 710


def test_a_saved_library_model_loads_and_goes_on():
    model = OnlineCQR.load(ROOT / "tests" / "fixtures" / "format2" / "library.model")
    cases = as_sample(simulated(1000) + simulated(500, seed=1))
    X, time, event = cases.take(slice(1000, None))
    fit = model.update({"x1": X[:, 0], "x2": X[:, 1]}, time, event).estimate()
    basis = fit.formula.columns({"x1": cases.X[:, 0], "x2": cases.X[:, 1]})
    expected = OnlineCQR([0.3], warmup=500).update(basis, cases.time, cases.event).estimate()
    np.testing.assert_allclose(fit.beta, expected.beta, atol=1e-6)


def test_a_stored_registry_keeps_its_tables_its_net_model_and_its_deletions(durable_rig):
    rig, folder = durable_rig, ROOT / "tests" / "fixtures" / "format3" / "registry"
    stated = tomllib.loads((folder / "model.toml").read_text())
    stated["population"]["table"] = str(folder / "life.csv")
    write_config(rig.config, **tomllib.loads(rig.config.read_text()) | stated)
    rig.command("state", "import", folder / "export")
    rig.command("state", "skip-gap", "--from-start", "--yes")
    cases = list(cancer_registry.cases())

    # The first was deleted before the export, and the second was never seen.
    rig.produce([("Colon-600", None), ("Colon-999", None), *cases[700:800]])
    service = rig.start(SURVSTREAM_BATCH__MAX_WAIT_SECONDS="0.2")
    counts = service.accounted(920 + 20 + 102)
    assert counts == {"used": 1020, "removed": 20, "unchanged": 1, "unmatched": 1}

    file = rig.folder / "cases.jsonl"
    file.write_text("\n".join(map(json.dumps, cases[:600] + cases[700:800])))
    expected = json.loads(rig.command("fit", file, "--format", "json").stdout)
    service.until(lambda: newest(rig)["Colon"]["exact"] and newest(rig)["Colon"]["n_records"] > 600)
    found = newest(rig)["Colon"]
    assert found["net"]
    np.testing.assert_allclose(grid(found, "beta"), grid(expected, "beta"), atol=1e-6)
    figures = [[row["estimate"] for row in one["tables"]] for one in (found, expected)]
    assert figures[0] == pytest.approx(figures[1])


def test_a_saved_table_and_a_saved_net_model_load_and_go_on():
    folder, cases = ROOT / "tests" / "fixtures" / "format3", list(cancer_registry.cases())[:1000]
    life_table = LifeTable.read(folder / "registry" / "life.csv")

    def feed(table, model, some):
        time, event = ([case[key] for case in some] for key in ("time", "event"))
        stage, age, sex = (
            np.array([case["covariates"][key] for case in some]) for key in ("stage", "age", "sex")
        )
        place = {"age": age, "sex": sex, "date": 2000}
        rows = table.update(time, event, **place).estimate().rows
        fit = model.update(stage[:, None] == "late", time, event, **place).estimate()
        return [row["estimate"] for row in rows], fit

    saved = SurvivalTable.load(folder / "library.table"), OnlineCQR.load(folder / "library.model")
    survival, fit = feed(*saved, cases[600:])
    anew = OnlineCQR([0.1], life_table=life_table, unit="months")
    expected, single = feed(SurvivalTable([12, 60], "months", life_table), anew, cases)
    assert survival == pytest.approx(expected)
    assert (fit.net, fit.n_records) == (True, 1000)
    assert (np.abs(fit.beta - single.beta) < single.se).all()
