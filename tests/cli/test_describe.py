import json

import numpy as np
import pytest

from survstream.model.cohort.figures import from_sums, median_follow_up
from survstream.model.gate import Gate
from survstream.records.spec import ModelSpec
from survstream.records.spec.release import ReleaseRules
from survstream.stats.rows import Rows
from tests.support.cases import ROOT
from tests.support.commands import survstream, write_config

STAGES = {"stage": {"levels": ["I", "II", "III", "IV"]}}
MODEL = {"name": "m", "time": "days", "event": "dead", "covariates": STAGES | {"age": {}}}


def cases(**stages):
    levels = [level for level, count in stages.items() for _ in range(count)]
    return [
        {"case_id": i, "days": 1 + i * 37 % 1009, "dead": i % 3 > 0, "stage": level}
        | {"age": 41 + i * 7 % 43}
        for i, level in enumerate(levels)
    ]


@pytest.fixture
def run(tmp_path):
    def command(records, *options, name="describe", release=None, **model):
        (file := tmp_path / "cases.jsonl").write_text("\n".join(map(json.dumps, records)))
        sections = {"model": MODEL | model} | ({} if release is None else {"release": release})
        config = write_config(tmp_path / "c.toml", **sections)
        return survstream(name, "-c", config, file, *options)

    return command


@pytest.fixture
def describe(run):
    return lambda *given, **more: json.loads(run(*given, "--format", "json", **more).stdout)


def test_a_real_cohort_has_the_figures_that_r_gives(tmp_path):
    """From sum, quantile, table and survfit(Surv(futime, 1 - death) ~ 1) on flchain."""
    covariates = {"age": {"centre": 65, "scale": 10}, "kappa": {"log": True}}
    covariates["sex"] = {"levels": ["F", "M"]}
    model = {"name": "m", "time": {"field": "futime", "resolution": 1}, "event": "death"}
    config = write_config(tmp_path / "c.toml", model=model | {"covariates": covariates})
    file = ROOT / "examples" / "flchain" / "flchain.csv"
    found = json.loads(survstream("describe", "-c", config, file, "--format", "json").stdout)

    assert (found["n_rows"], found["n_events"], found["warnings"]) == (7874, 2169, [])
    assert found["person_time"] == pytest.approx(28_827_047 + 7874 / 2, abs=100)
    assert found["median_follow_up"] == pytest.approx(4633.5, abs=0.5)
    assert [[*one["range"], *one["quartiles"]] for one in found["numbers"]] == [
        [0, 5215, 2852, 4302, 4773],
        [50, 101, 55, 63, 72],
        [0.01, 20.5, 0.96, 1.27, 1.68],
    ]
    assert found["categories"][0]["levels"][1] == {"level": "M", "n_cases": 3524, "n_events": 1004}


def test_median_follow_up_counts_only_those_who_have_entered():
    table = np.array([[2, 0, 0], [3, 1, 0], [8, 0, 5], [9, 0, 5]], float)
    assert median_follow_up(Rows(table, delayed=True)) == 2  # one of the two at risk
    assert median_follow_up(Rows(table[:, :2])) == 8
    assert median_follow_up(Rows(table[1:2, :2])) is None


def test_every_row_is_in_the_flow_once(describe):
    first = cases(I=60, II=60)
    later = [case | {"days": 2000, "age": None if i < 9 else 50} for i, case in enumerate(first)]
    more = [first[1] | {"case_id": "a", "stage": "V"}, first[1] | {"case_id": "b", "dead": None}]
    tracked = describe(first + later + more, track_cases=True)
    assert [list(row.values())[1:] for row in tracked["flow"]] == [
        ["", "", 111, 74, 37, 0],
        ["missing_covariate", "age", 9, 6, 3, 0],
        ["missing_event", "dead", 1, 0, 0, 1],
        ["replaced_by_a_later_row", "case_id", 120, 80, 40, 0],
        ["undeclared_level", "stage", 1, 1, 0, 0],
    ]
    amended = describe(
        first + [new | {"previous": old} for old, new in zip(first, later, strict=True)] + more
    )
    assert amended["n_rows"] == tracked["n_rows"] == 242
    assert amended["numbers"] == tracked["numbers"]
    assert amended["person_time"] == 111 * 2000


