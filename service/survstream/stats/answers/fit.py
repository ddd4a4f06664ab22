"""A fitted model, and the questions that it can answer."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from survstream.errors import InputError, NotAvailable, needs_extra
from survstream.stats.answers import inference
from survstream.stats.answers.inference import Z_95, Effect
from survstream.stats.answers.prediction import Prediction, predict_quantiles
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.exactness import NEVER_EXACT, Exactness
from survstream.stats.identification import EXPLANATIONS, Identification, Reason
from survstream.stats.rows import read_covariates
from survstream.stats.spread import Spread

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Diagnostics:
    """The solver's work on the latest batch."""

    iterations: int = 0
    unconverged_levels: int = 0


@dataclass(frozen=True)
class Drift:
    """The latest drift test. `alarms` counts the times that `alarm` has come on."""

    p_value: float
    n_records: int
    alarm: bool
    alarms: int


@dataclass(frozen=True)
class Blank:
    """A run of levels at which a term is not identified."""

    term: str
    tau_from: float
    tau_to: float
    reason: str
    explanation: str


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Coefficients on the log-time scale, a row for each level and a column for each term.

    What the data do not identify is NaN, and `blanks` says why.
    """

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
    on_grid: "Fit | None" = None  # at every level that was solved, if only some are reported

    def __repr__(self) -> str:
        return (
            f"Fit(method={self.method!r}, terms={self.terms}, {len(self.taus)} levels, "
            f"n_records={self.n_records}, n_events={self.n_events})"
        )

    @property
    def exact(self) -> bool:
        """Whether this is the single fit of all the records, whatever order they came in."""
        return self.exactness.exact

    @property
    def lower(self) -> Array:
        """Pointwise 95% lower limits."""
        return self.beta - Z_95 * self.se

    @property
    def upper(self) -> Array:
        """Pointwise 95% upper limits."""
        return self.beta + Z_95 * self.se

    @property
    def time_ratio(self) -> Array:
        """The factor by which one unit of a term multiplies each survival-time quantile."""
        return inference.exponentiate(self.beta)

    def effects(self, tau_range: tuple[float, float] | None = None) -> dict[str, Effect]:
        """For each term identified in the range: its average, its tests and its band."""
        if self.term_covariance is None:
            raise NotAvailable(
                "bands, average effects and tests need the covariance across levels, which "
                + ("resamples=0 skips" if self.method == "offline" else "only 'joint' keeps")
            )
        in_range = inference.select_levels(self.taus, tau_range)
        effects = {}
        for j, term in enumerate(self.terms):
            levels = np.flatnonzero(in_range & (self.se[:, j] > 0))
            if len(levels):
                # A slice is quicker, and nearly always the levels are one run.
                is_run = levels[-1] - levels[0] < len(levels)
                block: Any = (
                    (slice(levels[0], levels[-1] + 1),) * 2 if is_run else np.ix_(levels, levels)
                )
                smoothing = None if self.smoothing is None else self.smoothing[block]
                effects[term] = inference.summarise(
                    self.taus[levels],
                    self.beta[levels, j],
                    self.term_covariance[j][block],
                    smoothing,
                )
        return effects

    def bands(self, tau_range: tuple[float, float] | None = None) -> tuple[Array, Array]:
        """Simultaneous 95% lower and upper limits; NaN outside the range."""
        return self.bands_of(self.effects(tau_range))

    def bands_of(self, effects: dict[str, Effect]) -> tuple[Array, Array]:
        margin = np.full(self.beta.shape, np.nan)
        for j, term in enumerate(self.terms):
            if effect := effects.get(term):
                inside = (self.taus >= effect.tau_from) & (self.taus <= effect.tau_to)
                margin[inside, j] = effect.band_multiplier * self.se[inside, j]
        return self.beta - margin, self.beta + margin

    def predict(self, profile: Any) -> Prediction:
        """Survival-time quantiles for one profile: a value for each covariate, or a mapping."""
        whole, z = self.on_grid or self, self._design_row(profile)
        curve = predict_quantiles(whole.taus, whole.beta, whole.level_covariance, self.aliases, z)
        far = np.flatnonzero(self.spread.outside(z[1:])) if self.spread else ()
        outside, rows = tuple(self.terms[j + 1] for j in far), whole.taus.searchsorted(self.taus)
        return Prediction(
            self.taus, curve.time[rows], curve.lower[rows], curve.upper[rows], outside
        )

    def stray_terms(self) -> list[str]:
        """The terms that hold a value so far out that it alone moves the estimate."""
        limits = self.spread.stray_limits() if self.spread else np.empty(0)
        return [self.terms[j + 1] for j in np.flatnonzero(np.isfinite(limits))]

    def at(self, levels: Array) -> "Fit":
        """The same fit, reported at some of its levels."""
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
            blanks=tuple(blanks),
            level_covariance=self.level_covariance[rows],
            term_covariance=None if across is None else across[:, rows[:, None], rows],
            smoothing=None if smoothing is None else smoothing[rows[:, None], rows],
            on_grid=self,
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each level and term. Needs pandas."""
        with needs_extra("frame", "to_frame"):
            import pandas
        columns = {"beta": self.beta, "se": self.se, "lower": self.lower, "upper": self.upper}
        if self.term_covariance is not None:
            columns["band_lower"], columns["band_upper"] = self.bands()
        columns["time_ratio"] = self.time_ratio
        index = {"tau": self.taus.repeat(len(self.terms)), "term": self.terms * len(self.taus)}
        return pandas.DataFrame(index | {name: grid.ravel() for name, grid in columns.items()})

    def _design_row(self, profile: Any) -> Array:
        if hasattr(profile, "keys") and not hasattr(profile, "columns"):
            given = {str(name): profile[name] for name in list(profile.keys())}
            if sorted(given) != sorted(self.terms[1:]):
                raise InputError(f"the profile must name {list(self.terms[1:])}, not {list(given)}")
            profile = [given[term] for term in self.terms[1:]]
        table = profile if hasattr(profile, "columns") else np.atleast_2d(profile)
        matrix, _ = read_covariates(table, self.terms)
        if len(matrix) != 1:
            raise InputError(f"predict takes one profile at a time, not {len(matrix)}")
        return np.append(1.0, matrix[0])


