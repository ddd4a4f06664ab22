"""The deaths that a life table expects of each record. See docs/net-survival.md.

A record has the weight w(t), the inverse of its population's survival, times any sampling weight.
By the time t it has w(t) - w(entry) expected deaths. In the score and in J these count as events of
negative weight, just as an entry counts as a censored record of negative weight.
"""

import math
from typing import NamedTuple

import numpy as np

from survstream.stats._net import Net
from survstream.stats._population_hazard import Hazards, since_birth
from survstream.stats.bandwidth import Widths
from survstream.stats.compiled import Array, inner, large_kernel, plain
from survstream.stats.coordinates import Frame
from survstream.stats.descent import dot
from survstream.stats.grid import trapezoid_scores
from survstream.stats.rows import Rows
from survstream.stats.solver import residuals
from survstream.stats.threads import sum_in_threads

_KNOTS_A_YEAR = 2  # the cumulative hazard is taken to be straight between them
_MOST_HAZARD = 30.0  # so that no square overflows
_WINDOW = 0.6**0.5  # the half-width of a uniform kernel with the variance of Epanechnikov's
_ON_PLANE = 1e-10  # so that rounding does not decide the side of a row that a plane rests on
_BLOCK = 256  # rows at a time, so that their terms stay in the cache
_CHUNK = 64 * _BLOCK  # for one thread


class ExpectedSums(NamedTuple):
    """Over the expected deaths, for each level."""

    scores: Array
    densities: Array
    variance: Array  # what the life table adds to S; see Cells
    above: Array  # z z' before any plane and then above each: without w, by sampling weight and^2


class ExpectedDeaths(NamedTuple):
    """Each record's follow-up, with times counted in knots."""

    hazard: Array  # the population's, summed up to each knot
    entry: Array
    exit: Array
    weight: Array  # the sampling weight
    at_entry: Array  # w then
    at_exit: Array
    y: Array  # the exit's centred log time
    knot: float  # the same of the first knot

    @classmethod
    def of(cls, rows: Rows, y: Array, weight: Array, frame: Frame, net: Net) -> "ExpectedDeaths":
        """For rows that are cut at the horizon. One that entered after it weighs nothing."""
        knots = net.years * _KNOTS_A_YEAR
        entry, exit = rows.entry * knots, rows.time * knots
        cases, weight = net.demography(rows), weight * (entry < exit)
        hazard, ends = _hazards(net.life_table.hazards, *cases, entry, exit)
        first_knot = -math.log(knots) - float(frame.origin[0])
        at_entry, at_exit = weight * ends
        return cls(hazard, entry, exit, weight, at_entry, at_exit, y, first_knot)

    def sums(
        self, x: Array, event: Array, beta: Array, steps: Array, widths: Widths
    ) -> ExpectedSums:
        """`x` may end in terms that the planes lack."""
        (levels, p), width, planes = beta.shape, len(x), (plain(beta), plain(steps), *widths[:2])

        def block(start: int) -> tuple[Array, ...]:
            under, paired, above, products = _terms(self, x, event, start, *planes)
            own = products[: p * (p + 1) // 2]
            by_weight = np.concatenate([own, own * self.weight[start : start + _BLOCK]])
            return under @ x[:, start : start + _BLOCK].T, paired @ products.T, above @ by_weight.T

        def chunk(first: int) -> tuple[Array, ...]:
            blocks = map(block, range(first, min(first + _CHUNK, len(event)), _BLOCK))
            return tuple(np.sum(parts, axis=0) for parts in zip(*blocks, strict=True))

        under, paired, above = sum_in_threads(chunk, range(0, len(event), _CHUNK))
        everyone = x @ (self.at_exit - self.at_entry)
        scores = trapezoid_scores(np.array([0 * under, under]), everyone, plain(steps))
        densities, variance = _unpacked(paired.reshape(2, levels, -1), width)
        above = _unpacked(above.reshape(levels + 1, 2, -1).swapaxes(0, 1), p)
        return ExpectedSums(scores, densities, np.diff(variance, axis=0, prepend=0), above)


def _unpacked(triangles: Array, size: int) -> Array:
    matrices, (j, m) = np.empty((*triangles.shape[:-1], size, size)), np.tril_indices(size)
    matrices[..., j, m] = matrices[..., m, j] = triangles
    return matrices


@inner
def _exp(x: float) -> float:
    """Within 0.0001% from -5 to 5. Unlike the library's, it is done for several rows at once."""
    u = min(max(x, -40.0), 40.0) / 256
    power = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u / 24)))
    for _ in range(8):
        power *= power
    return power


@inner
def _read_off(hazard: Array, entry: Array, exit: Array, times: Array) -> None:
    """Replace each row's time with its hazard, which stays as it is before entry and after exit."""
    for i in range(len(times)):
        time = min(max(times[i], entry[i]), exit[i])
        row, knot = np.uint64(i), np.uint32(time)
        before = hazard[row, knot]
        times[i] = before + (time - knot) * (hazard[row, knot + np.uint32(1)] - before)


