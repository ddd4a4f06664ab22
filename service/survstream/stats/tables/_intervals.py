"""The edges that cut time into intervals, from 0 to infinity. They never depend on the data.

Each doubling of time is cut into equal steps whose length is a power of two. Whole numbers, in
which times are often recorded, then lie on the edges or evenly between them.
"""

import math
from collections.abc import Sequence

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.tables._settings import PER_YEAR


def curve_edges(unit: str | None) -> Array:
    """For times of any size. Whole years are edges too, if the unit tells how long they are."""
    years = np.arange(1, 31) * PER_YEAR[unit] if unit else np.empty(0)
    return _joined(_doublings(-40, 40, 8) / _months_in(unit), years)


def table_edges(at: Sequence[float], unit: str | None) -> Array:
    """For 1, 5 and 10 years: monthly to 32 months, two-monthly to 64, and then four-monthly."""
    first, last = (time * _months_in(unit) for time in (at[0], at[-1]))
    step = math.floor(math.log2(first / 8))
    early = np.arange(16) * 2.0**step
    edges = np.append(early, _doublings(step + 4, math.ceil(math.log2(last)), 16))
    if unit in ("months", "years"):
        edges = np.append(edges, np.arange(1, 31) * 12)
    return _joined(edges[edges < last] / _months_in(unit), at)


def drawn(ends: Array, unit: str | None) -> Array:
    """The places of the times that a curve is drawn through: up to 32, and the last of them."""
    times = ends * _months_in(unit)
    steps = times / 2.0 ** (math.ceil(math.log2(times[-1])) - 5)
    return np.flatnonzero((abs(steps - steps.round()) < 1e-9 * steps) | (ends == ends[-1]))


def _months_in(unit: str | None) -> int:
    """Years are cut as months are, since they are often whole months divided by twelve."""
    return 12 if unit == "years" else 1


def _doublings(lowest: int, highest: int, steps: int) -> Array:
    return np.ldexp(1 + np.arange(steps) / steps, np.arange(lowest, highest)[:, None]).ravel()


def _joined(edges: Array, required: Sequence[float] | Array) -> Array:
    is_near = np.isclose(edges[:, None], required, rtol=1e-9, atol=0).any(axis=1)
    return np.unique(np.concatenate([[0, np.inf], edges[~is_near], required]))
