"""The root of J beta - t + sum_i z_i eta_i(beta), as one convex problem for each level."""

from functools import cache
from typing import NamedTuple

import numpy as np

from survstream.stats.compiled import Array, inner, kernel
from survstream.stats.joint._expected_deaths import ExpectedDeaths, sum_under
from survstream.stats.solver import Partition, dot, move_plane, solve_level
from survstream.stats.tallies import Planes

_THINNING = 8  # a pilot fit takes one row in so many
_PILOT_ROWS = 2_000  # at least
_PILOT_LEVELS = 2  # those above start from the ones below them
_ENTRY_ROUNDS, _NET_ROUNDS = 8, 40
_SETTLED = 0.15  # standard errors of the score, by which the expected deaths may still change
_BASELINE = 4  # the levels over which a start is extrapolated


class Equations(NamedTuple):
    """The history's part of each level's equation, in whitened coordinates."""

    steps: Array  # delta_k
    curvature: Array  # J_kk, with the pull
    root: Array  # the inverse of its lower Cholesky factor
    onward: Array  # J_rk, which is the same for all r > k
    target: Array  # t_k
    pull: Array  # towards the level below, raised by the step in `height`
    height: Array  # the quantiles of a normal with the spread of log time


def solve_levels(
    equations: Equations,
    rows: Partition,
    entries: Partition | None,
    radius: float,
    cold: bool,
    deaths: ExpectedDeaths | None = None,
) -> tuple[Planes, int, int]:
    """The planes, the solver's steps, and the levels it gave up on.

    The history's own root is the place to start, unless the fit is `cold`: the rows outweigh it.
    """
    starts = np.empty((0, len(rows.z)))
    if cold and entries is None and len(rows.y) >= _THINNING * _PILOT_ROWS:
        radius *= _THINNING**0.5
        starts = _pilot(equations, rows, radius)
        radius *= _THINNING**0.5
    starters = rows.z @ rows.weight  # at risk at time 0
    if entries is None:
        entries = _nobody(len(rows.z))
    else:
        starters -= entries.z @ entries.weight
    if deaths is not None:
        starters -= rows.z @ (deaths.at_exit - deaths.at_entry)
    beta, on_plane, duals, iterations, failures = _sweep(
        equations, rows, entries, deaths, starters, starts, radius, cold
    )
    return Planes(beta, on_plane, duals), iterations, failures


def _pilot(equations: Equations, rows: Partition, radius: float) -> Array:
    z, y, event, weight = (
        np.ascontiguousarray(part[..., ::_THINNING])
        for part in (rows.z, rows.y, rows.event, rows.weight)
    )
    lowest = Equations(*(part[:_PILOT_LEVELS] for part in equations))
    thinned = Partition.above(z, y, event, _THINNING * weight)
    return solve_levels(lowest, thinned, None, radius, cold=True)[0].beta


def history_root(equations: Equations) -> Array:
    nobody, zero = _nobody(equations.target.shape[1]), equations.target[0] * 0
    return _sweep(equations, nobody, nobody, None, zero, equations.target[:0], 0.0, False)[0]


@cache
def _nobody(p: int) -> Partition:
    return Partition.above(np.empty((p, 0)), np.empty(0), np.empty(0), np.empty(0))


@inner
def _start(equations: Equations, k: int, g: Array, starts: Array, cold: bool, beta: Array) -> None:
    """Put a first guess in beta[k]: a pilot's, the lower levels' trend, or the history's root."""
    height, root = equations.height, equations.root[k]
    for j in range(len(g)):
        if k < len(starts):
            beta[k, j] = starts[k, j]
        elif cold and k >= _PILOT_LEVELS:
            r = max(k - 1 - _BASELINE, 0)
            onward = (height[k] - height[k - 1]) / max(height[k - 1] - height[r], 1e-3)
            beta[k, j] = beta[k - 1, j] + onward * (beta[k - 1, j] - beta[r, j])
        else:
            scaled = dot(root[j], g)
            for m in range(len(g)):
                beta[k, m] -= root[j, m] * scaled


@kernel
def _sweep(
    equations: Equations,
    rows: Partition,
    entries: Partition,
    deaths: ExpectedDeaths | None,
    starters: Array,
    starts: Array,
    radius: float,
    cold: bool,
) -> tuple[Array, Array, Array, int, int]:
    """Level k minimises b'J_kk b/2 + g'b + sum_i w_i (Delta_i + delta_k/2) (z_i'b - y_i)_+ .

    The risk set is the starters, and the entries under the plane, less the rows under it.
    Expected deaths under it leave the events and join the risk set.
    """
    steps, curvature, root, onward, target, pull, height = equations
    levels, p = target.shape
    beta, duals = np.zeros((levels, p)), np.zeros((levels, p))
    on_plane = np.full((levels, p), -1)
    anchor, history, g = np.zeros(p), np.empty(p), np.empty(p)
    carried = np.zeros(p)  # the sum of J_kr beta_r over r < k
    expected = np.zeros(p)  # the sum of w z times the hazard that each row has been at risk of
    entered, left = entries.under[0], rows.under[0]
    dead, dead_below = np.zeros(p), np.zeros(p)  # expected deaths under the plane and the last
    iterations, failures, hazard = 0, 0, 0.0
    for k in range(levels):
        # 1. The history's part of g, and the first half of this level's trapezoid.
        b, half = beta[k], steps[k] / 2
        anchor[0] += height[k] - height[max(k - 1, 0)]
        for j in range(p):
            history[j] = carried[j] - target[k, j] - dot(pull[k, j], anchor)
            expected[j] += half * (starters[j] + entered[j] + dead[j] - left[j])
            dead[j], dead_below[j] = 2 * dead[j] - dead_below[j], dead[j]  # a first guess
        hazard += steps[k]
        _start(equations, k, history, starts, cold, beta)
        # 2. Entries and expected deaths are not convex: hold them, solve, repeat until they stay.
        first_radius, converged = radius, True
        for attempt in range(_NET_ROUNDS if len(rows.y) else 0):
            for j in range(p):
                at_risk = starters[j] + entered[j] + dead[j]
                g[j] = history[j] - expected[j] - half * at_risk - dead[j]
            taken, converged, later_radius = solve_level(
                rows, half, curvature[k], root[k], g, b, first_radius, on_plane[k]
            )
            iterations += taken
            radius = radius if attempt else later_radius
            before = dot(entered, entered)
            if len(entries.y):
                move_plane(entries, b, 0.0)
            change = sum_under(deaths, rows.z, b, dead) if deaths is not None else 0.0
            have_stayed = dot(entered, entered) == before or attempt + 1 >= _ENTRY_ROUNDS
            if have_stayed and change <= _SETTLED * np.sqrt(hazard * len(rows.y)):
                break
        failures += not converged
        # 3. What the levels above need.
        for j in range(p):
            expected[j] += half * (starters[j] + entered[j] + dead[j] - left[j])
            carried[j] += dot(onward[k, j], b)
            anchor[j] = b[j]
            if on_plane[k, j] >= 0:
                duals[k, j] = rows.a[on_plane[k, j]]
    return beta, on_plane, duals, iterations, failures
