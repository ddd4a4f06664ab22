"""Where each covariate's values lie: enough to tell a stray value, or a profile outside the data.

It is a histogram of distances from a typical value, in steps of a quarter of a doubling. So it
holds no record's value, and those of two sets of records add up.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from survstream.stats._follow_up import FollowUpTimes
from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.rows import Rows
from survstream.stats.ties import are_tied

_PER_DOUBLING, _BINS, _NEAREST = 4, 128, -8  # from 2^-8 to 2^24 times a typical distance
_EDGES = 2 ** (_NEAREST + (np.arange(_BINS) + 1) / _PER_DOUBLING)  # each bin's far edge
_SQUARES = _EDGES**2
_LEVERAGE = 0.1  # one record with this share of the others' squares moves a slope by about an SE
_LEAST_GAP = 6.0
_TAIL_SCALES = 12.0  # an honest power-law tail leaves so wide a gap once in 10,000 new extremes
_FEWEST_OTHERS, _TAIL = 15, 25
_SAMPLED = 10_000  # rows at most, to find what is typical


@dataclass(frozen=True)
class Spread:
    origin: Array  # a typical value of each covariate
    unit: Array  # a typical distance from it
    counts: Array  # (covariates, below or above, bins); a value at the origin is not counted
    tied: bool = False  # whether the first records' event times were
    follow_up: FollowUpTimes | None = None  # which sums of formats 1 and 2 lack

    @classmethod
    def of(cls, rows: Rows) -> "Spread":
        tied, follow_up = are_tied(rows), FollowUpTimes.of(rows)
        return replace(cls._of_covariates(rows), tied=tied, follow_up=follow_up)

    @classmethod
    def _of_covariates(cls, rows: Rows) -> "Spread":
        origin, unit = np.zeros(rows.covariates.shape[1]), np.ones(rows.covariates.shape[1])
        sample = rows.covariates[:: len(rows) // _SAMPLED + 1].T.copy()
        for j, column in enumerate(sample if len(rows) else ()):
            origin[j] = _middle(column)
            column = rows.covariates[:, j] if (column == origin[j]).all() else column
            if len(away := np.abs(column[column != origin[j]] - origin[j])):
                unit[j] = _middle(away)
        return cls(origin, unit, _counts(rows, origin, unit))

    @classmethod
    def guessed(cls, origin: Array, gram: Array) -> "Spread":
        """For sums that were stored without one: logistic, with their means and variances."""
        n = max(gram[0, 0], 1.0)
        mean = gram[0, 1:] / n
        sd = np.sqrt(np.maximum(gram.diagonal()[1:] / n - mean**2, 0))
        beyond = n / (1 + np.exp(np.minimum(np.append(0, _EDGES) * np.pi / np.sqrt(3), 700)))
        counts = np.zeros((len(sd), 2, _BINS)) - np.diff(beyond.round()) * (sd > 0)[:, None, None]
        return cls(origin + mean, np.where(sd > 0, sd, 1.0), counts)

    def moved(self, added: Rows, removed: Rows | None = None) -> "Spread":
        counts = self.counts + _counts(added, self.origin, self.unit)
        if removed is not None and len(removed):
            counts = np.maximum(counts - _counts(removed, self.origin, self.unit), 0)
        follow_up = self.follow_up and self.follow_up.moved(added, removed)
        return Spread(self.origin, self.unit, counts, self.tied, follow_up)

    def outside(self, covariates: Array) -> Array:
        """For each value, whether it lies past all that were counted, to within a bin."""
        reach = np.where(self.counts > 0, _EDGES, 0).max(axis=2) * self.unit[:, None]
        reach[self.counts[:, :, -1] > 0] = np.inf
        offset = covariates - self.origin
        outside: Array = (-offset > reach[:, 0]) | (offset > reach[:, 1])
        return outside

    def quantiles(self, column: int, n_records: int, shares: list[float]) -> Array:
        """Of one covariate, to within a bin."""
        below, above = self.counts[column]
        counts = np.concatenate([below[::-1], [n_records - below.sum() - above.sum()], above])
        middles = _EDGES * 2 ** (-0.5 / _PER_DOUBLING) * self.unit[column]
        values = self.origin[column] + np.concatenate([-middles[::-1], [0], middles])
        places = np.maximum(counts, 0).cumsum().searchsorted(np.multiply(shares, n_records))
        quantiles: Array = values.take(places, mode="clip")
        return quantiles

    def stray_limits(self, most: int = 3) -> Array:
        """For each covariate, the distance past which its counted values are strays, or infinity.

        At most `most` values lie there. They are cut off from the others by a gap that the
        others' own tail would not leave, and each alone would move the estimate.
        """
        limits = np.full(len(self.origin), np.inf)
        for j in _have_heavy_tails(plain(self.counts), most).nonzero()[0]:
            counts = self.counts[j].sum(axis=0)
            nearer, farther = (
                (counts * _SQUARES).cumsum() - counts * _SQUARES,
                counts[::-1].cumsum(),
            )
            if (first := _first_past_gap(counts, farther[::-1] <= most, nearer)) is not None:
                limits[j] = _EDGES[first - 1] * self.unit[j]
        return limits

    def strays(self, rows: Rows) -> Array:
        """For each value of rows that are counted here, whether it is a stray."""
        limits = self.stray_limits(max(3, len(rows) // 50))
        if min(limits.tolist(), default=np.inf) == np.inf:
            return np.zeros(rows.covariates.shape, np.bool_)
        strays: Array = np.abs(rows.covariates - self.origin) >= limits
        return strays

    def _with_covariates(self, rows: Rows) -> "Spread":
        return Spread(self.origin, self.unit, self.counts + _counts(rows, self.origin, self.unit))

    def arrays(self) -> dict[str, Array]:
        return {
            "spread_scales": np.array([self.origin, self.unit]),
            "spread_counts": self.counts,
            "spread_tied": np.array([float(self.tied)]),
            **(self.follow_up.arrays() if self.follow_up else {}),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Spread | None":
        if "spread_counts" not in arrays:
            return None
        origin, unit = arrays["spread_scales"]
        tied, follow_up = bool(arrays["spread_tied"][0]), FollowUpTimes.from_arrays(arrays)
        return cls(origin, unit, arrays["spread_counts"], tied, follow_up)


def _counts(rows: Rows, origin: Array, unit: Array) -> Array:
    return _histogram(plain(rows.table), rows.layout.first_covariate, plain(origin), plain(unit))


@kernel
def _histogram(table: Array, first: int, origin: Array, unit: Array) -> Array:
    counts = np.zeros((len(origin), 2, _BINS))
    for i in range(len(table)):
        for j in range(len(origin)):
            offset = (table[i, first + j] - origin[j]) / unit[j]
            # The exponent of the fourth power counts quarters of a doubling, with no logarithm.
            quarters = int(np.float64(offset**4).view(np.int64) >> 52) - 1023
            place = min(max(quarters - _NEAREST * _PER_DOUBLING, 0), _BINS - 1)
            counts[j, int(offset > 0), place] += offset != 0
    return counts


@kernel
def _have_heavy_tails(counts: Array, most: int) -> Array:
    """For each covariate, whether one of its `most` farthest values would move the estimate."""
    heavy = np.zeros(len(counts), np.bool_)
    for j in range(len(counts)):
        farther, nearer = 0.0, 0.0
        for place in range(_BINS):
            farther += counts[j, 0, place] + counts[j, 1, place]
        for place in range(_BINS):
            count = counts[j, 0, place] + counts[j, 1, place]
            heavy[j] |= count > 0 and farther <= most and _LEVERAGE * nearer < _SQUARES[place]
            farther, nearer = farther - count, nearer + count * _SQUARES[place]
    return heavy


def _middle(values: Array) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _first_past_gap(counts: Array, is_rare: Array, nearer: Array) -> int | None:
    """The nearest bin of strays. The tail's heaviness is Hill's estimate, from below the gap."""
    filled, squares_before_gap = np.flatnonzero(counts).tolist(), None
    for last, first in pairwise(filled):
        others = counts[: last + 1].sum()
        if squares_before_gap is None and is_rare[first] and others >= _FEWEST_OTHERS:
            size = int(np.clip(others / 10, 5, _TAIL))
            tail = last - np.searchsorted(np.cumsum(counts[last::-1]), np.arange(size + 1) + 0.5)
            hill = np.log(_EDGES[tail[:-1]] / _EDGES[tail[-1]]).mean()
            if np.log(_EDGES[first] / _EDGES[last]) > max(np.log(_LEAST_GAP), _TAIL_SCALES * hill):
                squares_before_gap = nearer[first]
        if squares_before_gap is not None and _EDGES[first] ** 2 > _LEVERAGE * squares_before_gap:
            return int(first)
    return None
