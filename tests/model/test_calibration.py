"""The model's survival against the observed, on a registry that a straight line misfits."""

import tomllib

import numpy as np
import pytest

from survstream.model.model import Model
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.records.spec.release import ReleaseRules
from survstream.state.codec import Codec
from survstream.state.snapshot import Progress, State
from survstream.stats.checks import Check
from survstream.stats.rows import Change
from tests.support.reference import kaplan_meier

N, WHOLE = 12_000, {0.0: ()}
RANDOM = np.random.default_rng(0)
AGE, ARM = RANDOM.uniform(40, 90, N).round(), RANDOM.integers(2, size=N)
NOISE, END = RANDOM.standard_normal(N), RANDOM.uniform(20, 120, N)
STRAIGHT = np.exp(3.5 - 0.03 * (AGE - 65) + 0.4 * ARM + NOISE)
BENT = STRAIGHT * np.exp(-0.002 * (AGE - 65) ** 2)
COVARIATES = {"age": {"centre": 65, "scale": 10}, "arm": {"levels": [0, 1]}}


def read(lifetime, arm=ARM, rules=None, **keys):
    spec = ModelSpec(**{"name": "m", "tau_max": 0.9, "covariates": COVARIATES} | keys)
    columns = np.minimum(lifetime, END), lifetime <= END, AGE, arm
    records = [
        dict(zip(("time", "event", "age", "arm"), row, strict=True))
        for row in zip(*(column.tolist() for column in columns), strict=True)
    ]
    return Model.new(spec, rules), Mapper(spec).read_columns(RecordFields(records), None).rows


def released(model):
    codec = Codec(model)
    state = State(model.release({}, {0.0: None}), Progress("cases"), {})
    return codec.decode(codec.encode(state)).model.find(None)


def refitted(*arguments, **keys):
    empty, rows = read(*arguments, **keys)
    return released(empty.refit(rows, WHOLE))


def groups_of(release, covariate):
    (found,) = (one for one in release.calibration["covariates"] if one["covariate"] == covariate)
    return {group["label"]: group for group in found["groups"]}


def test_a_right_model_follows_each_groups_own_curve_and_nothing_is_raised():
    release = refitted(STRAIGHT)
    assert list(groups_of(release, "age")) == ["<52", "52 to <65", "65 to <78", "78+"]
    group, own = groups_of(release, "age")["78+"], AGE >= 78
    times, time = np.array(group["times"]), np.minimum(STRAIGHT, END)[own]
    plain = kaplan_meier(time, (STRAIGHT <= END)[own], times)
    np.testing.assert_allclose(group["observed"], plain, atol=0.003)
    assert group["n_at_risk"] == (time > times[:, None]).sum(axis=1).tolist()

    # The average over these very cases, which one typical profile would not give.
    each = release.fit.survival(np.column_stack([AGE / 10 - 6.5, ARM])[own][::8], times[5:20:7])
    np.testing.assert_allclose(group["model"][5:20:7], each.probability.mean(axis=0), atol=0.006)
    assert release.calibration["n_large"] == 0
    assert "too small or too uncertain" in release.calibration["finding"]
    assert {one["grade"] for one in release.message["check_advice"]} <= {"none", "minor"}


def test_a_misfit_is_raised_and_the_line_that_is_given_mends_it():
    release = refitted(BENT)
    gap = groups_of(release, "age")["<52"]["gap"]
    assert gap["is_large"]
    assert 0.04 < gap["lower"] < gap["size"] < gap["upper"]
    assert "trust the observed curve" in release.calibration["finding"]

    (advice,) = (one for one in release.message["check_advice"] if one["grade"] == "major")
    line = tomllib.loads(advice["remedy"].partition("\n")[2])
    assert line["age"]["knots"] == pytest.approx([45, 65, 85], abs=2)
    mended = refitted(BENT, covariates=COVARIATES | line)
    assert mended.calibration["n_large"] == 0
    assert "major" not in {one["grade"] for one in mended.message["check_advice"]}


def test_an_interaction_gets_its_line_too():
    release = refitted(STRAIGHT * np.exp(0.03 * (AGE - 65) * ARM))
    (advice,) = (one for one in release.message["check_advice"] if one["grade"] == "major")
    assert tomllib.loads(advice["remedy"].partition("\n")[2]) == {"interactions": [["age", "arm"]]}


@pytest.mark.parametrize(
    ("p", "misfit", "grade"),
    [(0.012, 0.04, "minor"), (1e-40, 0.04, "minor"), (0.03, 0.5, "minor"), (0.2, 0.5, "none")]
    + [(0.001, misfit, "major") for misfit in (0.15, np.nan)],
)
def test_a_finding_is_graded_by_its_size_and_its_evidence(p, misfit, grade):
    assert Check("a spline in age", ("age",), p, p, misfit).grade == grade


def test_it_says_how_old_it_is_or_why_there_is_none():
    empty, rows = read(STRAIGHT)
    first, later = rows.take(slice(9000)), Change.adding(rows.take(slice(9000, None)))
    aged = released(empty.refit(first, WHOLE).follow(later)).calibration
    assert (aged["n_records"], aged["changes"], aged["blank"]) == (9000, 3000, "")
    held = released(empty.follow(later)).calibration
    assert (held["n_records"], held["changes"]) == (3000, 0)
    assert "next refit" in released(empty.follow(Change.adding(first))).calibration["blank"]


def test_a_covariate_with_a_small_group_is_withheld_whole():
    release = refitted(STRAIGHT, (np.arange(N) < 12).astype(int), ReleaseRules())
    _, age, arm = release.calibration["covariates"]
    assert (len(age["groups"]), arm["groups"]) == (4, [])
    assert "withholds" in arm["blank"]
