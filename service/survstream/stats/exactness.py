"""How far a streamed estimate is from where it was last exact, and when a refit is due."""

from dataclasses import dataclass

import numpy as np

from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.descent import dot

# The estimate's error has been up to half of its staleness. A steady stream's stays under 2.
_WORTHWHILE, _DUE = 0.5, 2.0
_FEWEST_CHANGES = 0.02  # of the records; so refits take at most 50 rows for each change
_LOWEST_LEVEL = 0.05

PROVISIONAL = (
    "this estimate is provisional: the cases since its last exact fit differ so much from the "
    "earlier ones, as in a backfill, that it may be off by more than its limits until a refit"
)


@dataclass(frozen=True)
class Exactness:
    """How far a streamed estimate has come since it was last the exact fit of its records.

    Distances are in standard errors, as a root mean square over the coefficients. They are None
    where the sums do not tell them.

    Attributes
    ----------
    exact : bool
        Whether it is the exact fit.
    moved : float or None
        The distance from the last exact estimate.
    staleness : float or None
        The distance from the estimate at which the average record was summed. The error of
        streaming grows with it.
    changes : int
        The records added or retracted since the last exact estimate.
    refit_due : bool
        Whether the estimate is provisional until it is refitted.
    """

    exact: bool = True
    moved: float | None = 0.0
    staleness: float | None = 0.0
    changes: int = 0
    refit_due: bool = False

    def is_worth_a_refit(self, n_records: int) -> bool:
        """For a model that holds its rows, and so need not wait until one is due.

        :meta private:
        """
        if self.staleness is None:
            return self.refit_due
        return self.staleness > _WORTHWHILE and self.changes >= _FEWEST_CHANGES * n_records


UNKNOWN = Exactness(exact=False, moved=None, staleness=None, refit_due=True)
NEVER_EXACT = Exactness(exact=False, moved=None, staleness=None)


@dataclass(frozen=True)
class LinearisationPath:
    """Where the sums were linearised since the last exact fit, in centred coordinates."""

    start: Array  # the exact estimate
    travel: Array  # the sum, over the changes since, of the estimate then less `start`
    records: float  # at the exact fit
    changes: float = 0.0

    def after(self, beta: Array, changes: int) -> "LinearisationPath":
        travel = self.travel + changes * (beta - self.start)
        return LinearisationPath(self.start, travel, self.records, self.changes + changes)

    def judge(self, beta: Array, to_user: Array, se: Array, taus: Array) -> Exactness:
        if not self.changes:
            return Exactness()
        first = 0 if taus[-1] <= _LOWEST_LEVEL else int(taus.searchsorted(_LOWEST_LEVEL))
        way, units = beta - self.start, (plain(to_user), plain(se), first)
        moved = _distance(way, *units)
        staleness = _distance(way - self.travel / (self.records + self.changes), *units)
        return Exactness(False, moved, staleness, int(self.changes), staleness > _DUE)

    def arrays(self) -> dict[str, Array]:
        counts = np.array([self.records, self.changes])
        return {"trail": np.array([self.start, self.travel]), "trail_counts": counts}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "LinearisationPath | None":
        if "trail" not in arrays:
            return None
        return cls(arrays["trail"][0], arrays["trail"][1], *arrays["trail_counts"].tolist())


@kernel
def _distance(gap: Array, to_user: Array, se: Array, first: int) -> float:
    """In standard errors, over the coefficients that are known from level `first` on."""
    total, count = 0.0, 0
    for k in range(first, len(se)):
        for j in range(len(to_user)):
            if se[k, j] > 0:
                total, count = total + (dot(gap[k], to_user[j]) / se[k, j]) ** 2, count + 1
    return float(np.sqrt(total / max(count, 1)))
