"""Survival at a time: one less the level at which a profile's quantile curve passes that time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from survstream.errors import InputError
from survstream.stats.answers.inference import Z_95
from survstream.stats.compiled import Array
from survstream.stats.inputs import numbers

_SLOPE_WINDOW = 4.0  # standard errors of the level, either way
_LEAST_WINDOW = 0.015
_LEAST_OF_BINOMIAL = 0.9


@dataclass(frozen=True, eq=False)
class Survival:
    """What `Fit.survival` gives. For several profiles, the answers have a row for each.

    Attributes
    ----------
    times : array
        The times that were asked for.
    probability : array
        The share without the event at each time, or NaN where the fit does not reach.
    lower, upper : array
        Pointwise 95% limits.
    given : float
        The share is among those without the event at this time.
    blanks : tuple of str
        Why a probability is NaN, and what would reach it.
    outside : tuple of str
        The terms in which a profile lies past the data.
    extrapolated : array of bool
        Marks each answer that lies past the end of follow-up, if you asked for those.
    net : bool
        Whether the answers are of net survival.
    """

    times: Array
    probability: Array
    lower: Array
    upper: Array
    given: float = 0.0
    blanks: tuple[str, ...] = ()
    outside: tuple[str, ...] = ()
    extrapolated: Array | None = None
    net: bool = False


def read_times(times: Any, given: Any) -> tuple[Array, float]:
    wanted, start = np.atleast_1d(numbers(times, "times")), numbers(given, "given")
    if start.ndim or not 0 <= start < np.inf:
        raise InputError(f"given must be one time, from 0 up, not {given!r}")
    if wanted.ndim != 1 or not (np.isfinite(wanted) & (wanted >= start)).all():
        raise InputError(f"times must be a list of finite times from {start:g} up, not {times!r}")
    return wanted, float(start)


class Curve:
    """One profile's distribution function, between its identified quantiles."""

    def __init__(self, taus: Array, log_time: Array, se: Array, records: float = np.inf) -> None:
        """`records` is how many with this very profile all the records are worth."""
        self._is_whole, self._records = not np.isnan(log_time[-1]), records
        self._levels = np.flatnonzero(~np.isnan(log_time))
        self._taus, self._se = taus[self._levels], se[self._levels]
        self._log_time = np.sort(log_time[self._levels])

    def survival(
        self, time: float, given: float, correlation: Callable[[int, int], float]
    ) -> tuple[float, float, float]:
        """The estimate and its limits, which are symmetric in the log of the cumulative hazard."""
        if time == given and len(self._taus):
            return 1.0, 1.0, 1.0
        if not len(self._taus) or np.log(time) > self._log_time[-1]:
            return np.nan, np.nan, np.nan
        hazard, error, level = self._hazard(time)
        variance = error**2
        if given:
            before, earlier_error, earlier_level = self._hazard(given)
            shared = correlation(level, earlier_level) * error * earlier_error
            hazard -= before
            # Within one step of the grid, the increment still has its share of the variance.
            least = error**2 * hazard / (hazard + before)
            variance += earlier_error**2 - 2 * shared
            variance = max(variance, least if abs(level - earlier_level) < 2 else 0.0)
        factor = np.exp(min(Z_95 * np.sqrt(variance) / max(hazard, 1e-12), 30.0))
        # Well before the first quantile, nothing says that any case has had the event.
        is_early = np.log(time) < self._log_time[0] - Z_95 * self._se[0]
        return (
            np.exp(-hazard),
            np.exp(-hazard * factor),
            1.0 if is_early else np.exp(-hazard / factor),
        )

    def why_blank(self, time: float, net: bool = False) -> str:
        if not len(self._taus):
            return "no quantile is identified for this profile"
        reach = f"the quantile at tau {self._taus[-1]:g} is {np.exp(self._log_time[-1]):.4g}"
        needed = f"a tau_max of about {self._level_needed(time):g}"
        if self._is_whole:
            return f"{reach}, and time {time:g} lies past it: {needed} would reach that time"
        if net:
            return (
                f"{reach}, and too few excess deaths were observed after it: net survival may "
                f"level off before time {time:g}, as a table of net survival would show"
            )
        return (
            f"{reach}, and too few events were observed after it: time {time:g} needs longer "
            f"follow-up, and {needed}"
        )

    def _hazard(self, time: float) -> tuple[float, float, int]:
        """The cumulative hazard, its standard error, and the nearest level of the grid."""
        taus, curve, y = self._taus, self._log_time, np.log(time)
        share, unknown = float(np.interp(y, curve, taus)), 0.0
        se = float(np.interp(share, taus, self._se))
        limits = np.interp([y - _SLOPE_WINDOW * se, y + _SLOPE_WINDOW * se], curve, taus)
        window = max(np.diff(limits)[0] / 2, _LEAST_WINDOW)
        low, high = np.clip([share - window, share + window], taus[0], taus[-1])
        rise = np.diff(np.interp([low, high], taus, curve))[0]
        # On the probit scale the curve is nearly straight, so a wide window is safe.
        run = np.diff(ndtri([low, high]))[0] * np.exp(-(ndtri(share) ** 2) / 2) / np.sqrt(2 * np.pi)
        error = se * run / rise if rise > 0 else np.sqrt(share * (1 - share))
        # Where the curve jumps, its slope is a poor guide. Censoring only adds to a share's error.
        error = max(error, _LEAST_OF_BINOMIAL * np.sqrt(share * (1 - share) / self._records))
        if y < curve[0]:  # all that is known is that the share lies below the first level
            share *= np.exp(y - curve[0])
            error, unknown = error * np.sqrt(share / taus[0]), min(share, taus[0] - share) / 2
        nearest = int(self._levels[np.abs(taus - share).argmin()])
        return -np.log1p(-share), float(np.hypot(error, unknown)) / (1 - share), nearest

    def _level_needed(self, time: float) -> float:
        """By the steeper of a log-normal and a Weibull curve through the last quantiles."""
        ends = [len(self._taus) * 2 // 3 - 1, -1] if len(self._taus) > 2 else [0, -1]
        taus, curve = self._taus[ends], self._log_time[ends]
        onward = (np.log(time) - curve[1]) / max(curve[1] - curve[0], 1e-6)
        probit, log_hazard = ndtri(taus), np.log(-np.log1p(-taus))
        log_normal = ndtr(probit[1] + onward * np.diff(probit)[0])
        weibull = -np.expm1(-np.exp(min(log_hazard[1] + onward * np.diff(log_hazard)[0], 5.0)))
        return float(min(np.ceil(20 * max(log_normal, weibull) + 0.4) / 20, 0.99))
