"""Survival-time quantiles for a covariate profile."""

from dataclasses import dataclass

import numpy as np

from survstream.stats.answers.inference import Z_95, exponentiate
from survstream.stats.compiled import Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `Fit.predict` gives. For several profiles, `time` and its limits have a row for each.

    Attributes
    ----------
    taus : array
        The quantile levels.
    time : array
        By ``time[k]``, a share ``taus[k]`` of such cases has had the event. It never decreases,
        and is NaN where the fit is blank or follow-up has ended.
    lower, upper : array
        Pointwise 95% limits.
    blanks : tuple of str
        Says so if a time is NaN because follow-up has ended. `Fit.blanks` explains the others.
    outside : tuple of str
        The terms in which a profile lies past the data.
    extrapolated : array of bool
        Marks each answer that lies past the end of follow-up, if you asked for those.
    net : bool
        Whether the answers are of net survival.
    """

    taus: Array
    time: Array
    lower: Array
    upper: Array
    outside: tuple[str, ...] = ()
    blanks: tuple[str, ...] = ()
    extrapolated: Array | None = None
    net: bool = False


def usable_terms(aliases: dict[int, Array], z: Array) -> Array | None:
    """The terms that a profile needs.

    A dropped term has no effect to apply, so the profile must relate to it as the records do.
    """
    used: Array = z != 0
    used[list(aliases)] = False
    like_the_records = all(abs(z @ v) <= 1e-6 * (np.abs(z) @ np.abs(v)) for v in aliases.values())
    return used if like_the_records else None


def log_quantiles(
    beta: Array, level_covariance: Array, aliases: dict[int, Array], z: Array
) -> tuple[Array, Array]:
    """z'beta at each level, and its standard error."""
    if (used := usable_terms(aliases, z)) is None:
        return np.full(len(beta), np.nan), np.full(len(beta), np.nan)
    variance = level_covariance[:, used][:, :, used] @ z[used] @ z[used]
    return beta[:, used] @ z[used], np.sqrt(np.maximum(variance, 0))


def limits_of(centre: Array, se: Array, margins: Array | None = None) -> list[Array]:
    """Times, and their lower and upper limits, which are 1.96 SE away without `margins`."""
    below, above = [Z_95 * se] * 2 if margins is None else margins
    return [_rearranged(curve) for curve in (centre, centre - below, centre + above)]


def _rearranged(log_time: Array) -> Array:
    """Sorting a quantile curve makes it monotone and takes it no further from the true one."""
    time, known = exponentiate(log_time), ~np.isnan(log_time)
    time[known] = np.sort(time[known])
    return time
