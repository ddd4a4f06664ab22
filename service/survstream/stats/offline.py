"""Peng and Huang's estimator on all the data at once, with multiplier resampling."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError
from survstream.stats._durations import duration_units
from survstream.stats.answers.fit import Diagnostics, Fit, assemble
from survstream.stats.bandwidth import Widths
from survstream.stats.cautions import with_warnings
from survstream.stats.compiled import Array, kernel
from survstream.stats.coordinates import Basis, Frame, count_support
from survstream.stats.entry import Entries, counted
from survstream.stats.estimator import Setup
from survstream.stats.exactness import Exactness
from survstream.stats.identification import (
    MIN_EVENTS_ABOVE,
    Identification,
    Reason,
    check_bar,
    identify,
)
from survstream.stats.inputs import same_time_unit
from survstream.stats.limits import check_size
from survstream.stats.rows import Rows, check_grid, check_landmark, read_rows
from survstream.stats.solver import Partition, move_plane, solve_level
from survstream.stats.spread import Spread
from survstream.stats.tallies import Planes, events_above, tally, trapezoid_steps
from survstream.stats.threads import usable_cores as usable_cores

_PROXIMAL = 1e-8  # too faint to move a vertex; it keeps an unbounded level finite
_RUNAWAY = 50  # spreads of log time: a replicate this far from the fit has no solution
MAX_RUNAWAY_SHARE = 0.1


def peng_huang(
    X: Any,
    time: ArrayLike,
    event: ArrayLike,
    taus: ArrayLike,
    resamples: int = 250,
    seed: int = 0,
    *,
    literal_grid: bool = False,
    min_events_above: float | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    landmark: float = 0.0,
) -> Fit:
    """Fit censored quantile regression to all the records at once (Peng and Huang, JASA 2008).

    Parameters
    ----------
    X : data frame, mapping or array_like
        The covariates, with a row for each record and no intercept. Columns name the terms.
    time : array_like
        From time zero to the event or the censoring. It is positive, and not logged.
    event : array_like
        1 for an event, and 0 for censoring.
    taus : array_like
        The quantile levels to report, increasing and between 0 and 1. The median is 0.5.
    resamples : int, default 250
        Refits for the standard errors, at least 10. With 0, `se` is NaN.
    seed : int, default 0
        For the resampling.
    literal_grid : bool, default False
        Solve on `taus` alone, as R's `crq` does. Otherwise a finer grid is solved, since
        levels that lie far apart bias the estimate.
    min_events_above : float, optional
        How many events must be observed after a quantile for it to be reported. By default
        it is 20 or more. Lower it for a small cohort.
    weights : array_like, optional
        Sampling weights.
    entry : array_like, optional
        The time after which each record is at risk, if it came under observation late.
    landmark : float, default 0
        Model the further survival of those alive at this time. Answers count time from it.

    Returns
    -------
    Fit
        It has no model checks and no drift test.
    """
    rows, terms = read_rows(X, time, event, weights=weights, entry=entry)
    rows = rows.after(landmark := check_landmark(landmark))
    options: dict[str, Any] = {"literal_grid": literal_grid, "min_events_above": min_events_above}
    fit = fit_offline(rows, terms, check_grid(taus), resamples, seed, landmark=landmark, **options)
    fit = replace(fit, time_unit=same_time_unit(None, [time]), covariate_units=duration_units(X))
    return with_warnings(fit, rows)


def check_resampling(resamples: int, seed: int) -> None:
    if not isinstance(resamples, int | np.integer) or resamples < 0 or 0 < resamples < 10:
        raise InputError(f"resamples must be 0, or a whole number from 10 up, not {resamples!r}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")


def fit_offline(
    rows: Rows,
    terms: tuple[str, ...],
    taus: Array,
    resamples: int,
    seed: int,
    *,
    literal_grid: bool = False,
    min_events_above: float | None = None,
    landmark: float = 0.0,
) -> Fit:
    check_size(len(taus), len(terms))
    check_resampling(resamples, seed)
    if not len(rows):
        raise InputError("there are no records to fit")
    setup = Setup(taus, terms, seed, 0, resamples, None, literal_grid, min_events_above)
    setup = replace(
        setup, weighted=rows.weighted, delayed=rows.delayed, landmark=landmark
    ).refined()
    problem, taus = Problem(rows, setup.taus), setup.taus
    frame, basis, (levels, p) = problem.frame, problem.basis, (len(taus), len(terms))
    needed = check_bar(min_events_above) or MIN_EVENTS_ABOVE
    found = problem.identify(needed)
    setup.blank_fine_start(reasons := found.reasons)
    covariance: Array = np.full((levels, p, p), np.nan)
    if resamples:
        to_user = frame.uncentre() @ basis.matrix
        deviations = (problem.resample(resamples, [seed]) - problem.beta) @ to_user.T
        lost = np.abs(deviations) > _RUNAWAY * frame.scale * np.linalg.norm(to_user, axis=1)
        unstable = np.logical_or.accumulate(lost.mean(axis=0) > MAX_RUNAWAY_SHARE)
        reasons[unstable & (reasons == Reason.IDENTIFIED)] = Reason.BEYOND_FOLLOW_UP
        flat = standardised_deviations(deviations, lost).reshape(resamples, -1)
        covariance = (flat.T @ flat).reshape(levels, p, levels, p)
    centred = problem.beta @ basis.matrix.T
    fit = assemble("offline", taus, terms, frame, basis, centred, covariance, reasons, found)
    return setup.report(
        fit,
        Spread.of(rows),
        n_records=len(rows),
        n_events=rows.n_events,
        totals=frame.totals(np.array([np.ones(len(rows)), problem.event]) @ problem.design.T),
        diagnostics=problem.diagnostics,
        exactness=Exactness(),
    )


def standardised_deviations(deviations: Array, lost: Array) -> Array:
    """Replicates scaled so that their sum of products is the covariance of those not lost."""
    kept = np.maximum((~lost).sum(axis=0), 2)
    mean = np.where(lost, 0, deviations).sum(axis=0) / kept
    scaled: Array = np.where(lost, 0, deviations - mean) / np.sqrt(kept - 1)
    return scaled


class Problem:
    """One set of records in its own whitened coordinates, with its Peng-Huang fit."""

    def __init__(self, rows: Rows, taus: Array) -> None:
        rows = rows.take(np.argsort(-rows.event, kind="stable"))
        self.taus, self.frame, self.n_events = taus, Frame.of(rows), rows.n_events
        self.design, self.event = self.frame.design(rows), rows.event
        self.support = count_support(self.design)
        self._rows, self._weight = rows, rows.weight / self.frame.weight
        self._gram = (self.design * self._weight) @ self.design.T
        self.basis, self._entries = Basis.of(self._gram, self.support), Entries.of(rows, self.frame)
        self.z, self.y = self.basis.matrix.T @ self.design, self.frame.response(rows)
        self.event_z = np.ascontiguousarray(self.z[:, : self.n_events])
        self._steps = np.diff(-np.log1p(-taus), prepend=0.0)
        self.beta, self.demand, iterations, failures = self._solve(np.ones(len(rows)))
        self.diagnostics = Diagnostics(iterations, failures)

    def events_above(self) -> Array:
        return events_above(self._crossings(self._weight))

    def identify(self, needed: float) -> Identification:
        weights = [self._weight, self._weight**2] if self._rows.weighted else [self._weight]
        crossings = [self._crossings(weight) for weight in weights]
        entries = None
        if self._rows.delayed:
            entries = np.array(
                [self._crossings(weight, self._entries).sum(0) for weight in weights]
            )
        above, risk = counted(crossings, entries, self._gram, self.basis)
        share = (self.design != 0) @ self._weight / self._weight.sum()
        return identify(self.taus, self.frame, self.basis, above, self.support, needed, share, risk)

    def _crossings(self, weight: Array, entries: Entries | None = None) -> Array:
        # Lifted a little, so that an event on a plane does not count as above it.
        rows, y = entries or (np.arange(len(self.y)), self.y - 1e-6)
        planes = Planes.touching_nothing(self.beta @ self.basis.matrix.T)
        widths, steps = Widths.negligible(len(self.taus), len(y)), trapezoid_steps(self.taus)
        design = self.design.take(rows, axis=1)
        return tally(design, y, self.event[rows], planes, steps, widths, weight[rows]).crossings

    def resample(self, count: int, seed: Sequence[int]) -> Array:
        """Refits under exponential weights. Each has its own seed, so threads change nothing."""

        def refit(replicate: int) -> Array:
            random = np.random.default_rng([*seed, replicate])
            return self._solve(random.standard_exponential(len(self.y)))[0]

        with ThreadPoolExecutor(usable_cores()) as pool:
            return np.array(list(pool.map(refit, range(count))))

    def has_run_away(self, deviations: Array) -> Array:
        lost: Array = np.linalg.norm(deviations, axis=-1) > _RUNAWAY * self.frame.scale
        return lost

    @cached_property
    def _sides(self) -> tuple[Partition, Partition, Array, Array]:
        """The events; the censored and the entries, with their rows; and the starters' z."""
        (late, entry_y), n = self._entries, self.n_events
        rows = np.append(np.arange(n, len(self.y)), late)
        y, sign = np.append(self.y[n:], entry_y), np.ones(len(rows))
        sign[len(rows) - len(late) :] = -1  # an entry is a censored record taken away
        events = Partition.above(self.event_z, self.y[:n], np.ones(n), np.ones(n))
        others = Partition.above(self.z.take(rows, axis=1), y, np.zeros(len(y)), sign)
        return events, others, rows, self.z * (self._rows.entry == 0)

    def _solve(self, multipliers: Array) -> tuple[Array, Array, int, int]:
        weight, (events, others, rows, starters) = multipliers * self._weight, self._sides
        events = events.reweighted(weight[: self.n_events])
        others = others.reweighted(others.weight * weight[rows])
        pull = _PROXIMAL * len(weight) / self.frame.scale
        return _sweep(events, others, starters @ weight, self._steps, pull, self.frame.scale)


