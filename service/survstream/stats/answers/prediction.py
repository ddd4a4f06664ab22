"""Survival-time quantiles for a covariate profile."""

from dataclasses import dataclass

import numpy as np

from survstream.stats.answers.inference import Z_95, exponentiate
from survstream.stats.compiled import Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """By `time[k]`, a share `taus[k]` of such cases has had the event. Limits are 95% pointwise."""

    taus: Array
    time: Array
    lower: Array
    upper: Array
    outside: tuple[str, ...] = ()  # the terms whose values lie past those in the data


def predict_quantiles(
    taus: Array, beta: Array, level_covariance: Array, aliases: dict[int, Array], z: Array
) -> Prediction:
    used = z != 0
    used[list(aliases)] = False
    # A dropped term has no effect to apply, so the profile must relate to it as the records do.
    like_the_records = all(abs(z @ v) <= 1e-6 * (np.abs(z) @ np.abs(v)) for v in aliases.values())
    centre = beta[:, used] @ z[used] if like_the_records else np.full(len(taus), np.nan)
    variance = level_covariance[:, used][:, :, used] @ z[used] @ z[used]
    margin = Z_95 * np.sqrt(np.maximum(variance, 0))
    time, lower, upper = (
        _rearranged(curve) for curve in (centre, centre - margin, centre + margin)
    )
    return Prediction(taus, time, lower, upper)


def _rearranged(log_time: Array) -> Array:
    """Sorting a quantile curve makes it monotone and takes it no further from the true one."""
    time, known = exponentiate(log_time), ~np.isnan(log_time)
    time[known] = np.sort(time[known])
    return time
