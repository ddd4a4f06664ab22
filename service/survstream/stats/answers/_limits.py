"""Limits that hold beside a pause or a plateau in survival. See docs/method.md.

A standard error comes from the quantile curve's local slope, which misleads where the curve jumps.
So each limit is also read off the curve itself, at the level plus or minus that level's own error,
as Brookmeyer and Crowley do for a median. That reading is used where it is clearly the wider.
"""

from typing import NamedTuple

import numpy as np

from survstream.stats.answers.inference import Z_95
from survstream.stats.compiled import Array, inner, kernel, plain
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.factors import identity, solve_each
from survstream.stats.grid import Grid
from survstream.stats.levels import STEP

_CLEARLY_WIDER = 1.5  # a smooth curve's own noise seldom gives as much
_RUNS_AWAY = 3.0  # times the usual limit
_UNEVEN = 2.5  # the ratio of the steepest to the flattest of four neighbouring steps
_UNBOUNDED = 20.0  # in log time: so long a step between levels leaves all the data behind
_FEW_BELOW, _AMPLE_BELOW = 1.5, 30  # events below a quantile


class Margins(NamedTuple):
    """Each has a row for each level, and a column for each term or profile."""

    below: Array  # from the estimate to its lower limit
    above: Array
    runs_away: Array  # the curve may have no such quantile, as past a plateau


class Profiles(NamedTuple):
    """For each term, a low and a high profile.

    They differ by 1 in a 0/1 term, and by two SD in a number. Other 0/1 terms are 0, and other
    numbers at their mean. The intercept is one profile.
    """

    z: Array  # (low or high, terms, terms)
    whitened: Array
    slopes: Array  # each one's weight in its term, without its sign

    @classmethod
    def of(cls, frame: Frame, gram: Array, basis: Basis) -> "Profiles":
        (count, *totals), p = gram[0].tolist(), len(gram)
        z, slopes = np.zeros((2, p, p)), np.zeros((2, p))
        z[..., 0], slopes[1, 0] = 1.0, 1.0
        for j, total in enumerate(totals, start=1):
            mean = frame.origin.item(j) + total / count
            variance = abs(gram.item(j, j) / count - (total / count) ** 2)
            low, high = 0.0, 1.0
            if j not in basis.aliased and abs(variance - mean * (1 - mean)) >= 1e-6:
                low, high, z[:, 1:, j] = mean - variance**0.5, mean + variance**0.5, mean
            z[0, j, j], z[1, j, j] = low, high
            slopes[:, j] = 1 / max(high - low, 1e-100)
        return cls(z, z @ (frame.uncentre() @ basis.matrix), slopes)


def level_variances(taus: Array, at_risk: Array) -> Array:
    """Greenwood's variance of the share at each level, as a matrix for any whitened profile.

    `at_risk` is the sum of z z' over the records at risk in each level's step.
    """
    one = identity(at_risk.shape[-1])
    hazards = (Grid.of(taus).steps[:, None, None] * solve_each(at_risk + one, one)).cumsum(axis=0)
    variances: Array = (1 - taus[:, None, None]) ** 2 * hazards
    return variances


def deviations_of(profiles: Array, variances: Array) -> Array:
    """The standard deviation that each level's variance matrix gives each profile."""
    outer = profiles[..., None] * profiles[..., None, :]
    flat = outer.reshape(*profiles.shape[:-1], -1) @ variances.reshape(len(variances), -1).T
    deviations: Array = np.sqrt(abs(flat))
    return deviations


def profile_margins(taus: Array, curve: Array, se: Array, errors: Array) -> Margins:
    """For one profile's whole quantile curve. `se` is NaN where it is not identified."""
    found = np.empty((3, len(taus)))
    _read_curve(plain(taus), Grid.of(taus).probit, _rising(curve), plain(se), errors, found)
    below, above = found[:2] * _allowance(taus, errors)
    return Margins(below, above, found[2] > 0)


