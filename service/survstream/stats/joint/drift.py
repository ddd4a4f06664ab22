"""A running test that new records follow the model fitted so far.

Scores are martingales in tau, so their increments over two ranges of levels are uncorrelated and
have mean zero whatever the covariate mix. Each is pooled over the latest records.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np
from scipy.special import chdtrc

from survstream.stats.answers.fit import Drift
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis
from survstream.stats.factors import identity, inverse_roots, solve_each
from survstream.stats.joint.cells import Cells
from survstream.stats.tallies import Tally

ALARM_LEVEL = 5e-5
_BLOCK_RECORDS = 500
_WINDOW_RECORDS = 2_500
_SLOTS = _WINDOW_RECORDS // _BLOCK_RECORDS + 1
_RANGES = 2
_UNSEEN = 1e-3  # a direction with less variance is left out of the test


@dataclass(frozen=True)
class Evidence:
    """A batch's score in each range of levels, and its variance."""

    n_records: int
    score: Array
    variance: Array


def gather_evidence(
    n_records: int,
    tallied: Tally,
    all_crossings: Array,
    steps: Array,
    basis: Basis,
    meat: tuple[Array, Array, Cells] | None = None,
    levels: int | None = None,
) -> Evidence | None:
    """The evidence in records whose scores were taken at an estimate that includes them.

    With weights or delayed entry, `meat` is their own and everyone's, with its cells. Only so many
    `levels` are tested, if not all.
    """
    scores, crossings = tallied.scores, tallied.crossings
    counts = list(accumulate(all_crossings[1, :, 0, 0].tolist()))
    fewest = max(20, 0.1 * counts[-1])
    top = len([count for count in counts[:-1][:levels] if counts[-1] - count >= fewest])
    if not top:
        return None
    # The first level is skipped: the trapezoid rule leaves it a score in a group with no events.
    first = 1 if top > 2 else 0
    edges = [first, (first + top) // 2, top]
    score = _rises(len(steps), *edges) @ scores
    if meat is None:
        weights = _variation_weights(steps.tobytes(), *edges)
    else:
        crossings, all_crossings, cells = meat
        weights = _sandwich_weights(cells, edges)
    own = _variation(crossings, weights)
    total = basis.whiten(_variation(all_crossings, weights)) + 1e-6 * identity(basis.rank)
    mixed = basis.matrix.T @ own
    # The fit has absorbed part of the score; a little is kept so that the variance has full rank.
    return Evidence(n_records, score, own - 0.98 * mixed.mT @ solve_each(total, mixed))


@lru_cache(maxsize=64)
def _rises(levels: int, *edges: int) -> Array:
    """The matrix that takes the scores to their rise over each range."""
    return np.diff(np.eye(levels + 1, levels, -1)[list(edges)], axis=0)


@lru_cache(maxsize=64)
def _variation_weights(packed_steps: bytes, *edges: int) -> Array:
    """One part observed to two parts expected events: this keeps the tails right for rare ones."""
    steps = np.frombuffer(packed_steps)
    levels = np.arange(len(steps) + 1)
    hazard = np.concatenate([[0.0], np.cumsum(steps)])
    at_crossing = np.append(hazard[:-1] + steps / 2, np.inf)
    low, high = np.array(edges[:-1])[:, None], np.array(edges[1:])[:, None]
    expected = np.clip(at_crossing, hazard[low], hazard[high]) - hazard[low]
    observed = (low <= levels) & (levels < high)
    weights: Array = np.concatenate([2 * expected, 2 * expected + observed], axis=1) / 3
    return weights


def _sandwich_weights(cells: Cells, edges: list[int]) -> Array:
    """Weights may depend on the outcome, so the scores' own squares serve as their variance.

    A share of the expected events is added, which keeps the tails right for rare ones.
    """
    eta, expected = (
        np.diff(np.pad(part, ((0, 0), (1, 0)))[:, edges]).T
        for part in (cells.eta, cells.exposure.cumsum(axis=1))
    )
    weights: Array = eta**2 + expected / 5
    return weights


def _variation(crossings: Array, weights: Array) -> Array:
    p = crossings.shape[-1]
    variation: Array = (weights @ crossings.reshape(-1, p * p)).reshape(_RANGES, p, p)
    return variation


@dataclass(frozen=True)
class Monitor:
    """Evidence in blocks of records, newest first. Slot 0 is the block being filled."""

    counts: Array
    scores: Array
    variances: Array
    latest: Drift | None = None

    @classmethod
    def empty(cls, p: int) -> "Monitor":
        return cls(
            np.zeros(_SLOTS), np.zeros((_SLOTS, _RANGES, p)), np.zeros((_SLOTS, _RANGES, p, p))
        )

    def observe(self, evidence: Evidence, basis: Basis) -> "Monitor":
        counts, scores, variances = self.counts.copy(), self.scores.copy(), self.variances.copy()
        counts[0] += evidence.n_records
        scores[0] += evidence.score
        variances[0] += evidence.variance
        filled = Monitor(counts, scores, variances, self.latest)
        if counts[0] < _BLOCK_RECORDS:
            return filled
        latest = filled._test(basis)
        for part in (counts, scores, variances):
            part[1:], part[0] = part[:-1], 0
        return Monitor(counts, scores, variances, latest)

    def _test(self, basis: Basis) -> Drift:
        records = list(accumulate(self.counts.tolist()))
        blocks = min(bisect_left(records, _WINDOW_RECORDS) + 1, _SLOTS)
        score = (self.scores[:blocks].sum(axis=0) @ basis.matrix)[:, :, None]
        variance = basis.whiten(self.variances[:blocks].sum(axis=0))
        if inverse_roots(variance - _UNSEEN * identity(basis.rank))[1]:
            standardised = (inverse_roots(variance)[0] @ score).ravel()
        else:
            values, vectors = np.linalg.eigh(variance)
            seen = values > _UNSEEN
            standardised = (vectors.mT @ score)[..., 0][seen] / np.sqrt(values[seen])
        p_value = float(chdtrc(max(len(standardised), 1), standardised.dot(standardised)))
        was_on, alarms = (self.latest.alarm, self.latest.alarms) if self.latest else (False, 0)
        alarm = p_value < ALARM_LEVEL
        return Drift(p_value, int(records[blocks - 1]), alarm, alarms + (alarm > was_on))

    def arrays(self) -> dict[str, Array]:
        last = self.latest
        latest = [last.p_value, last.n_records, last.alarm, last.alarms] if last else []
        return {
            "drift_counts": self.counts,
            "drift_scores": self.scores,
            "drift_variances": self.variances,
            "drift_latest": np.array(latest, dtype=np.float64),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Monitor":
        last = arrays["drift_latest"].tolist()
        latest = Drift(last[0], int(last[1]), bool(last[2]), int(last[3])) if last else None
        return cls(
            arrays["drift_counts"], arrays["drift_scores"], arrays["drift_variances"], latest
        )
