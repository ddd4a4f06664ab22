"""A fitted model, and the questions that it can answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from survstream.errors import InputError, needs_extra
from survstream.stats._durations import in_unit, require_units
from survstream.stats._follow_up import past_follow_up
from survstream.stats.answers import words
from survstream.stats.answers.coefficients import Blank, Coefficients, Diagnostics, Drift, Range
from survstream.stats.answers.contrasts import combined
from survstream.stats.answers.description import describe
from survstream.stats.answers.formula import Formula
from survstream.stats.answers.inference import exponentiate
from survstream.stats.answers.prediction import (
    Prediction,
    limits_of,
    log_quantiles,
    usable_terms,
)
from survstream.stats.answers.profile_levels import ProfileLevels
from survstream.stats.answers.survival import Curve, Survival, read_times
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.identification import EXPLANATIONS, Identification, Reason
from survstream.stats.inputs import broadcast, named_columns
from survstream.stats.rows import read_covariates

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

__all__ = ["Blank", "Diagnostics", "Drift", "Fit", "assemble", "empty_fit"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Coefficients):
    """A fitted model, as `OnlineCQR.estimate` and `peng_huang` give it.

    Arrays have a row for each level and a column for each term. Coefficients are on the log-time
    scale, in the covariates' own units. What the data do not identify is NaN.

    Attributes
    ----------
    taus : array
        The quantile levels.
    terms : tuple of str
        The terms' names, the intercept first.
    beta, se : array
        The coefficients and their standard errors.
    blanks : tuple of Blank
        Each run of NaN, with its reason.
    warnings : tuple of str
        What makes the fit doubtful.
    n_records, n_events : int
        How many records were fitted, and how many of them had the event.
    method : str
        "joint", "mm", or "offline" from `peng_huang`.
    warming_up : bool
        Whether the model still keeps its first records and refits them exactly.
    exactness : Exactness
        How far the estimate has moved since it was last exact.
    drift : Drift or None
        The latest test of whether new records differ from earlier ones, once there is one.
    landmark : float
        The time from which answers count.
    horizon : float or None
        Where net survival's follow-up is cut.
    """

    formula: Formula | None = None
    time_unit: str | None = None
    covariate_units: Mapping[str, str] | None = None  # of those that were durations

    def __repr__(self) -> str:
        levels = f"{len(self.taus)} levels to " * (len(self.taus) > 1) + f"tau {self.taus[-1]:g}"
        return (
            f"Fit(method={self.method!r}, terms={self.terms}, {levels}, "
            f"n_records={self.n_records}, n_events={self.n_events}, exact={self.exact}"
            f"{', net=True' * self.net})"
        )

    def groups(self) -> Mapping[str, Sequence[str]]:
        """Tell which terms belong to each covariate.

        Returns
        -------
        mapping
            For each covariate, the names of the terms that involve it.
        """
        return self.formula.groups if self.formula else super().groups()

    def predict(self, profile: Any, *, extrapolate: bool = False) -> Prediction:
        """Predict the quantiles of survival time for cases with given covariates.

        Parameters
        ----------
        profile : mapping, array_like or data frame
            A value for each covariate. Several profiles are the rows of a matrix or a frame.
        extrapolate : bool, default False
            Also answer past `follow_up_end`, where only the model's form supports the answer.

        Returns
        -------
        Prediction
            A time and its limits for each level.
        """
        whole, design = self.on_grid or self, self._design(profile)
        parts = np.array([limits_of(*whole._log_quantiles(z)) for z in design])
        answers = _for_profiles(parts[:, :, whole.taus.searchsorted(self.taus)])
        is_late = answers[0] > self._end
        time, lower, upper = np.where(is_late & (not extrapolate), np.nan, answers)
        blanks = (self._past_end,) if is_late.any() and not extrapolate else ()
        marks = is_late & extrapolate
        return Prediction(
            self.taus, time, lower, upper, self._outside(design), blanks, marks, self.net
        )

    def survival(
        self, profile: Any, times: Any, given: Any = 0, *, extrapolate: bool = False
    ) -> Survival:
        """Predict the share of cases with given covariates that is still without the event.

        Parameters
        ----------
        profile : mapping, array_like or data frame
            A value for each covariate. Several profiles are the rows of a matrix or a frame.
        times : array_like
            The times to report.
        given : float, default 0
            Count only the cases that are without the event at this time.
        extrapolate : bool, default False
            Also answer past `follow_up_end`, where only the model's form supports the answer.

        Returns
        -------
        Survival
            A probability and its limits for each time.
        """
        whole, design = self.on_grid or self, self._design(profile)
        unit = self.time_unit
        times, given = read_times(in_unit(times, unit, "times"), in_unit(given, unit, "given"))
        parts, blanks = np.empty((len(design), 3, len(times))), []
        is_late = times > self._end
        is_wanted = ~is_late | extrapolate
        for z, part in zip(design, parts, strict=True):
            records = whole.reach.records_like(z) if whole.reach else np.inf
            curve = Curve(whole.taus, *whole._log_quantiles(z)[:2], records)
            for k, time in enumerate(times):
                part[:, k] = curve.survival(time, given, partial(self._correlation, z))
            if len(unreached := times[np.isnan(part[0]) & is_wanted]):
                blanks.append(curve.why_blank(unreached.max(), self.net))
                if whole.reach and whole.reach.found.trusted is not None:
                    blanks.append("an exact fit may reach further, so a refit is due")
        probability, lower, upper = _for_profiles(np.where(is_wanted, parts, np.nan))
        blanks += [] if is_wanted.all() else [self._past_end]
        reasons, marks = tuple(dict.fromkeys(blanks)), is_late & extrapolate
        outside = self._outside(design)
        return Survival(times, probability, lower, upper, given, reasons, outside, marks, self.net)

    def summary(self, tau_range: Range = None) -> str:
        """Report the fit in words and tables.

        Parameters
        ----------
        tau_range : (float, float), optional
            The lowest and the highest level to take in. By default it runs to the last level from
            0.1, or from a fifth of the last level if that is lower.

        Returns
        -------
        str
            The coefficients, their averages and tests, the checks, the blanks and the warnings.
        """
        described = self._describe(tau_range)
        kind = self.method + ", net survival" * self.net
        title = f"{kind}: {self.n_records:,} cases, {self.n_events:,} events"
        notes = [*(f"Warning: {warning}." for warning in self.warnings), *words.notes(described)]
        parts = [title, *map(words.as_text, words.tables(described)), "\n".join(notes)]
        return "\n\n".join(filter(None, parts))

    def plot(self, tau_range: Range = None) -> "Figure":
        """Draw each term's curve and each spline's shape. It needs the `plot` extra.

        Parameters
        ----------
        tau_range : (float, float), optional
            The lowest and the highest level to take in. By default it runs to the last level from
            0.1, or from a fifth of the last level if that is lower.

        Returns
        -------
        matplotlib.figure.Figure
            A new pyplot figure.
        """
        from survstream.stats.answers.figure import draw, new_figure

        return draw([self._describe(tau_range)], new_figure())

    def to_frame(self) -> "pandas.DataFrame":
        """Give the coefficients as a table. It needs the `frame` extra.

        Returns
        -------
        pandas.DataFrame
            A row for each `tau` and `term`, with `beta`, `se`, `lower`, `upper` and `time_ratio`,
            and `band_lower` and `band_upper` where the method has bands.
        """
        with needs_extra("frame", "to_frame"):
            import pandas
        columns = {"beta": self.beta, "se": self.se, "lower": self.lower, "upper": self.upper}
        if self.term_covariance is not None:
            columns["band_lower"], columns["band_upper"] = self.bands()
        columns["time_ratio"] = self.time_ratio
        index = {"tau": self.taus.repeat(len(self.terms)), "term": self.terms * len(self.taus)}
        frame = pandas.DataFrame(index | {name: grid.ravel() for name, grid in columns.items()})
        return frame.assign(net=True) if self.net else frame

    def _describe(self, tau_range: Range) -> dict[str, Any]:
        splines = self.formula.splines() if self.formula else {}
        return describe(self, tau_range, self.groups(), splines)

    def _design(self, profiles: Any) -> Array:
        """A row for each profile, with the intercept."""
        require_units(profiles, self.covariate_units or {})
        if self.formula:
            profiles = self.formula.columns(profiles)
        elif hasattr(profiles, "keys") and not hasattr(profiles, "columns"):
            given = {str(name): profiles[name] for name in list(profiles.keys())}
            if sorted(given) != sorted(self.terms[1:]):
                raise InputError(f"the profile must name {list(self.terms[1:])}, not {list(given)}")
            profiles = broadcast(given) if given else np.empty((1, 0))
        elif named_columns(profiles) is None:
            profiles = np.atleast_2d(profiles)
        matrix, _ = read_covariates(profiles, self.terms)
        if not len(matrix):
            raise InputError("there is no profile to predict for")
        return np.column_stack([np.ones(len(matrix)), matrix])

    @property
    def _end(self) -> float:
        return np.inf if (end := self.follow_up_end) is None else end

    @property
    def _past_end(self) -> str:
        if self.horizon and self._end == self.horizon - self.landmark:
            return (
                f"net survival is followed up to {self._end:g}: a later time needs a later horizon"
            )
        return past_follow_up(self._end)

    def _log_quantiles(self, z: Array) -> tuple[Array, Array, Array | None]:
        """With their errors, and the margins to their limits."""
        centre, se = log_quantiles(self.beta, self.level_covariance, self.aliases, z)
        if not self.reach or (used := usable_terms(self.aliases, z)) is None:
            return centre, se, None
        if np.isnan(centre).any() and (more := np.isnan(centre) & self.reach.levels(z, used)).any():
            variance = self.covariance_of(z[None])[:, 0, :, 0].diagonal()
            more &= variance > 0
            centre[more] = self.reach.beta[more][:, used] @ z[used]
            se[more] = np.sqrt(variance[more])
        below, above, runs_away = self.reach.margins(self.taus, z, used, se + 0 * centre)
        centre[runs_away] = np.nan
        return centre, se, np.array([below, above])

    def _quantiles_of(self, covariates: Array) -> Array:
        """For many of the fit's own records at once, without limits and past follow-up too."""
        design = np.column_stack([np.ones(len(covariates)), covariates])
        used = design != 0
        used[:, list(self.aliases)] = False
        beta, is_known = self.beta, ~(np.isnan(self.beta) @ used.T)
        if self.reach:
            beta, is_known = self.reach.beta, is_known | self.reach.levels_of_each(design, used)
        return exponentiate(np.where(is_known, np.nan_to_num(beta) @ (design * used).T, np.nan).T)

    def _outside(self, design: Array) -> tuple[str, ...]:
        far = self.spread.outside(design[:, 1:]).any(axis=0) if self.spread else ()
        return tuple(self.terms[j + 1] for j in np.flatnonzero(far))

    def _correlation(self, z: Array, level: int, other: int) -> float:
        """Between a profile's quantiles at two levels of the grid that was solved."""
        pair = np.ix_([level, other], [level, other])
        covariance = (self.on_grid or self).covariance_of(z[None], "survival given a time")
        (first, shared), (_, second) = covariance[:, 0, :, 0][pair]
        return float(shared / np.sqrt(first * second))


