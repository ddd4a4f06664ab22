"""What follows from one term's covariance across levels: a band, an average and two tests."""

import math
from dataclasses import dataclass

import numpy as np

from survstream.errors import InputError
from survstream.stats.answers.maxima import DRAWS, simulate_maxima
from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.grid import once_per_grid

Z_95 = 1.959963984540054
_LARGEST_LOG = 700.0
_QUANTILE = int(0.95 * DRAWS)


@dataclass(frozen=True)
class Effect:
    """One term, summed up over a range of levels.

    Attributes
    ----------
    tau_from, tau_to : float
        The first and the last level of the range at which the term is identified.
    average, se : float
        The mean coefficient over those levels, and its standard error.
    time_ratio : float
        ``exp(average)``: the factor by which one unit of the term multiplies survival time.
    p_no_effect : float
        For the hypothesis that the coefficient is zero at every level.
    p_constant : float or None
        For the hypothesis that it is the same at every level. It is None with a single level.
    band_multiplier : float
        The simultaneous band reaches at least this many standard errors either way.
    """

    tau_from: float
    tau_to: float
    average: float
    se: float
    time_ratio: float
    p_no_effect: float
    p_constant: float | None
    band_multiplier: float


def exponentiate(log_values: Array | float) -> Array:
    """exp, kept finite: an intercept far from the data can be in the hundreds."""
    values: Array = np.exp(np.minimum(log_values, _LARGEST_LOG))
    return values


def select_levels(taus: Array, tau_range: tuple[float, float] | None) -> Array:
    """By default the levels from 0.1 up, or from a fifth of the last level if that is lower."""
    low, high = tau_range or (min(0.1, taus[-1] / 5), taus[-1])
    chosen: Array = (taus >= low - 1e-9) & (taus <= high + 1e-9)
    if not chosen.any():
        raise InputError(f"no level of the grid lies in the range from {low:g} to {high:g}")
    return chosen


def summarise(taus: Array, beta: Array, covariance: Array, smoothing: Array | None) -> Effect:
    return _summarise_alike(taus, beta[None], covariance[None], smoothing)[0]


def summarise_terms(
    taus: Array, beta: Array, covariances: Array, smoothing: Array | None, usable: Array
) -> dict[int, Effect]:
    """For each term, over the levels that `usable` marks for it, if there are any."""
    alike: dict[bytes, list[int]] = {}
    for j, levels in enumerate(usable.T):
        alike.setdefault(levels.tobytes(), []).append(j)
    effects: dict[int, Effect] = {}
    for terms in alike.values():
        if len(k := usable[:, terms[0]].nonzero()[0]):
            blocks = covariances.take(terms, 0).take(k, 1).take(k, 2)
            blur = None if smoothing is None else smoothing.take(k, 0).take(k, 1)
            found = _summarise_alike(taus[k], beta.take(k, 0).T.take(terms, 0), blocks, blur)
            effects.update(zip(terms, found, strict=True))
    return dict(sorted(effects.items()))


def _summarise_alike(
    taus: Array, betas: Array, covariances: Array, smoothing: Array | None
) -> list[Effect]:
    """Terms that share their levels are taken together, a row for each."""
    se, of_curves = np.sqrt(covariances.diagonal(0, 1, 2)), covariances
    if smoothing is not None:
        of_curves = _smoothed(plain(taus), plain(covariances), plain(smoothing))
    beyond, multipliers = _read_maxima(simulate_maxima(of_curves, se), plain(betas / se)).tolist()
    contrasts, (low, high) = _contrasts(taus), (taus.item(0), taus.item(-1))
    means, spreads = (
        (betas @ contrasts.T).tolist(),
        (contrasts @ covariances @ contrasts.T).tolist(),
    )
    return [
        Effect(
            tau_from=low,
            tau_to=high,
            average=mean[0],
            se=max(spread[0][0], 0.0) ** 0.5,
            time_ratio=math.exp(min(mean[0], _LARGEST_LOG)),
            p_no_effect=(count + 1) / (DRAWS + 1),
            p_constant=_constancy(mean[1:], [row[1:] for row in spread[1:]]),
            band_multiplier=max(multiplier, Z_95),
        )
        for mean, spread, count, multiplier in zip(means, spreads, beyond, multipliers, strict=True)
    ]


@kernel
def _read_maxima(maxima: Array, curves: Array) -> Array:
    """For each curve, how many draws reach its own peak, and the draws' 95th percentile."""
    found, percentile = np.empty((2, len(curves))), np.zeros(1, np.float32)
    # Floats that are not negative are in the order of their bits, so those are set one by one.
    bits, draws = percentile.view(np.int32), maxima.view(np.int32)
    for j in range(len(curves)):
        peak, beyond, bits[0] = np.float32(0), 0, 0
        for k in range(curves.shape[1]):
            peak = max(peak, np.float32(abs(curves[j, k])))
        for i in range(DRAWS):
            beyond += maxima[j, i] >= peak
        for bit in range(30, -1, -1):
            trial, below = np.int32(bits[0] | 1 << bit), np.int32(0)
            for i in range(DRAWS):
                below = np.int32(below + (draws[j, i] < trial))
            bits[0] = trial if below <= _QUANTILE else bits[0]
        found[0, j], found[1, j] = beyond, percentile[0]
    return found


@once_per_grid
def _contrasts(taus: Array) -> Array:
    """The average over the range, then the differences between the averages of its thirds."""
    spacing = np.gradient(taus) if len(taus) > 1 else np.ones(1)
    parts = np.array_split(np.eye(len(taus)), min(3, len(taus)))
    differences = np.diff([part.mean(axis=0) for part in parts], axis=0)
    return np.vstack([spacing / spacing.sum(), differences])


@kernel
def _smoothed(taus: Array, covariances: Array, smoothing: Array) -> Array:
    """A smoother curve has lower peaks, so the sandwich's own would give too wide a band."""
    levels, smoothed = len(taus), covariances.copy()
    speed, stack = np.empty(levels), smoothed.reshape(-1, levels, levels)
    for term in range(len(stack)):
        covariance, speed[0] = stack[term], np.inf if levels > 1 else 0.0
        for k in range(1, levels):
            step = covariance[k, k] + covariance[k - 1, k - 1] - 2 * covariance[k, k - 1]
            speed[k] = np.sqrt(max(step, 0.0) / (taus[k] - taus[k - 1]))
            speed[k - 1] = min(speed[k - 1], speed[k])
        for k in range(levels):
            for r in range(levels):
                covariance[k, r] -= speed[k] * speed[r] * smoothing[k, r]
    return smoothed


def _constancy(differences: list[float], spread: list[list[float]]) -> float | None:
    """A Wald test that the lower, middle and upper third of the range have the same average."""
    if not differences:
        return None
    variance = np.float64(spread[0][0])  # so that a variance of zero does not raise
    statistic = differences[0] ** 2 / variance
    if len(differences) == 2:  # and the second difference, given the first
        slope = spread[0][1] / variance
        unexplained = spread[1][1] - slope * spread[0][1]
        statistic += (differences[1] - slope * differences[0]) ** 2 / unexplained
    half = max(float(statistic), 0.0) / 2
    return math.exp(-half) if len(differences) == 2 else math.erfc(half**0.5)  # chi-squared's tail
