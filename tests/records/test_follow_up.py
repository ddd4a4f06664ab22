"""Entry, weights, the closing date and the period."""

import json

import numpy as np
import pytest

from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.records.spec import ModelSpec
from tests.records.linkage import CLOSED, MODEL, error_in_se, linked_registry
from tests.support.commands import survstream, write_config

DATES = {"start": "found", "end": ["died", "seen"]}
CASE = {"case_id": "a", "found": "2020-01-01", "died": None, "seen": "2020-01-11", "event": False}
DEAD = {"died": "2020-01-21", "event": True}
JANUARY = {"closing_date": "2020-01-31", "presume_alive": True}
OUTSIDE = "outside_follow_up"


def read(record, **model):
    """The row in whole units, or the reason why there is none."""
    try:
        report = Mapper(ModelSpec(name="m", covariates={}, **model)).read(CASE | record)
    except Rejected as rejected:
        return rejected.reason
    return [x // 1 for x in report.row] if report.row else report.left_out.reason


@pytest.mark.parametrize(
    ("record", "time", "expected"),
    [
        (DEAD, {"closing_date": "2020-01-21"}, [20, 1]),
        (DEAD, {"closing_date": "2020-01-20"}, [19, 0]),
        ({}, {"closing_date": "2020-01-31"}, [10, 0]),
        ({}, {"closing_date": "2019-12-31"}, OUTSIDE),
        ({}, JANUARY, [30, 0]),
        ({"seen": None}, JANUARY, [30, 0]),
        ({"seen": "soon"}, JANUARY, "invalid_date"),
        ({"found": "2020-02-01", "seen": None}, JANUARY, OUTSIDE),
        (DEAD, JANUARY, [20, 1]),
        ({"died": "2020-01-21"}, JANUARY, [20, 0]),  # of another cause
        ({"died": "2020-01-21", "seen": None}, JANUARY | {"end": ["seen", "died"]}, [20, 0]),
        ({}, JANUARY | {"end": ["seen", "died"]}, [30, 0]),
        (DEAD, {"period": ["2020-01-06", "2020-01-16"]}, [15, 0, 5]),
        (DEAD, {"period": ["2020-01-21", "2020-12-31"]}, [20, 1, 20]),
        (DEAD, {"period": ["2020-01-22", "2020-12-31"]}, OUTSIDE),
        (DEAD, {"period": ["2019-01-01", "2020-12-31"]}, [20, 1, 0]),
        ({}, {"period": ["2020-01-21", "2020-01-31"], "presume_alive": True}, [30, 0, 20]),
    ],
)
def test_the_calendar(record, time, expected):
    assert read(record, time=DATES | time) == expected


def test_only_the_listed_codes_are_presumed_alive():
    event = {"field": "cause", "event": "C18", "otherwise": "censored"}
    time = {"start": "found", "end": "seen"} | JANUARY
    with pytest.raises(ValueError, match="died of other causes"):
        read({}, time=time, event=event)
    model = {"time": time | {"presume_alive": ["Alive"]}, "event": event}
    assert [read({"cause": cause}, **model)[0] for cause in ("alive", "I21")] == [30, 10]


@pytest.mark.parametrize(
    ("entry", "model", "expected"),
    [
        (2.5, {}, [7, 0, 2]),
        (7, {}, OUTSIDE),
        (7.5, {}, "invalid_entry"),
        (-1, {}, "invalid_entry"),
        ("2020-01-05", {}, "invalid_entry"),
        (None, {}, "missing_entry"),
        (7, {"time": {"resolution": 1}}, [7, 0, 7]),
        (8, {"time": {"resolution": 1}}, "invalid_entry"),
        (5, {"landmark": 3}, [4, 0, 2]),
        (1, {"landmark": 3}, [4, 0, 0]),
        (1, {"landmark": 7}, OUTSIDE),
        ("2020-01-05", {"time": DATES}, [10, 0, 4]),
        ("2020-01-11", {"time": DATES}, [10, 0, 10]),
        ("2020-01-12", {"time": DATES}, "invalid_entry"),
        ("2019", {"time": DATES}, "invalid_entry"),
        ("2019", {"time": DATES, "entry": {"field": "in", "dates": True}}, [10, 0, 0]),
        (4, {"time": DATES}, [10, 0, 4]),
        ("2020-02-02", {"time": DATES | JANUARY}, OUTSIDE),
    ],
)
def test_entry(entry, model, expected):
    assert read({"time": 7, "in": entry}, **{"entry": "in"} | model) == expected


def test_an_entry_is_spread_within_its_unit_and_before_the_time():
    mapper = Mapper(ModelSpec(name="m", covariates={}, time={"resolution": 1}, entry="in"))
    cases = [CASE | {"case_id": i, "time": 3, "in": (0, 2, 3, 2.25)[i % 4]} for i in range(8000)]
    rows = mapper.read_columns(RecordFields(cases), None).rows.table.reshape(-1, 4, 3)
    assert (rows[..., 2] < rows[..., 0]).all()
    assert (rows[:, [0, 3], 2] == [0, 2.25]).all()
    means = [[3.5, 2.5], [3 + 2 / 3, 3 + 1 / 3]]
    np.testing.assert_allclose(rows[:, 1:3, ::2].mean(axis=0), means, atol=0.02)
    assert abs(np.corrcoef(rows[:, 1, 0], rows[:, 1, 2])[0, 1]) < 0.07


@pytest.mark.parametrize(
    ("weight", "expected"),
    [("3", [7, 0, 3, 2]), (0, "zero_weight"), ("NA", "missing_weight"), (-1, "invalid_weight")],
)
def test_weights(weight, expected):
    assert read({"time": 7, "in": 2, "w": weight}, weight="w", entry="in") == expected


@pytest.mark.parametrize("key", ["weight", "entry"])
def test_mm_names_what_it_does_not_cover(key):
    with pytest.raises(ValueError, match=f"'mm' does not cover {key}"):
        read({}, method="mm", **{key: "field"})


def test_closing_the_study_removes_the_bias_of_deaths_by_linkage():
    cases = linked_registry(30_000, np.random.default_rng(0))
    period = {"period": ["2020-01-01", "2024-12-31"]}
    reported, *closed = (error_in_se(cases, DATES | time) for time in ({}, CLOSED, CLOSED | period))
    assert reported[:, 0].mean() < -4
    assert np.abs(closed).max() < 3


@pytest.mark.parametrize(
    ("registry", "time", "warns"),
    [
        ({}, {}, True),
        ({}, {"closing_date": "2024-12-31"}, True),
        ({}, {"closing_date": "2022-12-31"}, False),
        ({}, CLOSED, False),
        ({"lag": 0}, {}, False),
        ({"by_linkage": False}, {}, False),
    ],
)
def test_fit_warns_when_the_deaths_are_ahead_of_the_living(tmp_path, registry, time, warns):
    cases = linked_registry(1500, np.random.default_rng(1), **registry)
    (file := tmp_path / "cases.json").write_text(json.dumps(cases))
    config = write_config(tmp_path / "c.toml", model=MODEL | {"time": DATES | time})
    assert ("come by linkage" in survstream("fit", "-c", config, file).stderr) == warns
