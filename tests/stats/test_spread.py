"""Stray values, honest extremes, and profiles outside the data."""

from contextlib import suppress

import numpy as np
import pytest

from survstream import BatchNotFittable, DataWarning, OnlineCQR, peng_huang
from survstream.stats.rows import Rows
from survstream.stats.spread import Spread
from tests.support.scenarios import NORMAL, TAUS

N = 30_000
HONEST = {
    "income": lambda r: r.lognormal(10.5, 1, N),
    "laboratory value": lambda r: r.lognormal(0, 2, N),
    "power law": lambda r: r.pareto(1.5, N),
    "heavy on both sides": lambda r: r.standard_t(2, N),
    "mostly zero": lambda r: (r.random(N) < 0.01) * r.lognormal(3, 1, N),
    "count": lambda r: r.negative_binomial(0.3, 0.1, N),
    "calendar year": lambda r: 2006 + np.arange(N) // 7001,
    "date": lambda r: np.sort(r.uniform(2006, 2022, N)),
    "new category": lambda r: (np.arange(N) > 20_000) & (r.random(N) < 0.001),
}


def strays_in(column, size):
    """The positions refused from a stream of one covariate."""
    table = np.column_stack([np.ones((len(column), 2)), column])
    spread, found = None, []
    for start in range(0, len(column), size):
        rows = Rows(table[start : start + size])
        strays = (spread.moved(rows) if spread else Spread.of(rows)).strays(rows)[:, 0]
        found += (start + np.flatnonzero(strays)).tolist()
        kept = Rows(rows.table[~strays])
        spread = spread.moved(kept) if spread else Spread.of(kept)
    return found


@pytest.mark.parametrize("name", HONEST)
def test_honest_data_lose_no_record(name):
    columns = (HONEST[name](np.random.default_rng(seed)) for seed in range(5))
    assert [strays_in(column, size) for column in columns for size in (100, 1000, N)] == [[]] * 15


@pytest.mark.parametrize("size", [100, 1000, N])
@pytest.mark.parametrize(
    ("values", "stray"),
    [
        (lambda r: r.random(N), 9999),
        (lambda r: r.normal(68, 13, N).round(), 9999),
        (lambda r: r.normal(68, 13, N).round(), -9999),
        (lambda r: r.integers(2, size=N), 99),
        (HONEST["income"], 9_999_999_999),
    ],
)
def test_only_the_strays_are_found(values, stray, size):
    column, places = values(np.random.default_rng(0)).astype(float), [0, 3456, 3457, N - 1]
    column[places] = stray
    assert strays_in(column, size) == places


def test_a_far_value_that_cannot_move_the_estimate_is_kept():
    column = np.random.default_rng(1).random(N)
    column[-1] = 8
    assert strays_in(column, 1000) == []


@pytest.mark.parametrize("method", ["joint", "mm", "offline"])
@pytest.mark.parametrize("place", [7, 2007])
def test_the_library_warns_of_a_stray(method, place):
    sample = NORMAL.sample(3000, np.random.default_rng(2))
    sample.X[place, 0] = 9999
    if method == "offline":
        with pytest.warns(DataWarning, match=f"9999 in row {place}, column 'x1'"):
            peng_huang(*sample, TAUS[:10], resamples=0)
        return
    model = OnlineCQR(TAUS[:10], method, warmup=1000, resamples=0)
    with pytest.warns(DataWarning, match="9999 in row 7, column 'x1'"), suppress(BatchNotFittable):
        [model.update(*batch) for batch in sample.batches(1000)]
    if method == "joint":
        with pytest.warns(DataWarning, match="'x1' holds a value so far"):
            model.estimate()
        assert model.retract(*sample.take([place])).estimate().stray_terms() == []


@pytest.mark.parametrize("method", ["joint", "mm"])
def test_a_profile_outside_the_data_is_marked(method):
    sample = NORMAL.sample(3000, np.random.default_rng(3))
    model = OnlineCQR([0.3], method, warmup=1000, resamples=0)
    for batch in sample._replace(X=sample.X * [70, 1] + [20, 0]).batches(1000):
        model.update(*batch)
    profiles = [20.1, 0], [89.9, 1], [55, 0.5], [900, 1], [0, 0], [50, 2], [50, -1]
    marks = [model.estimate().predict(profile).outside for profile in profiles]
    assert marks == [(), (), (), ("x1",), ("x1",), ("x2",), ("x2",)]