def term_margins(
    taus: Array, beta: Array, covariance: Array, known: Array, profiles: Profiles, variances: Array
) -> Margins:
    """A term is the difference between two profiles, and their wider limits add as squares.

    Nothing is blanked in `beta` or `covariance`.
    """
    curves = _rising(profiles.z @ beta.T)
    se, own = deviations_of(profiles.z, covariance), deviations_of(profiles.whitened, variances)
    se[:, ~known.T] = np.nan
    squares = np.empty((2, *beta.shape))
    squares[:] = Z_95**2 * abs(covariance.diagonal(0, 1, 2))
    grid = plain(taus), Grid.of(taus).probit
    runs_away = _add_excess(*grid, curves, se, own, profiles.slopes, squares)
    below, above = np.sqrt(squares) * _allowance(taus, np.maximum(own[0], own[1])).T
    return Margins(below, above, runs_away)


def _rising(curves: Array) -> Array:
    """Quantile curves, sorted. Where one has no quantile, the root may run off either way.

    So such a fall counts as a rise. Sorted as it is, it would displace all the sound levels.
    """
    steps = curves[..., 1:] - curves[..., :-1]
    if np.count_nonzero(falls := steps < -_UNBOUNDED):
        curves = curves.copy()
        curves[..., 1:] -= 2 * np.where(falls, steps, 0).cumsum(axis=-1)
    return np.sort(curves)


def _allowance(taus: Array, errors: Array) -> Array:
    """With few events below a quantile, its standard error is itself uncertain."""
    scarcity = np.maximum((errors / taus) ** 2 - 1 / _AMPLE_BELOW, 0)
    factor: Array = 1 + _FEW_BELOW * np.minimum(scarcity, 1)
    return factor


@inner
def _height(taus: Array, curve: Array, level: float, near: int) -> float:
    while near > 0 and taus[near] > level:
        near -= 1
    while near < len(taus) - 1 and taus[near + 1] <= level:
        near += 1
    if near == len(taus) - 1 or level < taus[0]:
        return float(curve[near])
    way = (level - taus[near]) / (taus[near + 1] - taus[near])
    return float(curve[near] + way * (curve[near + 1] - curve[near]))


@kernel
def _read_curve(
    taus: Array, probit: Array, curve: Array, se: Array, errors: Array, found: Array
) -> None:
    """`found` receives the margins below and above, and 1 from where the curve runs away."""
    top, has_run_away = 0.0, False
    for k in range(len(taus)):
        top = taus[k] if se[k] >= 0 else top
    for k in range(len(taus)):
        steepest, flattest = 0.0, np.inf
        for r in range(max(k - 2, 0), min(k + 2, len(taus) - 1)):
            slope = (curve[r + 1] - curve[r]) / (probit[r + 1] - probit[r])
            steepest, flattest = max(steepest, slope), min(flattest, slope)
        # A jump may lie anywhere within a step, and the last levels are the luckily low ones.
        error, usual = Z_95 * errors[k], Z_95 * se[k]
        is_last = top < taus[-1] and taus[k] + error > top
        error = max(error, STEP) if steepest > _UNEVEN * flattest else error
        below = curve[k] - _height(taus, curve, taus[k] - error, k)
        above = _height(taus, curve, taus[k] + error + STEP * is_last, k) - curve[k]
        has_run_away |= is_last and above > _RUNS_AWAY * usual
        found[0, k] = below if below > _CLEARLY_WIDER * usual else usual
        found[1, k] = above if above > _CLEARLY_WIDER * usual else usual
        found[2, k] = has_run_away


@kernel
def _add_excess(
    taus: Array,
    probit: Array,
    curves: Array,
    se: Array,
    errors: Array,
    slopes: Array,
    squares: Array,
) -> Array:
    """Adds to each term's squared margins what its profiles' have over their usual ones."""
    found, runs_away = np.empty((3, len(taus))), np.zeros(squares[0].shape, np.bool_)
    for end in range(2):
        for j in range(slopes.shape[1]):
            _read_curve(taus, probit, curves[end, j], se[end, j], errors[end, j], found)
            for k in range(len(taus)):
                runs_away[k, j] |= found[2, k] > 0
                for side in range(2):  # the low profile's upper limit is the term's lower one
                    margin, usual = found[side if end else 1 - side, k], Z_95 * se[end, j, k]
                    # A term that outlasts its profile's plateau is told by the other groups.
                    if margin > usual and not (j and margin > _UNBOUNDED):
                        excess = margin * margin - usual * usual
                        squares[side, k, j] += excess * slopes[end, j] ** 2
    return runs_away