def assemble(
    method: str,
    taus: Array,
    terms: tuple[str, ...],
    frame: Frame,
    basis: Basis,
    centred: Array,
    covariance: Array,
    reasons: Array,
    found: Identification | None = None,
) -> Fit:
    """A Fit in the user's units, blanked. `covariance` is full, or has a block for each level."""
    across = None
    if covariance.ndim == 4:
        across = np.einsum("kjrj->jkr", covariance).copy()
        covariance = np.einsum("kjkm->kjm", covariance)
    variance = np.einsum("kjj->kj", covariance)
    # Only retraction can leave a variance that is not positive, and only with next to no records.
    reasons = np.where((reasons == 0) & (variance <= 0), int(Reason.TOO_FEW_RECORDS), reasons)
    known = np.where(reasons == 0, 1.0, np.nan)
    if across is not None and reasons.any():
        across *= known.T[:, :, None] * known.T[:, None, :]
    return Fit(
        method,
        taus.copy(),
        terms,
        beta=frame.to_user(centred) * known,
        se=np.sqrt(variance * known),
        blanks=_blanks(taus, terms, reasons, found),
        level_covariance=covariance * known[:, :, None] * known[:, None, :],
        term_covariance=across,
        aliases={term: frame.uncentre() @ v for term, v in basis.aliased.items()},
    )


def empty_fit(method: str, taus: Array, terms: tuple[str, ...]) -> Fit:
    levels, p = len(taus), len(terms)
    return Fit(
        method,
        taus.copy(),
        terms,
        beta=np.full((levels, p), np.nan),
        se=np.full((levels, p), np.nan),
        blanks=_blanks(taus, terms, np.full((levels, p), Reason.NO_RECORDS)),
        level_covariance=np.full((levels, p, p), np.nan),
        term_covariance=np.full((p, levels, levels), np.nan) if method == "joint" else None,
    )


def _blanks(
    taus: Array, terms: tuple[str, ...], reasons: Array, found: Identification | None = None
) -> tuple[Blank, ...]:
    blanks, counted = [], found and found._replace(reasons=reasons)
    for j in np.flatnonzero(reasons.any(axis=0)).tolist():
        for code, run in groupby(range(len(taus)), key=reasons[:, j].tolist().__getitem__):
            if code:
                levels, reason = list(run), Reason(code)
                words = counted.explain(levels[0], j) if counted else EXPLANATIONS[reason]
                low, high = taus[[levels[0], levels[-1]]].tolist()
                blanks.append(Blank(terms[j], low, high, reason.name.lower(), words))
    return tuple(blanks)
