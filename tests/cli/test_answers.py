"""Splines, checks and survival in the commands, on a registry that a straight line misfits."""

import csv
import json
import re

import numpy as np
import pytest

from survstream.stats.answers import comparison
from survstream.stats.rows import read_rows
from tests.support.commands import survstream, write_config
from tests.support.reference import kaplan_meier
from tests.support.registry import Registry
from tests.support.scenarios import single_fit

SAMPLE = Registry.simulate(30_000, np.random.default_rng(0)).known()
AGE, STAGE = 68 + 10 * SAMPLE.X[:, 0], (SAMPLE.X[:, 2:] @ [1, 2]).astype(int)
STRAIGHT = {"covariates": {"age": {}, "stage": {"levels": [0, 1, 2]}}}
BENT = {
    "covariates": STRAIGHT["covariates"] | {"age": {"knots": [45, 65, 78, 90]}},
    "interactions": [["age", "stage"]],
}
OLD = {"age": 88, "stage": 0}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("answers")
    table = np.column_stack([SAMPLE.time, SAMPLE.event, AGE, STAGE])
    np.savetxt(folder / "c.csv", table, "%.8g", ",", header="time,event,age,stage", comments="")

    def run(model, *words):
        more = {"name": "m", "tau_max": 0.7, "survival_at": [12, 36], "profiles": {"old": OLD}}
        config = write_config(folder / "m.toml", model=more | model)
        return survstream(*words, folder / "c.csv", "-c", config)

    return run


def test_the_checks_name_the_terms_that_mend_the_oldest_groups_survival(run):
    assert "Model check: adding a spline in age" in run(STRAIGHT, "fit").stdout
    straight, bent = (
        json.loads(run(m, "fit", "--format", "json").stdout) for m in (STRAIGHT, BENT)
    )
    assert {one["name"] for one in straight["checks"] if one["p_value"] < 0.001} == {
        "age: bend",
        "age * stage",
    }
    assert bent["checks"] == []

    many = Registry.simulate(1_000_000, np.random.default_rng(1))
    old = (np.abs(many.X[:, 0] - 2) < 0.05) & ~many.X[:, 2:].any(axis=1)
    truth = (many.lifetime[old, None] > [12, 36]).mean(axis=0)
    gaps = [np.abs(one["survival"][0]["probability"] - truth).max() for one in (straight, bent)]
    assert gaps[1] < 0.04 < gaps[0]
    assert [(t["covariate"], len(t["terms"])) for t in bent["covariate_tests"]] == [
        ("age", 9),
        ("stage", 8),
        ("age * stage", 6),
    ]
    (spline,) = bent["splines"]
    assert (spline["values"][0], spline["effect"][20], spline["effect"][-1] < -1) == (45, 0, True)


def test_predict_gives_survival_and_marks_a_profile_outside_the_data(run):
    words = "predict", "age=70", "stage=1", "--format", "csv", "--at", 24, "--at", 60
    first, second = csv.DictReader(run(BENT, *words, "--file").stdout.splitlines())
    _, later = csv.DictReader(run(BENT, *words, "--given", 24, "--file").stdout.splitlines())
    ratio = float(second["probability"]) / float(first["probability"])
    assert float(later["probability"]) == pytest.approx(ratio)
    far = run(STRAIGHT, "predict", "age=900", "stage=1", "--file")
    assert "outside the data in age" in far.stderr


def test_predict_leaves_a_time_past_follow_up_blank_or_marks_it(run):
    words = "predict", "age=40", "stage=0", "--at", 60, "--at", 240
    blank, marked = (
        run(STRAIGHT, *words, *more, "--file").stdout for more in ([], ["--extrapolate"])
    )
    assert "follow-up ends at about 19" in blank
    assert "*" not in blank
    assert (marked.count("%*"), "* Extrapolated" in marked) == (1, True)

    young = {"profiles": {"young": {"age": 40, "stage": 0}}}
    estimate = json.loads(run(STRAIGHT | young, "fit", "--format", "json").stdout)
    assert max(filter(None, estimate["predictions"][0]["time"])) < estimate["follow_up_end"] + 0.5
    assert "follow-up ends" in estimate["prediction_blanks"]["young"]


def test_the_comparison_with_kaplan_meier(run, tmp_path):
    rows, at = read_rows(SAMPLE.X[:, 2:], SAMPLE.time, SAMPLE.event)[0], np.array([3.0, 12, 150])
    distant, fit = rows.take(STAGE == 2), single_fit(SAMPLE._replace(X=SAMPLE.X[:, 2:]))
    plain = kaplan_meier(distant.table[:, 0], distant.event, at)
    np.testing.assert_allclose(comparison.kaplan_meier(distant, at), plain)
    predicted = comparison.predicted_survival(fit, distant, at)
    np.testing.assert_allclose(predicted[[0, 2]], [plain[0], np.nan], atol=0.005)

    run(
        BENT,
        "fit",
        "--plot",
        tmp_path / "k.svg",
        "--kaplan-meier",
        "stage",
        "--kaplan-meier",
        "age",
    )
    assert all(words in (tmp_path / "k.svg").read_text() for words in ("stage = 2", "age from"))


def test_the_comparison_draws_the_model_of_a_group_that_dies_early(tmp_path):
    random, is_ill = np.random.default_rng(0), np.arange(2000) % 2
    time = random.exponential(np.where(is_ill, 0.1, 10))
    table = np.column_stack([time, np.ones(2000), is_ill])
    np.savetxt(tmp_path / "c.csv", table, "%.8g", ",", header="time,event,ill", comments="")
    model = {"name": "m", "covariates": {"ill": {"levels": [0, 1]}}}
    config, plot = write_config(tmp_path / "m.toml", model=model), tmp_path / "k.svg"

    survstream("fit", "-c", config, tmp_path / "c.csv", "--plot", plot, "--kaplan-meier", "ill")

    dashed = re.findall(r'<path d="([^"]*)" clip-path[^>]*stroke-dasharray', plot.read_text())
    assert [line.count("L") > 3 for line in dashed] == [True, True]