def test_a_warning_does_not_count_replaced_rows(describe):
    records = [case | {"age": None} if case["case_id"] % 6 == 1 else case for case in cases(I=300)]
    (warning,) = describe(records * 3, track_cases=True)["warnings"]
    assert warning.startswith("the 50 records left out")


def test_release_rules(run, describe):
    records = cases(I=100, II=80, III=60, IV=7)
    records[0]["age"] = 103
    found = describe(records, release={})
    assert [level["n_cases"] for level in found["categories"][0]["levels"]] == [100, 80, None, None]
    assert found["numbers"][1]["range"] == [40, 110]
    assert "103" not in run(records, release={}).output

    strata = describe(records, release={}, by="stage", covariates=["age"])
    assert (strata["n_rows"], strata["n_cases"]) == (None, 240)
    assert [level["n_cases"] for level in strata["categories"][0]["levels"]] == [100, 80, 60, None]
    assert describe(records, "--stratum", "ii", by="stage")["n_cases"] == 80

    nothing = run(records[:20], release={}).stdout
    assert nothing.startswith("The cases are withheld.")
    assert "20" not in nothing


def test_sums_withhold_a_small_level_and_a_mean_that_counts_a_few():
    spec = ModelSpec(**MODEL | {"covariates": STAGES | {"age": {}, "rare": {}}})
    sums = np.array([[300, 90, 80, 7, 18_003, 4], [200, 60, 50, 5, 12_500, 3]], float)
    shown, gated = (from_sums(spec, sums, Gate(spec, rules)) for rules in (None, ReleaseRules()))
    assert [one["mean"] for one in shown["means"]] == pytest.approx([60.01, 4 / 300])
    assert [one["mean"] for one in gated["means"]] == [pytest.approx(60.01), None]
    assert [level["n_cases"] for level in gated["categories"][0]["levels"]] == [123, 90, None, None]


def test_dates_and_guesses_are_shown_and_a_value_is_quoted_as_written(tmp_path):
    rows = [f"{13 + i % 9}/01/2010;0{1 + i % 9}/02/2012;{i % 2}" for i in range(99)]
    lines = ["from;to;dead", *rows, "13/01/2010;99/99/9999;1"]
    (file := tmp_path / "cases.csv").write_text("\n".join(lines))
    model = MODEL | {"time": {"start": "from", "end": "to"}, "covariates": {}}
    config = write_config(tmp_path / "c.toml", model=model)
    for command in ("describe", "fit"):
        result = survstream(command, "-c", config, file)
        assert "100 rows give 99 cases, with 0 left out and 1 rejected." in result.stdout
        assert "from 2010-01-13 to 2010-01-21; to 2012-02-01 to 2012-02-09" in result.stdout
        assert "date order of 'from': day first" in result.stdout
        assert "has '99/99/9999': there is no such date" in result.stderr
        assert "time.format" not in result.stderr
    released = write_config(tmp_path / "c.toml", model=model, release={})
    assert "from 2010 to 2010; to 2012" in survstream("describe", "-c", released, file).stdout


@pytest.mark.parametrize("options", [(), ("--stream",), ("--offline",)])
def test_a_reference_without_cases_is_named_with_its_stand_in(run, describe, options):
    records, model = cases(II=150, III=150), {"covariates": STAGES, "resamples": 10}
    result = run(records, "--format", "json", *options, name="fit", **model)
    fit = json.loads(result.stdout)
    assert fit["warnings"] == describe(records, **model)["warnings"]
    assert result.stderr.count("'I' of 'stage' has no cases, so 'III' stands in") == 1
    assert fit["descriptions"][1:3] == ["stage: II vs III", "stage: III (the reference)"]

    model["covariates"] = {"stage": {"levels": ["III", "II"]}}
    direct = json.loads(run(records, "--format", "json", *options, name="fit", **model).stdout)
    assert fit["beta"][30][:2] == pytest.approx(direct["beta"][30])
