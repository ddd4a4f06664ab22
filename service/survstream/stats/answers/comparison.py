"""A group's survival as the model predicts it, and as Kaplan and Meier's estimator finds it."""

import numpy as np

from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

_MEMBERS = 500
_MOST_UNKNOWN = 0.02


def kaplan_meier(rows: Rows, at: Array) -> Array:
    """With the rows' weights and entries. It is NaN past the end of follow-up."""
    time, weight = rows.table[:, 0], rows.weight
    times, which = np.unique(time[rows.event == 1], return_inverse=True)
    events = np.bincount(which, weight[rows.event == 1], len(times))

    def reaching(values: Array) -> Array:
        order = np.argsort(values)
        totals: Array = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
        return totals.take(values[order].searchsorted(times))

    curve = np.cumprod(1 - events / (reaching(time) - reaching(rows.entry)))
    return np.where(at <= time.max(), np.append(1, curve)[times.searchsorted(at, "right")], np.nan)


def predicted_survival(fit: Fit, rows: Rows, at: Array) -> Array:
    """The mean over some of the rows, for as long as the identified quantiles settle it."""
    some = rows.take(np.random.default_rng(0).permutation(len(rows))[:_MEMBERS])
    whole = fit.on_grid or fit
    least, most = np.zeros((2, len(some), len(at)))
    for i, quantiles in enumerate(np.atleast_2d(whole.predict(some.covariates).time)):
        known = ~np.isnan(quantiles)
        times, shares = np.append(0, quantiles[known]), np.append(0, whole.taus[known])
        least[i], most[i] = np.interp(at, times, shares), np.interp(at, times, shares, right=1)
    low, high = (np.average(bound, axis=0, weights=some.weight) for bound in (least, most))
    return np.where(high - low <= _MOST_UNKNOWN, 1 - (low + high) / 2, np.nan)
