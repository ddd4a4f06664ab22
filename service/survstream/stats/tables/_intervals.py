"""The edges that cut time into intervals, from 0 to infinity. They never depend on the data.

Each doubling of time is cut into equal steps whose length is a power of two. Whole numbers, in
which times are often recorded, then lie on the edges or evenly between them.
"""

import math
from collections.abc import Sequence

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.tables._settings import PER_YEAR

_YEARS = 30  # so many whole years are edges
_TWENTIETHS = np.append(1e-9, np.arange(1, 20) / 20)  # and the first death


def curve_edges(unit: str | None) -> Array:
    """For times of any size. Whole years are edges too, if the unit tells how long they are."""
    return _joined(_doublings(-40, 40, 8) / _months_in(unit), _whole_years(unit))


def table_edges(at: Sequence[float], unit: str | None) -> Array:
    """For 1, 5 and 10 years: monthly to 32 months, two-monthly to 64, and then four-monthly."""
    first, last = (time * _months_in(unit) for time in (at[0], at[-1]))
    step = math.floor(math.log2(first / 8))
    early = np.arange(16) * 2.0**step
    edges = np.append(early, _doublings(step + 4, math.ceil(math.log2(last)), 16))
    edges = _joined(edges / _months_in(unit), _whole_years(unit))
    return _joined(edges[edges < at[-1]], at)


def drawn(ends: Array, deaths: Array, unit: str | None) -> Array:
    """The places of the times that a curve is drawn through, given each interval's deaths.

    They are the whole years, or up to 16 even steps. Each twentieth of the deaths adds one, so
    that straight lines follow a steep fall. The last time is among them.
    """
    if unit and 4 <= ends[-1] / PER_YEAR[unit] <= _YEARS + 1:
        steps = ends / PER_YEAR[unit]
    else:
        times = ends * _months_in(unit)
        steps = times / 2.0 ** (math.ceil(math.log2(times[-1])) - 4)
    is_drawn = abs(steps - steps.round()) < 1e-9 * steps
    so_far = deaths.cumsum()
    reached = so_far.searchsorted(_TWENTIETHS * so_far[-1])
    is_drawn[reached] |= so_far[-1] > 0
    is_drawn[-1] = True
    return np.flatnonzero(is_drawn)


def _whole_years(unit: str | None) -> Array:
    return np.arange(1, _YEARS + 1) * PER_YEAR[unit] if unit else np.empty(0)


def _months_in(unit: str | None) -> int:
    """Years are cut as months are, since they are often whole months divided by twelve."""
    return 12 if unit == "years" else 1


def _doublings(lowest: int, highest: int, steps: int) -> Array:
    return np.ldexp(1 + np.arange(steps) / steps, np.arange(lowest, highest)[:, None]).ravel()


def _joined(edges: Array, required: Sequence[float] | Array) -> Array:
    is_near = np.isclose(edges[:, None], required, rtol=1e-9, atol=0).any(axis=1)
    return np.unique(np.concatenate([[0, np.inf], edges[~is_near], required]))
