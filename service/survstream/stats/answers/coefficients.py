"""A fit's coefficients and their covariance, and the tests and bands that follow from them."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from survstream.errors import InputError, NotAvailable
from survstream.stats.answers import inference
from survstream.stats.answers.contrasts import JointTest, average_differences, joint_test
from survstream.stats.answers.inference import Z_95, Effect
from survstream.stats.answers.profile_levels import ProfileLevels
from survstream.stats.checks import Check
from survstream.stats.compiled import Array
from survstream.stats.exactness import NEVER_EXACT, Exactness
from survstream.stats.identification import EXPLANATIONS, Reason
from survstream.stats.spread import Spread

Range = tuple[float, float] | None


@dataclass(frozen=True)
class Diagnostics:
    """The solver's work on the latest batch."""

    iterations: int = 0
    unconverged_levels: int = 0


@dataclass(frozen=True)
class Drift:
    """The latest test of whether new records follow the model of the earlier ones.

    Attributes
    ----------
    p_value : float
        It is small if they do not.
    n_records : int
        How many new records were tested.
    alarm : bool
        Whether the evidence of a change is strong enough to act on.
    alarms : int
        How many times the alarm has come on.
    """

    p_value: float
    n_records: int
    alarm: bool
    alarms: int


@dataclass(frozen=True)
class Blank:
    """A run of levels at which the data do not identify a term.

    Attributes
    ----------
    term : str
        The term's name.
    tau_from, tau_to : float
        The first and the last level of the run.
    reason : str
        A code for programs, such as "beyond_follow_up".
    explanation : str
        The reason in words.
    """

    term: str
    tau_from: float
    tau_to: float
    reason: str
    explanation: str


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    method: str
    taus: Array
    terms: tuple[str, ...]
    beta: Array
    se: Array
    blanks: tuple[Blank, ...]
    level_covariance: Array  # (levels, terms, terms)
    term_covariance: Array | None = None  # (terms, levels, levels)
    smoothing: Array | None = None  # (levels, levels); see Blur
    aliases: dict[int, Array] = field(default_factory=dict)  # z'v = 0 in every record
    n_records: int = 0
    n_events: int = 0
    warming_up: bool = False
    drift: Drift | None = None
    diagnostics: Diagnostics = Diagnostics()
    exactness: Exactness = NEVER_EXACT
    warnings: tuple[str, ...] = ()
    spread: Spread | None = None
    on_grid: Self | None = None  # at every level that was solved, if only some are reported
    combiner: Callable[[Array], Array] | None = None  # see covariance_of
    checker: Callable[[], dict[str, Check]] | None = None  # see checks
    totals: Array | None = None  # each term's sum over all records, and over events
    reach: ProfileLevels | None = None
    landmark: float = 0.0  # what times are counted from
    # From each estimate to its lower and its upper limit, if not just 1.96 SE: (2, levels, terms)
    margins: Array | None = field(default=None, kw_only=True)
    horizon: float | None = field(default=None, kw_only=True)  # where net survival's follow-up ends

    @property
    def exact(self) -> bool:
        """Whether this is the single fit of all the records, whatever order they came in."""
        return self.exactness.exact

    @property
    def net(self) -> bool:
        """Whether the quantiles, and all that is drawn from them, are those of net survival."""
        return self.horizon is not None

    @property
    def follow_up_end(self) -> float | None:
        """The last time at which ten cases were at risk, or the horizon if that is sooner.

        Answers past it are NaN unless you extrapolate. It is None if the sums do not record it.
        """
        if not (self.spread and self.spread.follow_up):
            return None
        return min(self.spread.follow_up.end, (self.horizon or np.inf) - self.landmark)

    @cached_property
    def checks(self) -> dict[str, Check]:
        """By name, a `Check` for each bend and interaction that the model leaves out."""
        return self.checker() if self.checker else {}

    @property
    def lower(self) -> Array:
        """Pointwise 95% lower limits. Beside a jump in the curve they lie past 1.96 SE."""
        return self.beta - self._margins[0]

    @property
    def upper(self) -> Array:
        """Pointwise 95% upper limits."""
        return self.beta + self._margins[1]

    @property
    def time_ratio(self) -> Array:
        """The factor by which one unit of a term multiplies each survival-time quantile."""
        return inference.exponentiate(self.beta)

    def effects(self, tau_range: Range = None) -> dict[str, Effect]:
        """Sum up each term over a range of levels.

        Parameters
        ----------
        tau_range : (float, float), optional
            The lowest and the highest level to take in. By default it runs to the last level from
            0.1, or from a fifth of the last level if that is lower.

        Returns
        -------
        dict of str to Effect
            The average and the tests of each term that is identified in the range.
        """
        if self.term_covariance is None:
            raise NotAvailable(
                "bands, average effects and tests need the covariance across levels, which "
                + self._lack
            )
        in_range = inference.select_levels(self.taus, tau_range)
        usable = in_range[:, None] & (self.se > 0)
        parts = self.taus, self.beta, self.term_covariance, self.smoothing, usable
        return {self.terms[j]: one for j, one in inference.summarise_terms(*parts).items()}

    def bands(self, tau_range: Range = None) -> tuple[Array, Array]:
        """Give 95% limits that hold for a term's whole curve at once, not only level by level.

        Parameters
        ----------
        tau_range : (float, float), optional
            The lowest and the highest level to take in. By default it runs to the last level from
            0.1, or from a fifth of the last level if that is lower.

        Returns
        -------
        lower, upper : array
            Shaped like `beta`, and NaN outside the range.
        """
        return self.bands_of(self.effects(tau_range))

    def bands_of(self, effects: dict[str, Effect]) -> tuple[Array, Array]:
        """The bands, from effects that are already at hand.

        :meta private:
        """
        found = [effects.get(term) for term in self.terms]
        spans = [(e.tau_from, e.tau_to, e.band_multiplier) if e else (1, 0, 0) for e in found]
        (low, high, multiplier), taus = np.array(spans).T, self.taus[:, None]
        margin = np.where((taus >= low) & (taus <= high), multiplier * self.se, np.nan)
        below, above = np.maximum(margin, self._margins)
        return self.beta - below, self.beta + above

    def groups(self) -> Mapping[str, Sequence[str]]:
        """For each covariate, the terms that involve it."""
        return {term: [term] for term in self.terms[1:]}

    def covariate_tests(
        self, tau_range: Range = None, groups: Mapping[str, Sequence[str]] | None = None
    ) -> dict[str, JointTest]:
        """Test each covariate for no effect, across all its terms, such as a category's levels.

        Parameters
        ----------
        tau_range : (float, float), optional
            The lowest and the highest level to take in. By default it runs to the last level from
            0.1, or from a fifth of the last level if that is lower.
        groups : mapping, optional
            For each test's name, the terms to test together. By default it is `groups()`.

        Returns
        -------
        dict of str to JointTest
            A test for each group that has an identified term.
        """
        tests = {}
        for name, terms in (self.groups() if groups is None else groups).items():
            if found := self._block(terms, tau_range):
                columns, beta, covariance = found
                tests[name] = joint_test(tuple(self.terms[j] for j in columns), beta, covariance)
        return tests

    def average_effect(self, terms: Sequence[str], differences: Array, tau_range: Range) -> Array:
        """Compare two values of some terms, such as a spline's, on average over the levels.

        Parameters
        ----------
        terms : list of str
            The terms that differ.
        differences : array
            A row for each comparison, with the difference in each of those terms.
        tau_range : (float, float) or None
            As in `effects`.

        Returns
        -------
        array
            Three rows: each comparison's difference in log time, its lower 95% limit and its upper.
        """
        found = self._block(terms, tau_range)
        estimable = [term for term in terms if self.terms.index(term) not in self.aliases]
        if found is None or len(found[0]) < len(estimable):
            return np.full((3, len(differences)), np.nan)
        places = [list(terms).index(self.terms[j]) for j in found[0]]
        return average_differences(differences[:, places], *found[1:])

    def covariance_of(self, contrasts: Array, purpose: str = "this") -> Array:
        """Give the covariance of combinations of the coefficients, for tests of your own.

        Parameters
        ----------
        contrasts : array
            A row for each combination, with a multiplier for each term.
        purpose : str, optional
            What the error should call this, if the method keeps no covariance across levels.

        Returns
        -------
        array
            Of shape (levels, rows, levels, rows). It has numbers even where `beta` is NaN, and
            those mean nothing.
        """
        if self.combiner is None:
            raise NotAvailable(f"{purpose} needs the covariance across levels, which {self._lack}")
        if self.on_grid is None:
            return self.combiner(contrasts)
        rows = self.on_grid.taus.searchsorted(self.taus)
        return self.combiner(contrasts)[rows][:, :, rows]

    def withholding(self, terms: Set[str], covariates: Set[str], why: str) -> Self:
        """Without those terms or the checks of those covariates, and with no count in its words.

        :meta private:
        """
        shown = np.array([np.nan if term in terms else 1.0 for term in self.terms])
        low, high = self.taus[[0, -1]].tolist()
        blanks = [Blank(term, low, high, "withheld", why) for term in self.terms if term in terms]
        blanks += [
            replace(blank, explanation=EXPLANATIONS[Reason[blank.reason.upper()]])
            for blank in self.blanks
            if blank.term not in terms
        ]
        spread, across = self.spread, self.term_covariance
        if spread:  # or a profile would be marked just when its group is empty
            spread = replace(spread, counts=spread.counts + np.isnan(shown[1:])[:, None, None])
        return replace(
            self,
            beta=self.beta * shown,
            se=self.se * shown,
            blanks=tuple(blanks),
            level_covariance=self.level_covariance * shown * shown[:, None],
            term_covariance=None if across is None else across * shown[:, None, None],
            spread=spread,
            totals=None,
            reach=self.reach and self.reach.without(np.isnan(shown)),
            checker=lambda: {
                n: c for n, c in self.checks.items() if covariates.isdisjoint(c.covariates)
            },
            on_grid=self.on_grid and self.on_grid.withholding(terms, covariates, why),
        )

    def stray_terms(self) -> list[str]:
        """Find the covariates that may hold a mistyped value or a code for unknown.

        Returns
        -------
        list of str
            The terms that hold a value so far out that it alone moves the estimate.
        """
        limits = self.spread.stray_limits() if self.spread else np.empty(0)
        return [self.terms[j] for j, limit in enumerate(limits.tolist(), 1) if limit < np.inf]

    def at(self, levels: Array) -> Self:
        """Report the same fit at fewer levels.

        Parameters
        ----------
        levels : array
            Some of `taus`, increasing.

        Returns
        -------
        Fit
            With a row for each of these levels.
        """
        rows, blanks = self.taus.searchsorted(levels), []
        for blank in self.blanks:
            if len(run := levels[(levels >= blank.tau_from) & (levels <= blank.tau_to)]):
                blanks.append(replace(blank, tau_from=float(run[0]), tau_to=float(run[-1])))
        across, smoothing = self.term_covariance, self.smoothing
        return replace(
            self,
            taus=levels.copy(),
            beta=self.beta[rows],
            se=self.se[rows],
            margins=None if self.margins is None else self.margins[:, rows],
            blanks=tuple(blanks),
            level_covariance=self.level_covariance[rows],
            term_covariance=None if across is None else across[:, rows[:, None], rows],
            smoothing=None if smoothing is None else smoothing[rows[:, None], rows],
            on_grid=self,
        )

    @property
    def _margins(self) -> tuple[Array, Array]:
        below, above = [Z_95 * self.se] * 2 if self.margins is None else self.margins
        return below, above

    @property
    def _lack(self) -> str:
        return "resamples=0 skips" if self.method == "offline" else "only 'joint' keeps"

    def _block(self, terms: Sequence[str], tau_range: Range) -> tuple[Array, Array, Array] | None:
        """Of these terms, those known in the range: at the levels where all of them are."""
        if unknown := set(terms) - set(self.terms):
            raise InputError(f"the model has no term {min(unknown)!r}; it has {list(self.terms)}")
        columns = np.array([self.terms.index(term) for term in terms], dtype=np.int64)
        known = (
            ~np.isnan(self.beta[:, columns])
            & inference.select_levels(self.taus, tau_range)[:, None]
        )
        somewhere = known.any(axis=0)
        columns, levels = columns[somewhere], np.flatnonzero(known[:, somewhere].all(axis=1))
        if not (len(columns) and len(levels)):
            return None
        covariance = self.covariance_of(np.eye(len(self.terms))[columns], "a test across terms")
        return columns, self.beta[np.ix_(levels, columns)], covariance[levels][:, :, levels]
