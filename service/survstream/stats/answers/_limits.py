"""Limits that hold beside a pause or a plateau in survival. See docs/method.md.

A standard error comes from the quantile curve's local slope, which misleads where the curve jumps.
So each limit is also read off the curve itself, at the level plus or minus that level's own error,
as Brookmeyer and Crowley do for a median. That reading is used where it is clearly the wider.
"""

from typing import NamedTuple

import numpy as np

from survstream.stats.answers.inference import Z_95
from survstream.stats.compiled import Array, inner, kernel, large_kernel, plain
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.descent import dot
from survstream.stats.factors import identity, solve_each
from survstream.stats.grid import Grid, once_per_grid
from survstream.stats.levels import STEP

_CLEARLY_WIDER = 1.5  # a smooth curve's own noise seldom gives as much
_RUNS_AWAY = 3.0  # times the usual limit
_UNEVEN = 2.5  # the ratio of the steepest to the flattest of four neighbouring steps
_UNBOUNDED = 20.0  # in log time: so long a step between levels leaves all the data behind
_FEW_BELOW, _AMPLE_BELOW = 1.5, 30  # events below a quantile


class Margins(NamedTuple):
    """Of one profile, at each level."""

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


def level_variances(taus: Array, leaving: Array) -> Array:
    """Greenwood's variance of the share at each level, as a matrix for any whitened profile.

    `leaving` is the sum of z z' over the records that each plane is the first to pass, less those
    that enter there, and last over those that none passes.
    """
    (staying, greenwood), one = _greenwood_weights(taus), identity(leaving.shape[-1])
    at_risk = (staying @ leaving.reshape(len(leaving), -1)).reshape(-1, *one.shape)
    inverses = solve_each(at_risk + one, one)
    variances: Array = greenwood @ inverses.reshape(len(taus), -1)
    return variances.reshape(inverses.shape)


@once_per_grid
def _greenwood_weights(taus: Array) -> tuple[Array, Array]:
    """Who is at risk in each level's step, and that step's part in each level's variance."""
    levels = len(taus)
    staying = np.tri(levels + 1, levels).T - np.eye(levels, levels + 1) / 2
    return staying, (1 - taus[:, None]) ** 2 * np.tri(levels) * Grid.of(taus).steps


def profile_margins(taus: Array, curve: Array, se: Array, errors: Array) -> Margins:
    """For one profile's whole quantile curve. `se` is NaN where it is not identified."""
    found = np.empty((4, len(taus)))
    _read_curve(plain(taus), Grid.of(taus).probit, curve.copy(), plain(se), errors, found)
    return Margins(found[0] * found[3], found[1] * found[3], found[2] > 0)


def term_margins(
    taus: Array, beta: Array, covariance: Array, known: Array, profiles: Profiles, variances: Array
) -> tuple[Array, Array]:
    """The margins below and above, in one array, and where each term runs away.

    Nothing is blanked in `beta` or `covariance`.
    """
    fit = plain(beta), plain(covariance), plain(known), plain(variances)
    return _term_margins(plain(taus), Grid.of(taus).probit, *fit, *profiles)


@kernel
def deviations_of(profile: Array, variances: Array) -> Array:
    """The standard deviation that each level's variance matrix gives a profile."""
    deviations = np.empty(len(variances))
    for k in range(len(variances)):
        total = 0.0
        for j in range(len(profile)):
            total += profile[j] * dot(variances[k, j], profile)
        deviations[k] = np.sqrt(abs(total))
    return deviations


@inner
def _sort(curve: Array) -> None:
    """By insertion, since it is nearly in order.

    Where there is no quantile the root may run off either way, so such a fall counts as a rise.
    Sorted as it is, it would displace all the sound levels.
    """
    last, lift = curve[0], 0.0
    for k in range(1, len(curve)):
        lift += 2 * (last - curve[k]) if last - curve[k] > _UNBOUNDED else 0.0
        last, place = curve[k], k
        while place and curve[place - 1] > last + lift:
            curve[place] = curve[place - 1]
            place -= 1
        curve[place] = last + lift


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


@large_kernel
def _read_curve(
    taus: Array, probit: Array, curve: Array, se: Array, errors: Array, found: Array
) -> None:
    """Sorts the curve, and fills the rows of `found`.

    They are the margins below and above, 1 from where the curve runs away, and a factor for the
    margins: with few events below a quantile, its standard error is itself uncertain.
    """
    _sort(curve)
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
        scarcity = errors[k] * errors[k] / (taus[k] * taus[k]) - 1 / _AMPLE_BELOW
        found[3, k] = 1 + _FEW_BELOW * min(max(scarcity, 0.0), 1.0)


@kernel
def _term_margins(
    taus: Array,
    probit: Array,
    beta: Array,
    covariance: Array,
    known: Array,
    variances: Array,
    z: Array,
    whitened: Array,
    slopes: Array,
) -> tuple[Array, Array]:
    """A term is the difference between two profiles, and their wider limits add as squares."""
    levels, p = beta.shape
    margins, runs_away = np.zeros((2, levels, p)), np.zeros((levels, p), np.bool_)
    curve, found = np.empty(levels), np.empty((2, 4, levels))
    for j in range(p):
        for end in range(2):
            se, errors = (
                deviations_of(z[end, j], covariance),
                deviations_of(whitened[end, j], variances),
            )
            for k in range(levels):
                curve[k], se[k] = dot(beta[k], z[end, j]), se[k] if known[k, j] else np.nan
            _read_curve(taus, probit, curve, se, errors, found[end])
            for k in range(levels):
                for side in range(2):  # the low profile's upper limit is the term's lower one
                    margin, usual = found[end, side if end else 1 - side, k], Z_95 * se[k]
                    # A term that outlasts its profile's plateau is told by the other groups.
                    if margin > usual and not (j and margin > _UNBOUNDED):
                        excess = margin * margin - usual * usual
                        margins[side, k, j] += excess * slopes[end, j] * slopes[end, j]
        for k in range(levels):
            runs_away[k, j] = found[0, 2, k] + found[1, 2, k] > 0
            for side in range(2):
                square = margins[side, k, j] + Z_95 * Z_95 * abs(covariance[k, j, j])
                margins[side, k, j] = np.sqrt(square) * max(found[0, 3, k], found[1, 3, k])
    return margins, runs_away
