"""How long the cases were followed: the last time at which ten of them were at risk."""

from dataclasses import dataclass

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

FEWEST_AT_RISK = 10
_PER_DOUBLING = 64  # bins, each 1.1% wide


@dataclass(frozen=True)
class FollowUpTimes:
    """A histogram of the times at which cases leave, less those at which they enter."""

    floor: float  # the first bin holds all the times up to it
    leaving: Array
    latest: Array  # the longest time in each bin, so that a common closing time is kept exactly

    @classmethod
    def of(cls, rows: Rows) -> "FollowUpTimes":
        floor = float(np.median(rows.time)) / 4 if len(rows) else 1.0
        return cls(floor, np.zeros(1), np.zeros(1)).moved(rows)

    @property
    def end(self) -> float:
        """At most a bin too late, and 0 if so many never were at risk."""
        enough = np.flatnonzero(self.leaving[::-1].cumsum()[::-1] >= FEWEST_AT_RISK)
        return float(self.latest[enough[-1]]) if len(enough) else 0.0

    def moved(self, added: Rows, removed: Rows | None = None) -> "FollowUpTimes":
        bins = self._bins(added.time)
        size = max(len(self.leaving), bins.max(initial=0) + 1)
        leaving, latest = np.zeros((2, size))
        leaving[: len(self.leaving)], latest[: len(self.latest)] = self.leaving, self.latest
        np.maximum.at(latest, bins, added.time)
        leaving += self._net(added, bins, size)
        if removed is not None and len(removed):
            leaving -= self._net(removed, self._bins(removed.time), size)
        return FollowUpTimes(self.floor, leaving, latest)

    def arrays(self) -> dict[str, Array]:
        return {"follow_up": np.concatenate([[self.floor], self.leaving, self.latest])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "FollowUpTimes | None":
        stored = arrays.get("follow_up")
        return None if stored is None else cls(float(stored[0]), *stored[1:].reshape(2, -1))

    def _net(self, rows: Rows, bins: Array, size: int) -> Array:
        counts = np.bincount(bins, minlength=size)[:size]
        if rows.delayed:  # one that enters within a bin counts as at risk in all of it
            entered = self._bins(rows.entry) - 1
            counts = counts - np.bincount(entered[entered >= 0], minlength=size)[:size]
        return counts

    def _bins(self, times: Array) -> Array:
        bins: Array = (np.log2(np.maximum(times / self.floor, 1)) * _PER_DOUBLING).astype(np.int64)
        return bins


def rounded(value: float, digits: int = 3) -> float:
    """For a value that is shown, and would otherwise be one case's own."""
    return float(f"{value:.{digits}g}")


def past_follow_up(end: float) -> str:
    """Why an answer is blank."""
    if not end:
        return f"there were never {FEWEST_AT_RISK} cases at risk, so any time is an extrapolation"
    return (
        f"follow-up ends at about {rounded(end):g}, the last time at which {FEWEST_AT_RISK} "
        "cases were at risk: a later time needs longer follow-up, or must be extrapolated"
    )
