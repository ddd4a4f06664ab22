"""Widths, in log time, of the windows around each fitted plane."""

from typing import NamedTuple

import numpy as np

from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.grid import Grid, once_per_grid
from survstream.stats.solver import row_norms

_SLOPE_WINDOW = 0.3  # on the probit scale
_HALL_SHEATHER_TIMES = 1.75
_BLUR = 1.3  # the half-width of a uniform whose SD is 0.75 of the plane's standard error
_BLUR_CREDITED = 0.9  # records differ in their widths, so the mean width overstates it


class Widths(NamedTuple):
    """A record's width at a level is the level's width times the record's factor."""

    kernel: Array  # for densities
    kernel_factor: Array
    blur: Array  # for the side of the plane that a record will end up on
    blur_factor: Array

    @classmethod
    def of(cls, taus: Array, curve: Array, z: Array, n_records: float, scale: float) -> "Widths":
        """For the whitened records `z`, given a typical record's quantile curve.

        At a record of high leverage, such as one in a rare category, the plane is known only as
        well as from a smaller sample, so that record gets the smaller sample's widths.
        """
        width, error = level_widths(taus, curve, n_records, scale)
        norms = row_norms(plain(z))
        factor = norms * norms / len(z)
        np.cbrt(np.maximum(factor, 1.0, out=factor), out=factor)
        return cls(width, factor, _BLUR * error, norms)

    @classmethod
    def negligible(cls, levels: int, n: int) -> "Widths":
        return cls(np.full(levels, 1e-12), np.ones(n), np.full(levels, 1e-12), np.ones(n))


def level_widths(taus: Array, curve: Array, n_records: float, scale: float) -> tuple[Array, Array]:
    """A multiple of the Hall-Sheather width, and a sample quantile's standard error."""
    hall_sheather, error = _unit_widths(taus)
    spread = _local_spread(plain(curve), *_slope_windows(taus), float(scale))
    return hall_sheather / n_records ** (1 / 3) * spread, error / n_records**0.5 * spread


@once_per_grid
def _unit_widths(taus: Array) -> tuple[Array, Array]:
    """For one record with standard normal log time."""
    probit = Grid.of(taus).probit
    density = np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi)
    hall_sheather = np.cbrt(1.96**2 * 1.5 * density**2 / (2 * probit**2 + 1))
    return _HALL_SHEATHER_TIMES * hall_sheather / density, np.sqrt(taus * (1 - taus)) / density


class Blur(NamedTuple):
    """How much the history's scores were blurred, which makes the curve smoother in tau."""

    records: float = 0.0
    total: float = 0.0  # the sum over records of 1 / sqrt(N) at their arrival
    sharp: float = 0.0  # the latest batch's records, whose scores are exact

    def after(self, added: int, n_records: float) -> "Blur":
        return Blur(self.records + added, self.total + added / n_records**0.5, added)

    def smoothing(self, taus: Array, rank: int) -> Array:
        """The covariance that this blur takes from a Brownian motion in tau of unit rate."""
        unit_width, apart = _unit_overlaps(taus)
        factor = _BLUR * rank**0.5 * self.total / self.records
        share = _BLUR_CREDITED * (1 - self.sharp / self.records)
        return _lost_covariance(unit_width, apart, factor, share)


@kernel
def _lost_covariance(unit_width: Array, apart: Array, factor: float, share: float) -> Array:
    lost = np.empty(apart.shape)
    for k in range(len(apart)):
        for r in range(len(apart)):
            overlap = max(1 - apart[k, r] / factor, 0.0)
            lost[k, r] = share / 6 * factor * unit_width[k, r] * overlap * overlap * overlap
    return lost


@once_per_grid
def _unit_overlaps(taus: Array) -> tuple[Array, Array]:
    """For each pair of levels, the sum of their ramps' half-widths, and their distance in it."""
    half_width = np.sqrt(taus * (1 - taus))
    width = half_width[:, None] + half_width
    return width, np.abs(taus[:, None] - taus) / width


@once_per_grid
def _slope_windows(taus: Array) -> tuple[Array, Array, Array]:
    probit = Grid.of(taus).probit
    low = np.maximum(np.searchsorted(probit, probit - _SLOPE_WINDOW) - 1, 0)
    high = np.minimum(np.searchsorted(probit, probit + _SLOPE_WINDOW), len(taus) - 1)
    return low, high, probit[high] - probit[low]


@kernel
def _local_spread(curve: Array, low: Array, high: Array, span: Array, scale: float) -> Array:
    """The curve's slope against the probit of tau."""
    spread, total = np.empty(len(curve)), 0.0
    for k in range(len(curve)):
        slope = abs(curve[high[k]] - curve[low[k]]) / span[k] if len(curve) > 1 else scale
        # Past the end of follow-up the curve runs away or goes flat; so does one of tied times.
        slope = min(max(slope, 0.01 * scale), 3 * scale)
        total += slope
        spread[k] = min(max(slope, 0.4 * total / (k + 1)), 2 * total / (k + 1))
    return spread
