"""A group's survival as the model predicts it, and as Kaplan and Meier's estimator finds it."""

from collections.abc import Sequence

import numpy as np

from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.rows import Rows

_MEMBERS = 200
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
    mean: Array = _mean_survival(fit, rows, at, [np.ones(len(rows), bool)])[0, 0]
    return mean


def _mean_survival(fit: Fit, rows: Rows, at: Array, groups: Sequence[Array]) -> Array:
    """For each group of the rows, that mean, and how far either way the unknown part moves it."""
    whole = fit.on_grid or fit
    by_risk = np.argsort(rows.covariates @ np.nansum(whole.beta[:, 1:], axis=0), kind="stable")
    weight, found = rows.weight[by_risk], np.full((len(groups), 2, len(at)), np.nan)
    for group, out in zip(groups, found, strict=True):
        shares = np.cumsum(weight * group[by_risk])
        if count := min(int(group.sum()), _MEMBERS):
            some = by_risk[shares.searchsorted((np.arange(count) + 0.5) / count * shares[-1])]
            quantiles = plain(np.sort(whole._quantiles_of(rows.covariates[some])))
            low, high = _shares_by(quantiles, plain(whole.taus), np.array(at, float))
            is_settled = high - low <= _MOST_UNKNOWN
            out[:, is_settled] = np.array([1 - (low + high) / 2, (high - low) / 2])[:, is_settled]
    return found


@kernel
def _shares_by(quantiles: Array, taus: Array, at: Array) -> tuple[Array, Array]:
    """The least and the most that have had the event. A row of quantiles ends in NaN, if any."""
    low, high = np.zeros(len(at)), np.zeros(len(at))
    for row in quantiles:
        for t in range(len(at)):
            k, time, share = 0, 0.0, 0.0
            while k < len(taus) and row[k] <= at[t]:
                k, time, share = k + 1, row[k], taus[k]
            is_known = k < len(taus) and row[k] > at[t]
            if is_known:
                share += (taus[k] - share) * (at[t] - time) / (row[k] - time)
            low[t] += share / len(quantiles)
            high[t] += (share if is_known else 1.0) / len(quantiles)
    return low, high