@large_kernel
def _hazards(
    hazards: Hazards, age: Array, date: Array, group: Array, entry: Array, exit: Array
) -> tuple[Array, Array]:
    """At the knots, and their exponentials at entry and at exit."""
    hazard = np.zeros((len(age), int(exit.max()) + 2), np.float32)
    for i in range(len(age)):
        before = since_birth(hazards, age[i], date[i], group[i], 0.0)[0]
        for knot in range(int(entry[i]), int(exit[i]) + 2):
            then = since_birth(hazards, age[i], date[i], group[i], knot / _KNOTS_A_YEAR)
            hazard[i, knot] = min(then[0] - before, _MOST_HAZARD)
    ends = np.stack((entry, exit))
    for end in range(2):
        _read_off(hazard, entry, exit, ends[end])
        for i in range(len(age)):
            ends[end, i] = _exp(ends[end, i])
    return hazard, ends


@large_kernel
def sum_under(deaths: ExpectedDeaths, z: Array, b: Array, total: Array) -> float:
    """Put in `total` the sum of z over the expected deaths under a plane. Returns its change."""
    before, buffer = total.copy(), np.empty(_BLOCK)
    total[:] = 0.0
    for start in range(0, len(deaths.y), _BLOCK):
        block = slice(start, start + _BLOCK)
        weight, first = deaths.weight[block], deaths.at_entry[block]
        under = buffer[: len(weight)]
        under[:] = -deaths.knot
        for j in range(len(b)):
            term, coefficient = z[j, block], b[j]
            for i in range(len(under)):
                under[i] += term[i] * coefficient
        for i in range(len(under)):
            under[i] = _exp(under[i])
        _read_off(deaths.hazard[block], deaths.entry[block], deaths.exit[block], under)
        for i in range(len(under)):
            under[i] = weight[i] * _exp(under[i]) - first[i]
        for j in range(len(b)):
            total[j] += dot(under, z[j, block])
    return math.sqrt(((total - before) ** 2).sum())


@large_kernel
def _terms(
    deaths: ExpectedDeaths,
    x: Array,
    event: Array,
    start: int,
    beta: Array,
    steps: Array,
    bandwidth: Array,
    stretch: Array,
) -> tuple[Array, Array, Array, Array]:
    """For a block of rows, by level: the expected deaths under the plane; their density and then
    the gain in eta^2; those above it, without w. Last comes the lower triangle of x x'.
    """
    block, levels = slice(start, start + _BLOCK), len(beta)
    follow_up = deaths.hazard[block], deaths.entry[block], deaths.exit[block]
    y, v, died, stretch = deaths.y[block], deaths.weight[block], event[block], stretch[block]
    first, last, entry, n = deaths.at_entry[block], deaths.at_exit[block], follow_up[1], len(y)
    z = np.ascontiguousarray(x[:, block])
    under, paired, above = (
        np.empty((levels, n)),
        np.empty((2 * levels, n)),
        np.empty((levels + 1, n)),
    )
    residual, time, w, early, late = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    whole, w_before, was_at_risk = follow_up[2].copy(), first.copy(), 1.0 * (entry == 0)
    exposure, plain_exposure = np.zeros(n), np.zeros(n)
    _read_off(*follow_up, whole)
    w[:] = entry
    _read_off(*follow_up, w)
    above[0] = v * (whole - w)
    for k in range(levels):
        # 1. The expected deaths above the plane, and in a window around it.
        residuals(z, y, beta[k], residual)
        density, gain, half_step = paired[k], paired[levels + k], steps[k] / 2
        half = _WINDOW * bandwidth[k]
        for i in range(n):
            w[i] = time[i] = _exp(y[i] - residual[i] - deaths.knot)
            ratio = _exp(half * stretch[i])
            early[i], late[i] = time[i] / ratio, time[i] * ratio
        for times in (early, w, late):
            _read_off(*follow_up, times)
        for i in range(n):
            density[i] = v[i] * (_exp(late[i]) - _exp(early[i])) / (2 * half * stretch[i])
        for i in range(n):
            above[k + 1, i], w[i] = v[i] * (whole[i] - w[i]), v[i] * _exp(w[i])
        # 2. The square of eta, less that of the eta which the record would have without a table.
        for i in range(n):
            under[k, i], passed = w[i] - first[i], 1.0 if residual[i] <= _ON_PLANE else 0.0
            at_risk = 1 - passed if time[i] >= entry[i] else 0.0
            exposure[i] += half_step * (w_before[i] * was_at_risk[i] + w[i] * at_risk)
            plain_exposure[i] += half_step * v[i] * (was_at_risk[i] + at_risk)
            eta = died[i] * passed * last[i] - under[k, i] - exposure[i]
            gain[i] = eta**2 - (died[i] * passed * v[i] - plain_exposure[i]) ** 2
            w_before[i], was_at_risk[i] = w[i], at_risk
    products = np.empty((len(z) * (len(z) + 1) // 2, n))
    for j in range(len(z)):
        for m in range(j + 1):
            for i in range(n):
                products[j * (j + 1) // 2 + m, i] = z[j, i] * z[m, i]
    return under, paired, above, products
