"""What follows from one term's covariance across levels: a band, an average and two tests."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc

from survstream.errors import InputError
from survstream.stats.answers.maxima import DRAWS, simulate_maxima
from survstream.stats.compiled import Array, kernel

Z_95 = 1.959963984540054
_QUANTILE = int(0.95 * DRAWS)


@dataclass(frozen=True)
class Effect:
    """One term over the identified levels from `tau_from` to `tau_to`."""

    tau_from: float
    tau_to: float
    average: float
    se: float
    time_ratio: float
    p_no_effect: float
    p_constant: float | None  # None with a single level
    band_multiplier: float  # the simultaneous band is beta plus and minus this many SE


def exponentiate(log_values: Array | float) -> Array:
    """exp, kept finite: an intercept far from the data can be in the hundreds."""
    values: Array = np.exp(np.minimum(log_values, 700.0))
    return values


def select_levels(taus: Array, tau_range: tuple[float, float] | None) -> Array:
    """By default the levels from 0.1 up, or from a fifth of the last level if that is lower."""
    low, high = tau_range or (min(0.1, taus[-1] / 5), taus[-1])
    chosen: Array = (taus >= low - 1e-9) & (taus <= high + 1e-9)
    if not chosen.any():
        raise InputError(f"no level of the grid lies in the range from {low:g} to {high:g}")
    return chosen


def summarise(taus: Array, beta: Array, covariance: Array, smoothing: Array | None) -> Effect:
    covariance = np.ascontiguousarray(covariance)
    se = np.sqrt(covariance.diagonal())
    of_curve = covariance if smoothing is None else _smoothed(taus, covariance, smoothing.copy())
    maxima = simulate_maxima(of_curve, se)
    beyond = int(np.count_nonzero(maxima >= np.abs(beta / se).max()))
    maxima.partition(_QUANTILE)
    weights = _spacing_weights(tuple(taus.tolist()))
    average = weights @ beta
    return Effect(
        tau_from=float(taus[0]),
        tau_to=float(taus[-1]),
        average=float(average),
        se=float(np.sqrt(max(weights @ covariance @ weights, 0.0))),
        time_ratio=float(exponentiate(average)),
        p_no_effect=(beyond + 1) / (DRAWS + 1),
        p_constant=_constancy(beta, covariance),
        band_multiplier=max(float(maxima[_QUANTILE]), Z_95),
    )


@lru_cache(maxsize=256)
def _spacing_weights(taus: tuple[float, ...]) -> Array:
    spacing = np.gradient(taus) if len(taus) > 1 else np.ones(1)
    weights: Array = spacing / spacing.sum()
    return weights


@kernel
def _smoothed(taus: Array, covariance: Array, smoothing: Array) -> Array:
    """A smoother curve has lower peaks, so the sandwich's own would give too wide a band."""
    levels = len(taus)
    speed, smoothed = np.full(levels, np.inf if levels > 1 else 0.0), np.empty((levels, levels))
    for k in range(1, levels):
        step = covariance[k, k] + covariance[k - 1, k - 1] - 2 * covariance[k, k - 1]
        speed[k] = np.sqrt(max(step, 0.0) / (taus[k] - taus[k - 1]))
        speed[k - 1] = min(speed[k - 1], speed[k])
    for k in range(levels):
        for r in range(levels):
            smoothed[k, r] = covariance[k, r] - speed[k] * speed[r] * smoothing[k, r]
    return smoothed


def _constancy(beta: Array, covariance: Array) -> float | None:
    """A Wald test that the lower, middle and upper third of the range have the same average."""
    if len(beta) < 2:
        return None
    contrasts = _part_differences(len(beta))
    differences, spread = (contrasts @ beta).tolist(), contrasts @ covariance @ contrasts.T
    statistic = differences[0] ** 2 / spread[0, 0]
    if len(differences) == 2:  # and the second difference, given the first
        slope = spread[0, 1] / spread[0, 0]
        unexplained = spread[1, 1] - slope * spread[0, 1]
        statistic += (differences[1] - slope * differences[0]) ** 2 / unexplained
    return float(chdtrc(len(differences), max(statistic, 0.0)))


@lru_cache(maxsize=256)
def _part_differences(levels: int) -> Array:
    parts = np.array_split(np.eye(levels), min(3, levels))
    return np.diff([part.mean(axis=0) for part in parts], axis=0)
