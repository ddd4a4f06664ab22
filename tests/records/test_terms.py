"""Splines, groups and interactions."""

import re

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec

KNOTS = [40, 60, 70, 85]
SPEC = ModelSpec(
    name="m",
    covariates={
        "age": {"knots": KNOTS, "centre": 65, "scale": 10},
        "size": {"groups": [10, 20]},
        "sex": {"levels": ["F", "M"]},
    },
    interactions=[["age", "sex"], ["sex", "size"]],
)


@pytest.mark.parametrize("log", [False, True])
def test_the_terms_span_the_natural_cubic_splines(log):
    mapper = Mapper(ModelSpec(name="m", covariates={"x": {"knots": KNOTS, "log": log, "scale": 3}}))
    ages = np.append(np.arange(1.0, 120), 1e8)
    x, knots = (np.log(ages), np.log(KNOTS)) if log else (ages, KNOTS)
    natural = CubicSpline(knots, [1, -2, 0.5, 3], bc_type="natural")
    within = x.clip(knots[0], knots[-1])
    expected = natural(within) + natural(within, 1) * (x - within)
    basis = np.array([[1, *mapper.read_profile({"x": age})] for age in ages])
    weights = np.linalg.lstsq(basis[:-1], expected[:-1])[0]
    assert basis.shape[1] == 4
    np.testing.assert_allclose(basis @ weights, expected, rtol=1e-9, atol=1e-9)


def test_a_record_and_a_profile_give_the_named_terms():
    mapper = Mapper(SPEC)
    profiles = [{"age": 80, "size": size, "sex": "m"} for size in (9.9, 10, 20, None)]
    reports = mapper.read_columns(
        RecordFields([p | {"time": 1, "event": 1} for p in profiles]), None
    )
    assert reports.rows.covariates[:3].tolist() == list(map(mapper.read_profile, profiles[:3]))
    assert reports.faults[3].reason == "missing_covariate"
    terms = dict(zip(SPEC.terms[1:], reports.rows.covariates[:3].T.tolist(), strict=True))
    assert terms["age"] == terms["age:sex=M"] == [1.5] * 3
    assert terms["age''"] == terms["age'':sex=M"] != terms["age'"]
    assert terms["size=10 to <20"] == terms["sex=M:size=10 to <20"] == [0, 1, 0]
    assert terms["size=20+"] == [0, 0, 1]
    assert not any(mapper.read_profile({"age": 65, "size": 1, "sex": "F"}))


def test_which_terms_belong_together():
    assert SPEC.groups["age"] == ["age", "age'", "age''", *SPEC.groups["age * sex"]]
    assert SPEC.groups["sex"] == ["sex=M", *SPEC.parents]
    assert SPEC.parents["sex=M:size=20+"] == ("sex=M", "size=20+")
    assert SPEC.categories == {"size": ["size=10 to <20", "size=20+"], "sex": ["sex=M"]}
    assert SPEC.unbounded == {"age": "age"}


@pytest.mark.parametrize(
    ("x", "interactions", "words"),
    [
        ({"knots": [1, 2]}, [], "at least three knots"),
        ({"knots": [1, 3, 2]}, [], "knots must increase"),
        ({"groups": [1], "log": True}, [], "groups makes this a category"),
        ({"groups": [1], "levels": [1, 2]}, [], "levels makes this a category"),
        ({}, [["x", "z"]], "two different covariates of ['x', 'y']"),
        ({}, [["x", "x"]], "two different covariates"),
        ({}, [["x", "y"], ["y", "x"]], "listed twice"),
    ],
)
def test_unclear_terms_are_refused(x, interactions, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        ModelSpec(name="m", covariates={"x": x, "y": {}}, interactions=interactions)
