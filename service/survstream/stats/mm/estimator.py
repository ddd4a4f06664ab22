"""The state of `mm`, and its renewal by a batch that is first fitted alone."""

from dataclasses import dataclass, fields

import numpy as np

from survstream.errors import BatchNotFittable, InputError, NotAvailable
from survstream.stats.answers.fit import Diagnostics, Fit, assemble, empty_fit
from survstream.stats.bandwidth import level_widths
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame, count_support
from survstream.stats.estimator import Setup
from survstream.stats.identification import MIN_EVENTS_ABOVE, Reason, identify, is_constant
from survstream.stats.mm.steps import renew_level, resampled_slopes
from survstream.stats.offline import MAX_RUNAWAY_SHARE, Problem, standardised_deviations
from survstream.stats.rows import Change, Rows
from survstream.stats.spread import Spread

MIN_RECORDS = 100
MIN_EVENTS_PER_TERM = 10
_MIN_EVENTS_ABOVE_IN_BATCH = 3
_MIN_SHARE_COUNTED = 0.9
_PERTURBATIONS = 250


@dataclass(frozen=True)
class BatchFit:
    """A batch's own fit, which does not depend on the history."""

    problem: Problem
    above: Array
    variance: Array  # V, whitened
    levels: int  # how many it identifies
    rows: Rows | None = None


@dataclass(frozen=True)
class Summary:
    """The summary statistics for each level, in coordinates centred on the first batch."""

    origin: Array
    totals: Array  # records, events, batches
    beta: Array
    gamma: Array  # N Gamma
    meat: Array  # the sum of n Gamma V n Gamma over batches
    counted: Array  # records in the batches that identified the level
    gram: Array
    above: Array  # see events_above

    @classmethod
    def zeros(cls, levels: int, p: int) -> "Summary":
        blocks = (levels, p, p)
        shapes = [(p,), (3,), (levels, p), blocks, blocks, (levels,), (p, p), (levels + 1, p, p)]
        return cls(*map(np.zeros, shapes))


