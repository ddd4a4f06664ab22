"""The grid that is solved on. Each level integrates over those below it, so it must be fine."""

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.grid import once_per_grid

STEP = 0.01
_SAME = 1e-6  # levels nearer than this are one
_FIRST_STEPS = np.array([0.001, 0.004])
COARSE_GRID = (
    "this model was begun on levels more than 0.01 apart, which biases it: rebuild it, with "
    "`survstream state refit` or as a new OnlineCQR"
)


@once_per_grid
def is_coarse(taus: Array) -> bool:
    return bool(np.diff(taus, prepend=0).max() > STEP + _SAME)


def solving_grid(levels: Array) -> Array:
    """The levels, with each gap wider than 0.01 filled by the multiples of 0.01 in it.

    >>> solving_grid(np.array([0.03, 0.045, 0.05])).tolist()
    [0.01, 0.02, 0.03, 0.04, 0.045, 0.05]
    """
    edges = np.append(0.0, levels)
    filling = np.arange(1, 100) / 100
    filling = filling[filling < levels[-1]]
    above = np.searchsorted(edges, filling)
    low, high = edges[above - 1], edges[above]
    wanted = (high - low > STEP + _SAME) & (np.minimum(filling - low, high - filling) > _SAME)
    return np.union1d(levels, filling[wanted])


def with_fine_start(taus: Array) -> Array:
    """With delayed entry the risk set can grow fast within the first step, so that is divided."""
    return np.append(_FIRST_STEPS[taus[0] - _SAME > _FIRST_STEPS], taus)
