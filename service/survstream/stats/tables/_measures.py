"""From sums to estimates, with their errors and limits. docs/tables.md has the formulas."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from survstream.stats.answers.inference import Z_95
from survstream.stats.compiled import Array
from survstream.stats.tables._sums import (
    AT_RISK,
    AT_RISK_SQUARES,
    DEATHS,
    END,
    FIRST_CAUSE,
    LEAVING,
    PARTIAL,
    SQUARES,
    START,
    Sums,
)

FEWEST_AT_RISK = 10
# The shares of the time so far during which fewer may have been at risk, and nobody.
_LONGEST_THIN, _LONGEST_EMPTY = 0.1, 0.01
BLANKS = (
    "",
    "fewer than ten cases are at risk",
    "the weights of those at risk are so uneven that they count as fewer than ten",
    "too few cases had entered at earlier times; count time from a landmark",
    "an age group of the standard has nobody at risk",
)
_FEW, _UNEVEN, _GAP, _NO_AGE = range(1, 5)


class Measure(NamedTuple):
    """Each array is by group and time. The numbers mean nothing where `blank` is not 0."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    n_at_risk: Array
    n_events: Array
    blank: Array  # a place in BLANKS


class Estimates:
    """Of each cell of the sums. A method's `k` lists the intervals at whose ends it answers.

    Weighted sums do not return to exactly zero when cases are taken back, so whole counts decide
    what is empty. Use it inside np.errstate(all="ignore"): what is not finite is blank.
    """

    def __init__(self, sums: Sums) -> None:
        self.sums, self._weighted = sums, sums.observed.shape[2] > 1
        leaving = sums.observed[:, LEAVING]
        from_start = leaving[..., ::-1].cumsum(axis=2)[..., ::-1]
        self._at_risk = np.concatenate([from_start[..., 1:], 0 * leaving[..., :1]], axis=2)
        self.n_at_zero, self.n_at_risk = from_start[:, 0, 0], self._at_risk[:, 0]
        self._deaths = self._deaths_of(DEATHS)
        self._end = self._at_risk + sums.observed[:, PARTIAL]
        self._start = self._end + self._deaths
        self._w, self._has_deaths = int(self._weighted), self._deaths[:, 0] > 0

    def observed(self, k: Array) -> Measure:
        survival, se_of_log = self._survival[:, k], np.sqrt(self._variance_of_log[:, k])
        at_risk = self._effective(k)
        lower, upper = _log_log_limits(survival, se_of_log)
        lower = np.where(survival == 1, _without_events(at_risk), lower)
        counts = self.n_at_risk[:, k], self._n_events[:, k]
        return Measure(
            survival, survival * se_of_log, lower, upper, *counts, self._blank(k, at_risk)
        )

    def net(self, k: Array) -> Measure:
        survival, variance, at_risk = self._net(k)
        counts = self.n_at_risk[:, k], self._n_events[:, k]
        return _with_log_limits(survival, variance, at_risk, *counts, self._blank(k, at_risk))

    def standardised(self, k: Array, weights: Array) -> Measure:
        """The cells are each group's age groups in turn, which have these weights."""

        def by_age(values: Array) -> Array:
            return values.reshape(-1, len(weights), len(k))

        survival, variance, at_risk = map(by_age, self._net(k))
        n_at_risk, n_events = by_age(self.n_at_risk[:, k]), by_age(self._n_events[:, k])
        effective = 1 / (weights**2 @ (1 / at_risk))
        blank = np.where(by_age(self._has_gap(1)[:, k]).any(axis=1), _GAP, 0)
        blank[~(effective > FEWEST_AT_RISK - 1e-6)] = _UNEVEN
        blank[(n_at_risk == 0).any(axis=1)] = _NO_AGE
        blank[n_at_risk.sum(axis=1) < FEWEST_AT_RISK] = _FEW
        counts = n_at_risk.sum(axis=1), n_events.sum(axis=1)
        return _with_log_limits(
            weights @ survival, weights**2 @ variance, effective, *counts, blank
        )

    def incidence(self, k: Array, cause: int) -> Measure:
        """Aalen and Johansen's. The arrays of three axes are by group, time asked and interval."""
        own, w = self._deaths_of(FIRST_CAUSE + cause), self._w
        before = np.concatenate([np.ones((len(own), 1)), self._survival[:, :-1]], axis=1)
        gain = np.where(self._has_deaths, before / self._start[:, w], 0)
        so_far = (gain * own[:, w]).cumsum(axis=1)
        incidence, within = so_far[:, k], np.arange(gain.shape[1]) <= k[:, None]
        # Any death takes its share from what is yet to come, and one of this cause adds `gain`.
        loss = (so_far[:, None] - incidence[..., None]) * self._per_survivor[:, None]
        kinds = [(own[:, None], loss + gain[:, None]), ((self._deaths - own)[:, None], loss)]
        terms = _variance_terms(self._start[:, None], kinds)
        se = np.sqrt(np.maximum(terms.sum(axis=2, where=within), 0))
        at_risk = self._effective(k)
        upper, lower = (1 - x for x in _log_log_limits(1 - incidence, se / (1 - incidence)))
        upper = np.where(incidence == 0, 1 - _without_events(at_risk), upper)
        counts = self.n_at_risk[:, k], own[:, 0].cumsum(axis=1)[:, k]
        return Measure(incidence, se, lower, upper, *counts, self._blank(k, at_risk))

    def _deaths_of(self, kind: int) -> Array:
        deaths = self.sums.observed[:, kind]
        return np.where(deaths[:, :1] > 0, deaths, 0) if self._weighted else deaths

    @cached_property
    def _n_events(self) -> Array:
        return self._deaths[:, 0].cumsum(axis=1)

    @cached_property
    def _per_survivor(self) -> Array:
        return np.where(self._has_deaths, 1 / self._end[:, self._w], 0)

    @cached_property
    def _survival(self) -> Array:
        ratios = self._end[:, self._w] / self._start[:, self._w]
        return np.where(self._has_deaths, ratios, 1).cumprod(axis=1)

    @cached_property
    def _greenwood(self) -> Array:
        terms = self._deaths[:, -1] * self._per_survivor / self._start[:, self._w]
        return np.where(self._has_deaths, terms, 0).cumsum(axis=1)

    @cached_property
    def _variance_of_log(self) -> Array:
        if not self._weighted:
            return self._greenwood
        terms = _variance_terms(self._start, [(self._deaths, self._per_survivor)])
        variance: Array = np.maximum(terms.cumsum(axis=1), 0)
        return variance

    def _net(self, k: Array) -> tuple[Array, Array, Array]:
        """Net survival, its variance, and the effective number at risk."""
        survival, variance_of_log = (one[:, k] for one in self._pohar_perme)
        at_risk = self.sums.net[:, AT_RISK, k] ** 2 / self.sums.net[:, AT_RISK_SQUARES, k]
        return survival, survival**2 * variance_of_log, at_risk

    @cached_property
    def _pohar_perme(self) -> tuple[Array, Array]:
        sums = self.sums.net
        start, end = sums[:, START].copy(), sums[:, END] + sums[:, AT_RISK]
        start[:, 1:] += sums[:, AT_RISK, :-1]
        counts = self._has_deaths | (self._end[:, 0] > 0.5)
        terms = np.where(self._has_deaths, sums[:, SQUARES] / (start * end), 0)
        variance_of_log = terms.cumsum(axis=1)
        if self._weighted:  # sampling that depends on the outcome widens both errors alike
            variance_of_log *= np.nan_to_num(self._variance_of_log / self._greenwood)
        return np.where(counts, end / start, 1).cumprod(axis=1), variance_of_log

    def _effective(self, k: Array) -> Array:
        if not self._weighted:
            return self.n_at_risk[:, k]
        at_risk: Array = self._at_risk[:, self._w, k] ** 2 / self._at_risk[:, -1, k]
        return at_risk

    def _has_gap(self, fewest: int) -> Array:
        """With delayed entry, the deaths of an earlier stretch may have gone unseen."""
        ends = self.sums.ends
        widths = ends.copy()
        widths[1:] -= ends[:-1]
        ran_out = self._has_deaths & (self._end[:, 0] < 1 - 1e-6)
        allowed = np.where(self.n_at_risk > 0, _LONGEST_THIN, _LONGEST_EMPTY)
        unseen = np.where(self.n_at_risk < fewest, widths / allowed, 0)
        unseen[ran_out] = np.inf
        has_gap: Array = unseen.cumsum(axis=1) > ends
        return has_gap

    @cached_property
    def _gap(self) -> Array:
        return self._has_gap(FEWEST_AT_RISK) * _GAP

    def _blank(self, k: Array, effective: Array) -> Array:
        blank = np.where(effective > FEWEST_AT_RISK - 1e-6, self._gap[:, k], _UNEVEN)
        return np.where(self.n_at_risk[:, k] < FEWEST_AT_RISK, _FEW, blank)


