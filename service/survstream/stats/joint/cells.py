"""S as a sum over cells. The records of a cell share their eta, so it holds their sum of w^2 z z'.

A cell is an event flag and the first plane to pass the record. Delayed entry adds back the hazard
before entry, min(H_k, H at entry), which is interpolated between a few knots, each with its cells.
Net survival adds a cell for each level: what the life table adds to the sum of z z' eta^2 there,
over the level below. The variances are then exact, and the addition is taken to be a martingale.
"""

from typing import NamedTuple

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.grid import once_per_grid
from survstream.stats.tallies import outer_sums

_KNOTS = np.linspace(0, 1, 7) ** 1.5  # shares of the last level's cumulative hazard


class Cells(NamedTuple):
    """A row for each cell and a column for each level."""

    eta: Array
    exposure: Array  # the hazard that the cell is at risk of in that level's step

    @classmethod
    def of(cls, steps: Array, delayed: bool, net: bool = False) -> "Cells":
        eta, exposure = cells = (_delayed_cells if delayed else _plain_cells)(steps)
        if not net:
            return cells
        onward = np.tri(len(steps)).T
        return cls(np.vstack([eta, onward]), np.vstack([exposure, 0 * onward]))


@once_per_grid
def _plain_cells(steps: Array) -> Cells:
    passed = 1 - np.tri(len(steps) + 1, len(steps), -1)
    hazard = np.minimum(steps.cumsum(), _hazard_when_passed(steps)[:, None])
    exposure = np.diff(hazard, prepend=0)
    return Cells(np.vstack([-hazard, passed - hazard]), np.vstack([exposure, exposure]))


@once_per_grid
def _delayed_cells(steps: Array) -> Cells:
    """The plain cells for each knot, and then one for each gap between knots."""
    plain, missed = _plain_cells(steps), np.minimum(steps.cumsum(), steps.sum() * _KNOTS[:, None])
    gaps = np.diff(missed, axis=0)
    eta = [plain.eta + hazard for hazard in missed]
    exposure = [plain.exposure - np.diff(hazard, prepend=0) for hazard in missed]
    return Cells(np.vstack([*eta, gaps]), np.vstack([*exposure, 0 * gaps]))


def _hazard_when_passed(steps: Array) -> Array:
    return np.append(steps.cumsum() - steps / 2, steps.sum())


def delayed_sums(z: Array, square: Array, cell: Array, entered: Array, steps: Array) -> Array:
    """For rows in these plain cells, whose entries those planes passed first (-1 for time 0).

    A row is shared between two knots, and the gap's cell takes out the variance that this adds.
    """
    hazard = np.append(_hazard_when_passed(steps), 0.0)[entered]
    place = np.interp(hazard / steps.sum(), _KNOTS, np.arange(len(_KNOTS)))
    knot = np.minimum(place.astype(np.int64), len(_KNOTS) - 2)
    upper, plain = place - knot, 2 * (len(steps) + 1)
    count = len(_KNOTS) * (plain + 1) - 1
    total: Array = (
        outer_sums(z, square * (1 - upper), knot * plain + cell, count)
        + outer_sums(z, square * upper, (knot + 1) * plain + cell, count)
        - outer_sums(z, square * upper * (1 - upper), len(_KNOTS) * plain + knot, count)
    )
    return total