def _for_profiles(parts: Array) -> Array:
    """From (profiles, 3, values) to three arrays, which lack the first axis for one profile."""
    return parts[0] if len(parts) == 1 else parts.swapaxes(0, 1)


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
    across, full = None, None
    if covariance.ndim == 4:
        full = covariance
        across = np.einsum("kjrj->jkr", covariance).copy()
        covariance = np.einsum("kjkm->kjm", covariance).copy()
    variance, beta = covariance.diagonal(0, 1, 2), frame.to_user(centred)
    # Only retraction can leave a variance that is not positive, and only with next to no records.
    if np.count_nonzero(lost := variance <= 0):
        reasons = np.where((reasons == 0) & lost, int(Reason.TOO_FEW_RECORDS), reasons)
    shown, blanks = beta.copy(), tuple[Blank, ...]()
    if np.count_nonzero(reasons):
        known, blanks = np.where(reasons == 0, 1.0, np.nan), _blanks(taus, terms, reasons, found)
        shown, variance = beta * known, variance * known
        covariance = covariance * known[:, :, None] * known[:, None, :]
        if across is not None:
            across *= known.T[:, :, None] * known.T[:, None, :]
    return Fit(
        method,
        taus.copy(),
        terms,
        beta=shown,
        reach=ProfileLevels(beta, found) if found and method == "joint" else None,
        se=np.sqrt(variance),
        blanks=blanks,
        level_covariance=covariance,
        term_covariance=across,
        combiner=None if full is None else partial(combined, full),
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
