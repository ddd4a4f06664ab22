"""A group's survival as the model predicts it, and as Kaplan and Meier's estimator finds it."""

import numpy as np

from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

_MEMBERS = 100
_MOST_UNKNOWN = 0.02


def kaplan_meier(rows: Rows, at: Array) -> Array:
    """With the rows' weights and entries. It is NaN past the end of follow-up."""
    time, weight = rows.time, rows.weight
    times, which = np.unique(time[rows.event == 1], return_inverse=True)
    events = np.bincount(which, weight[rows.event == 1], len(times))

    def reaching(values: Array) -> Array:
        order = np.argsort(values)
        totals: Array = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
        return totals.take(values[order].searchsorted(times))

    curve = np.cumprod(1 - events / (reaching(time) - reaching(rows.entry)))
    return np.where(at <= time.max(), np.append(1, curve)[times.searchsorted(at, "right")], np.nan)


def predicted_survival(fit: Fit, rows: Rows, at: Array) -> Array:
    """The mean over rows spread evenly by risk, while the identified quantiles settle it."""
    whole, count = fit.on_grid or fit, min(len(rows), _MEMBERS)
    by_risk = np.argsort(rows.covariates @ np.nansum(whole.beta[:, 1:], axis=0), kind="stable")
    shares = np.cumsum(rows.weight[by_risk]) / rows.weight.sum()
    some = rows.take(by_risk[shares.searchsorted((np.arange(count) + 0.5) / count)])
    least, most = np.zeros((2, len(some), len(at)))
    for i, quantiles in enumerate(
        np.atleast_2d(whole.predict(some.covariates, extrapolate=True).time)
    ):
        known = ~np.isnan(quantiles)
        times, taus = np.append(0, quantiles[known]), np.append(0, whole.taus[known])
        least[i], most[i] = np.interp(at, times, taus), np.interp(at, times, taus, right=1)
    low, high = least.mean(axis=0), most.mean(axis=0)
    return np.where(high - low <= _MOST_UNKNOWN, 1 - (low + high) / 2, np.nan)
