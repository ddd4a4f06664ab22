"""What follows from one term's covariance across levels: a band, an average and two tests."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from survstream.errors import InputError
from survstream.stats.answers.maxima import DRAWS, simulate_maxima
from survstream.stats.compiled import Array, kernel
from survstream.stats.grid import once_per_grid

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
    contrasts = _contrasts(taus)
    average, *differences = contrasts.dot(beta).tolist()
    spread = contrasts.dot(covariance).dot(contrasts.T).tolist()
    return Effect(
        tau_from=float(taus[0]),
        tau_to=float(taus[-1]),
        average=average,
        se=max(spread[0][0], 0.0) ** 0.5,
        time_ratio=float(exponentiate(average)),
        p_no_effect=(beyond + 1) / (DRAWS + 1),
        p_constant=_constancy(differences, [row[1:] for row in spread[1:]]),
        band_multiplier=max(float(maxima[_QUANTILE]), Z_95),
    )


@once_per_grid
def _contrasts(taus: Array) -> Array:
    """The average over the range, then the differences between the averages of its thirds."""
    spacing = np.gradient(taus) if len(taus) > 1 else np.ones(1)
    parts = np.array_split(np.eye(len(taus)), min(3, len(taus)))
    differences = np.diff([part.mean(axis=0) for part in parts], axis=0)
    return np.vstack([spacing / spacing.sum(), differences])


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
    return float(chdtrc(len(differences), max(float(statistic), 0.0)))
