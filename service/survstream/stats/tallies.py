"""The sums that a batch leaves behind, given the fitted planes."""

from functools import cache
from typing import NamedTuple

import numpy as np

from survstream.stats.bandwidth import Widths
from survstream.stats.compiled import Array, inner, kernel, plain
from survstream.stats.grid import trapezoid_scores
from survstream.stats.grid import trapezoid_steps as trapezoid_steps
from survstream.stats.solver import BLOCK, dot, screen
from survstream.stats.threads import sum_in_threads

_CHUNK = 16 * BLOCK  # rows for one thread at a time


class Planes(NamedTuple):
    """A fitted plane for each level, with the rows that lie on it and their dual values."""

    beta: Array
    on_plane: Array
    duals: Array

    @classmethod
    def touching_nothing(cls, beta: Array) -> "Planes":
        return cls(beta, np.full(beta.shape, -1), np.zeros(beta.shape))


class Tally(NamedTuple):
    """Sums over records. Where the first index is the event flag, the second is the level."""

    scores: Array  # z eta_k
    blurred_scores: Array  # the same, with a_ik a ramp through the plane instead of a step
    densities: Array  # z z' K_h(y - z'beta_k)
    crossings: Array  # z z' of records that plane k is the first to pass; last, those none passes


def tally(
    z: Array,
    y: Array,
    event: Array,
    planes: Planes,
    steps: Array,
    widths: Widths,
    weight: Array | None = None,
    passing: Array | None = None,
) -> Tally:
    """`z` may end in terms that the planes lack. `passing` receives each row's crossing level."""
    w = np.ones(len(y)) if weight is None else weight
    out = np.empty(len(y), np.int64) if passing is None else passing

    def chunk(start: int) -> tuple[Array, ...]:
        return _tally(z, y, event, w, start, min(start + _CHUNK, len(y)), *planes, *widths, out)

    everyone, under, densities, crossings = sum_in_threads(chunk, range(0, len(y) or 1, _CHUNK))
    rule = everyone, plain(steps)
    scores, blurred_scores = trapezoid_scores(under[0], *rule), trapezoid_scores(under[1], *rule)
    return Tally(scores, blurred_scores, densities, crossings)


@inner
def _add_outer(totals: Array, kind: int, k: int, z: Array, weight: float) -> None:
    """To the lower triangle only."""
    for j in range(len(z)):
        scaled = weight * z[j]
        for m in range(j + 1):
            totals[kind, k, j, m] += scaled * z[m]


@inner
def _mirror(totals: Array) -> None:
    for kind in range(len(totals)):
        for k in range(totals.shape[1]):
            for j in range(totals.shape[2]):
                for m in range(j):
                    totals[kind, k, m, j] = totals[kind, k, j, m]


@inner
def _accumulate(under: Array) -> None:
    for kind in range(2):
        for j in range(under.shape[3]):
            total = 0.0
            for k in range(under.shape[2]):
                total += under[0, kind, k, j]
                under[0, kind, k, j] = total
                under[1, kind, k, j] += total


@kernel
def _tally(
    z: Array,
    y: Array,
    event: Array,
    weight: Array,
    first: int,
    last: int,
    beta: Array,
    on_plane: Array,
    duals: Array,
    bandwidth: Array,
    stretch: Array,
    blur: Array,
    blur_factor: Array,
    passing: Array,
) -> tuple[Array, Array, Array, Array]:
    """The sums of w z, of w z a_k and of w z ramp_k, the densities and the crossings.

    A row adds to a level only if it is in the kernel's window or has just changed side.
    """
    levels, p = len(beta), len(z)
    under = np.zeros((2, 2, levels, p))  # first those of a_k - a_k-1, and of ramp_k - a_k
    densities, crossings = np.zeros((2, levels, p, p)), np.zeros((2, levels + 1, p, p))
    residual, a, z_i = np.empty(BLOCK), np.empty(BLOCK), np.empty(p)
    for start in range(first, last, BLOCK):
        a_before, passed = np.zeros(BLOCK), np.zeros(BLOCK)  # a_i,k-1, and the largest a_ir so far
        for k in range(levels):
            # 1. The rows that matter, and their a_ik.
            picked = screen(z, y, start, beta[k], bandwidth[k], stretch, a_before, residual)
            for i in picked:
                a[i] = 1.0 if residual[i] <= 0 else 0.0
            for place in range(on_plane.shape[1]):
                if start <= on_plane[k, place] < start + BLOCK:
                    a[on_plane[k, place] - start] = duals[k, place]
            for i in picked:
                # 2. Their part in the scores. The ramp is never wider than the window.
                kind, h = int(event[start + i]), bandwidth[k] * stretch[start + i]
                reach = min(blur[k] * blur_factor[start + i], h)
                ramp = min(max(0.5 - 0.5 * residual[i] / reach, 0.0), 1.0)
                w = weight[start + i]
                change, softening, a_before[i] = w * (a[i] - a_before[i]), w * (ramp - a[i]), a[i]
                for j in range(p):
                    z_i[j] = z[j, start + i]
                    under[0, kind, k, j] += change * z_i[j]
                    under[1, kind, k, j] += softening * z_i[j]
                # 3. In J, through Epanechnikov's kernel, and in S, when first passed.
                u = residual[i] / h
                if abs(u) < 1:
                    _add_outer(densities, kind, k, z_i, w * 0.75 * (1 - u * u) / h)
                if a[i] > passed[i]:
                    _add_outer(crossings, kind, k, z_i, w * (a[i] - passed[i]))
                    if passed[i] < 0.5:
                        passing[start + i] = k
                    passed[i] = a[i]
        for i in range(min(BLOCK, last - start)):
            if passed[i] < 1:
                for j in range(p):
                    z_i[j] = z[j, start + i]
                left = weight[start + i] * (1 - passed[i])
                _add_outer(crossings, int(event[start + i]), levels, z_i, left)
            if passed[i] < 0.5:
                passing[start + i] = levels
    _accumulate(under)
    _mirror(densities)
    _mirror(crossings)
    everyone = np.empty(p)  # not by BLAS, whose idle threads would spin beside the next rows'
    for j in range(p):
        everyone[j] = dot(z[j, first:last], weight[first:last])
    return everyone, under, densities, crossings


@kernel
def outer_sums(z: Array, weight: Array, cell: Array, count: int) -> Array:
    """The sum of w z z' in each of `count` cells."""
    totals, z_i = np.zeros((1, count, len(z), len(z))), np.empty(len(z))
    for i in range(len(weight)):
        for j in range(len(z)):
            z_i[j] = z[j, i]
        _add_outer(totals, 0, cell[i], z_i, weight[i])
    _mirror(totals)
    sums: Array = totals[0]
    return sums


def events_above(crossings: Array) -> Array:
    """The sum of z z' over all events, then over the events above each plane."""
    levels = crossings.shape[1]
    above: Array = from_each_on(levels) @ crossings[1].reshape(levels, -1)
    return above.reshape(crossings.shape[1:])


@cache
def from_each_on(levels: int) -> Array:
    """The matrix that sums from each level on. It is shared, so never change it."""
    return np.triu(np.ones((levels, levels)))