def _variance_terms(start: Array, kinds: list[tuple[Array, Array]]) -> Array:
    """Each interval's part of the sum of the cases' squared influences.

    `kinds` has each kind of death, with the influence of one. Everyone at risk bears a share of
    the opposite influence, and that is how the weights of survivors enter.
    """
    w = start.shape[-2] // 2
    total = sum(deaths[..., w, :] * influence for deaths, influence in kinds)
    share = np.where(total != 0, total / start[..., w, :], 0)
    borne = share.cumsum(axis=-1)
    terms: Array = start[..., -1, :] * share * (2 * borne - share)
    for deaths, influence in kinds:
        terms += deaths[..., -1, :] * influence * (influence - 2 * borne)
    return terms


def _log_log_limits(survival: Array, se_of_log: Array) -> tuple[Array, Array]:
    factor = np.exp(-Z_95 * se_of_log / np.log(survival))
    return survival**factor, survival ** (1 / factor)


def _with_log_limits(survival: Array, variance: Array, at_risk: Array, *rest: Array) -> Measure:
    """Net survival may pass 1, where log-log limits fail."""
    se = np.sqrt(variance)
    factor = np.exp(Z_95 * se / survival)
    lower = survival * np.where(se == 0, _without_events(at_risk), 1 / factor)
    return Measure(survival, se, lower, survival * factor, *rest)


def _without_events(at_risk: Array) -> Array:
    """The exact lower limit of survival when none of so many has died."""
    limit: Array = 0.025 ** (1 / at_risk)
    return limit