@dataclass(frozen=True)
class MM:
    setup: Setup
    summary: Summary
    diagnostics: Diagnostics = Diagnostics()
    spread: Spread | None = None

    def __post_init__(self) -> None:
        if self.setup.weighted or self.setup.delayed:
            lacking = "weights" if self.setup.weighted else "delayed entry"
            raise InputError(f"method 'mm' does not take {lacking}; use method 'joint'")

    @property
    def n_records(self) -> int:
        return int(self.summary.totals[0])

    @property
    def n_events(self) -> int:
        return int(self.summary.totals[1])

    @property
    def held(self) -> None:
        return None

    def strays(self, rows: Rows) -> Array:
        return self._spread_with(rows).strays(rows)

    def refit(self, rows: Rows) -> "MM":
        raise NotAvailable("method 'mm' has no exact refit; use method 'joint'")

    def prepare(self, change: Change) -> BatchFit:
        if len(change.removed):
            raise NotAvailable("method 'mm' cannot retract or amend records; use method 'joint'")
        _require_fittable(change.added, self.setup.terms)
        problem = Problem(change.added, self.setup.taus)
        above = problem.events_above()
        weakest = np.linalg.eigvalsh(problem.basis.whiten(above[1:]))[:, 0]
        usable = weakest >= _MIN_EVENTS_ABOVE_IN_BATCH
        variance = np.zeros_like(self.summary.meat)
        if self.setup.resamples:
            replicates = problem.resample(self.setup.resamples, self._seed(stream=0))
            lost = problem.has_run_away(replicates - problem.beta)
            usable &= lost.mean(axis=0) <= MAX_RUNAWAY_SHARE
            scaled = standardised_deviations(replicates, lost[:, :, None]).swapaxes(0, 1)
            variance = scaled.mT @ scaled
        levels = int(np.logical_and.accumulate(usable).sum())
        if not levels:
            raise BatchNotFittable("the batch's events do not identify even the first level")
        return BatchFit(problem, above, variance, levels, change.added)

    def merge(self, increment: BatchFit) -> "MM":
        problem, levels, old = increment.problem, increment.levels, self.summary
        n = len(problem.y)
        origin = old.origin if self.n_records else problem.frame.origin
        # The history moves into the batch's whitened coordinates and back again.
        shift = Frame(problem.frame.origin - origin, problem.frame.scale)
        back = shift.uncentre() @ problem.basis.matrix
        forth, recentre = np.linalg.inv(back), np.linalg.inv(shift.uncentre())
        start = (old.beta - shift.to_user(np.zeros(len(origin)))) @ forth.T
        renewed, diagnostics = self._renew(problem, levels, start, back.T @ old.gamma @ back)
        slopes = self._slopes(problem, renewed)

        beta, gamma, meat, counted = map(np.copy, (old.beta, old.gamma, old.meat, old.counted))
        beta[:levels] = shift.to_user(renewed @ problem.basis.matrix.T)
        gamma[:levels] += forth.T @ slopes @ forth
        meat[:levels] += forth.T @ slopes @ increment.variance[:levels] @ slopes @ forth
        counted[:levels] += n
        totals = old.totals + np.array([n, problem.n_events, 1])
        gram = old.gram + n * forth.T @ forth
        above = old.above + recentre.T @ increment.above @ recentre
        spread = self._spread if increment.rows is None else self._spread_with(increment.rows)
        summary = Summary(origin, totals, beta, gamma, meat, counted, gram, above)
        return MM(self.setup, summary, diagnostics, spread)

    def estimate(self) -> Fit:
        taus, terms, summary = self.setup.taus, self.setup.terms, self.summary
        if not self.n_records:
            return self.setup.report(empty_fit("mm", taus, terms))
        support = np.full(len(terms), float(self.n_records))
        frame, basis = Frame(summary.origin, 1.0), Basis.of(summary.gram, support)
        needed = self.setup.min_events_above or MIN_EVENTS_ABOVE
        found = identify(taus, frame, basis, summary.above, support, needed)
        reasons = found.reasons
        left_out = summary.counted < _MIN_SHARE_COUNTED * self.n_records
        reasons[left_out[:, None] & (reasons == Reason.IDENTIFIED)] = Reason.BATCHES_TOO_SMALL
        covariance = np.full(summary.meat.shape, np.nan)
        if self.setup.resamples:
            seen = summary.counted > 0
            inverse = np.linalg.inv(basis.whiten(summary.gamma[seen]))
            bread = frame.uncentre() @ basis.matrix @ inverse
            covariance[seen] = bread @ basis.whiten(summary.meat[seen]) @ bread.mT
        fit = assemble("mm", taus, terms, frame, basis, summary.beta, covariance, reasons, found)
        return self.setup.report(
            fit,
            self._spread,
            n_records=self.n_records,
            n_events=self.n_events,
            totals=frame.totals(np.array([summary.gram[0], summary.above[0, 0]])),
            diagnostics=self.diagnostics,
        )

    def arrays(self) -> dict[str, Array]:
        summary = {field.name: getattr(self.summary, field.name) for field in fields(Summary)}
        return summary | self.setup.arrays() | (self.spread.arrays() if self.spread else {})

    def restore(self, arrays: dict[str, Array]) -> "MM":
        summary = Summary(*(arrays[field.name] for field in fields(Summary)))
        return MM(self.setup.as_stored(arrays), summary, spread=Spread.from_arrays(arrays))

    @property
    def _spread(self) -> Spread:
        return self.spread or Spread.guessed(self.summary.origin[1:], self.summary.gram)

    def _spread_with(self, rows: Rows) -> Spread:
        return self._spread.moved(rows) if self.n_records else Spread.of(rows)

    def _seed(self, stream: int) -> list[int]:
        return [self.setup.seed, stream, int(self.summary.totals[2])]

    def _renew(
        self, problem: Problem, levels: int, start: Array, gamma: Array
    ) -> tuple[Array, Diagnostics]:
        beta, y = problem.beta[:levels].copy(), problem.y[: problem.n_events]
        iterations = problem.diagnostics.iterations
        failures = problem.diagnostics.unconverged_levels
        for k in np.flatnonzero(self.summary.counted[:levels]):
            n_records = self.summary.counted[k] + len(problem.y)
            beta[k], steps, converged = renew_level(
                problem.event_z, y, problem.demand[k], gamma[k], start[k], n_records
            )
            iterations += steps
            failures += not converged
        return beta, Diagnostics(iterations, failures)

    def _slopes(self, problem: Problem, beta: Array) -> Array:
        """The history's part of H is linear already, so ReLS is needed for the batch's part only.

        The perturbations are sized to the batch. At the paper's 1/sqrt(N) they reach fewer of
        its events as the stream grows, and the noise in Gamma inflates the estimator's variance.
        """
        levels, p = beta.shape
        taus, scale = self.setup.taus[:levels], problem.frame.scale
        widths, _ = level_widths(taus, beta[:, 0], len(problem.y), scale)
        draws = np.random.default_rng(self._seed(stream=1)).standard_normal(
            (levels, max(_PERTURBATIONS, 25 * p), p)
        )
        perturbations = draws * (widths / np.sqrt(5 * p))[:, None, None]
        return resampled_slopes(problem.event_z, problem.y[: problem.n_events], beta, perturbations)


def _require_fittable(rows: Rows, terms: tuple[str, ...]) -> None:
    needed = MIN_EVENTS_PER_TERM * len(terms)
    if len(rows) < MIN_RECORDS or rows.n_events < needed:
        raise BatchNotFittable(
            f"method 'mm' needs a batch of at least {MIN_RECORDS} records and {needed} events, "
            f"but this one has {len(rows)} and {rows.n_events}; method 'joint' takes any batch"
        )
    events = rows.take(rows.event == 1)
    design = Frame.of(events).design(events)
    support = count_support(design)
    for term, relation in Basis.of(design @ design.T, support).aliased.items():
        fault = "constant" if is_constant(relation, term) else "collinear with earlier terms"
        raise BatchNotFittable(
            f"{terms[term]!r} is {fault} among the batch's events, and method 'mm' needs "
            "batches of full rank; method 'joint' takes any batch"
        )
    if support.min() < MIN_EVENTS_PER_TERM:
        raise BatchNotFittable(
            f"only {support.min():.0f} of the batch's events carry {terms[support.argmin()]!r}, "
            f"and method 'mm' needs {MIN_EVENTS_PER_TERM}; use larger batches or method 'joint'"
        )