@kernel
def _sweep(
    events: Partition, others: Partition, starters: Array, steps: Array, pull: float, scale: float
) -> tuple[Array, Array, int, int]:
    """Each level's solution and its sum of w z times the hazard so far.

    The risk set is the starters less the rows under the last plane. It is this replicate's own, and
    an event on the plane counts by its dual value.
    """
    p, levels = len(starters), len(steps)
    beta, demand = np.empty((levels, p)), np.empty((levels, p))
    Q, root = np.zeros((p, p)), np.zeros((p, p))
    for j in range(p):
        Q[j, j], root[j, j] = pull, 1 / np.sqrt(pull)
    b, g, total, on_plane = np.zeros(p), np.empty(p), np.zeros(p), np.empty(p, np.int64)
    iterations, failures, radius = 0, 0, scale
    for k in range(levels):
        for j in range(p):
            total[j] += steps[k] * (starters[j] - events.under[0, j] - others.under[0, j])
            demand[k, j], g[j] = total[j], -total[j] - pull * b[j]
        taken, converged, radius = solve_level(events, 0.0, Q, root, g, b, radius, on_plane)
        if k == 0:
            radius = 0.2 * scale
        iterations += taken
        failures += not converged
        move_plane(others, b, 0.0)
        for j in range(p):
            beta[k, j] = b[j]
    return beta, demand, iterations, failures
