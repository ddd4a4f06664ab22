"""The joint method's two states: the records of the warm-up, and the sums after it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from survstream.errors import InputError
from survstream.stats.answers.fit import Diagnostics, Fit, assemble, empty_fit
from survstream.stats.bag import RowBag
from survstream.stats.bandwidth import Blur, Widths
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame, count_support
from survstream.stats.estimator import Estimator, Setup
from survstream.stats.exactness import UNKNOWN, Exactness, Trail
from survstream.stats.grid import Grid
from survstream.stats.identification import identify
from survstream.stats.joint.drift import Evidence, Monitor, gather_evidence
from survstream.stats.joint.history import Sums, System, enough_events, guide_for
from survstream.stats.joint.sandwich import covariance as sandwich_covariance
from survstream.stats.rows import Change, Rows
from survstream.stats.spread import Spread
from survstream.stats.tallies import Planes, Tally, events_above, tally

_State = TypeVar("_State", bound=Estimator)
_WARMUP_EVENTS_PER_TERM = 20
_LONGEST_WARMUP = 10  # times the configured one, while events are too few to linearise at


@dataclass(frozen=True)
class Increment:
    """What one batch adds to any Joint state that has the same frame."""

    change: Change
    frame: Frame
    sums: Sums
    sharpening: Array
    evidence: Evidence | None
    diagnostics: Diagnostics
    beta: Array | None = None  # where it was linearised


@dataclass(frozen=True)
class WarmUp:
    """The first records, refitted exactly: linearising at a poor estimate is never undone."""

    setup: Setup
    held: Rows

    @property
    def n_records(self) -> int:
        return len(self.held)

    @property
    def n_events(self) -> int:
        return self.held.n_events

    def strays(self, rows: Rows) -> Array:
        return Spread.of(self.held + rows).strays(rows)

    def refit(self, rows: Rows) -> "WarmUp | Joint":
        return WarmUp(self.setup.refined(), rows)._settled()

    def prepare(self, change: Change) -> Change:
        return change

    def merge(self, increment: Increment | Change) -> "WarmUp | Joint":
        change = increment if isinstance(increment, Change) else increment.change
        return WarmUp(self.setup, _without(self.held + change.added, change.removed))._settled()

    def estimate(self) -> Fit:
        if not len(self.held):
            empty = empty_fit("joint", self.setup.taus, self.setup.terms)
            return self.setup.report(replace(empty, exactness=Exactness()))
        return self._fitted._estimate(warming_up=True)

    def arrays(self) -> dict[str, Array]:
        return {"held": self.held.table} | self.setup.arrays()

    def restore(self, arrays: dict[str, Array]) -> "WarmUp | Joint":
        return _restore(self.setup, arrays)

    def _settled(self) -> "WarmUp | Joint":
        return self._linearised() if self._is_over() else self

    def _is_over(self) -> bool:
        warmup = max(self.setup.warmup, 1)
        events = min(_WARMUP_EVENTS_PER_TERM * len(self.setup.terms), warmup // 10)
        return self.n_records >= warmup * (1 if self.n_events >= events else _LONGEST_WARMUP)

    @cached_property
    def _sorted(self) -> Rows:
        return self.held.sorted()

    @cached_property
    def _fitted(self) -> "Joint":
        return Joint.first_fit(self.setup, self._sorted)

    def _linearised(self) -> "Joint":
        """The exact fit, or a second one if it shows that some levels need the guide."""
        sums = self._fitted.sums
        guide = guide_for(sums.crossings, sums.basis, self.n_records)
        if guide is None:
            return self._fitted
        return Joint.first_fit(self.setup, self._sorted, guide)


@dataclass(frozen=True)
class Joint:
    """The state after the warm-up: sums only. The estimate is the root of their linear system."""

    setup: Setup
    frame: Frame
    sums: Sums
    sharpening: Array  # added to t, it gives the latest batch its exact score again
    monitor: Monitor
    blur: Blur
    diagnostics: Diagnostics = Diagnostics()
    spread: Spread | None = None  # these two are None in sums of format 1
    trail: Trail | None = None

    @classmethod
    def first_fit(cls, setup: Setup, rows: Rows, guide: Array | None = None) -> "Joint":
        if rows.weighted or rows.delayed:
            raise InputError("weights and delayed entry cannot be fitted yet")
        n, p = len(rows), len(setup.terms)
        blank = Sums.zeros(len(setup.taus), p)
        start = cls(
            setup, Frame.of(rows), blank, blank.target, Monitor.empty(p), Blur().after(n, n)
        )
        fit = start._addition(blank, Change(rows, setup.no_rows(), n_new=0), guide)
        assert fit.beta is not None
        return replace(
            start,
            sums=fit.sums,
            sharpening=fit.sharpening,
            diagnostics=fit.diagnostics,
            spread=Spread.of(rows),
            trail=Trail(fit.beta, 0 * fit.beta, n),
        )

    @property
    def n_records(self) -> int:
        return int(self.sums.support[0])

    @property
    def n_events(self) -> int:
        return round(float(self.sums.crossings[1, :, 0, 0].sum()))

    @property
    def held(self) -> None:
        return None

    def strays(self, rows: Rows) -> Array:
        return self._spread.moved(rows).strays(rows)

    def refit(self, rows: Rows) -> "WarmUp | Joint":
        return in_place_of(self, WarmUp(self.setup, rows).refit(rows))

    def prepare(self, change: Change) -> Increment:
        if not len(change.removed):
            return self._addition(self.sums, change)
        self._check_removal(change)
        taken, beta = self._retraction(change.removed)
        addition = self._addition(self.sums - taken, change)
        return replace(addition, sums=addition.sums - taken, beta=beta)

    def merge(self, increment: Increment | Change) -> "WarmUp | Joint":
        if isinstance(increment, Change):  # prepared before the warm-up ended
            increment = self.prepare(increment)
        elif not self._fits(increment):  # a rebuilt state
            increment = self.prepare(increment.change)
        sums, monitor = self.sums + increment.sums, self.monitor
        if not sums.support[0]:
            return WarmUp(self.setup, self.setup.no_rows())
        if increment.evidence:
            monitor = monitor.observe(increment.evidence, sums.basis)
        blur = self.blur.after(len(increment.change.added), int(sums.support[0]))
        change, trail = increment.change, self.trail
        if trail and increment.beta is not None:
            trail = trail.after(increment.beta, len(change))
        spread = self._spread.moved(change.added, change.removed)
        return replace(
            self,
            sums=sums,
            sharpening=increment.sharpening,
            monitor=monitor,
            blur=blur,
            diagnostics=increment.diagnostics,
            spread=spread,
            trail=trail,
        )

    def estimate(self) -> Fit:
        return self._estimate(warming_up=False)

    def arrays(self) -> dict[str, Array]:
        frame = {"origin": self.frame.origin, "scale": np.array([self.frame.scale])}
        blurring = {"sharpening": self.sharpening, "blur": np.array(self.blur, dtype=np.float64)}
        parts = self.sums, self.monitor, self.setup, self._spread, self.trail
        return frame | blurring | {k: v for p in parts if p for k, v in p.arrays().items()}

    def restore(self, arrays: dict[str, Array]) -> "WarmUp | Joint":
        return _restore(self.setup, arrays)

    @cached_property
    def _steps(self) -> Array:
        return Grid.of(self.setup.taus).steps

    @property
    def _spread(self) -> Spread:
        return self.spread or Spread.guessed(self.frame.origin[1:], self.sums.gram)

    def _estimate(self, warming_up: bool) -> Fit:
        taus, terms = self.setup.taus, self.setup.terms
        basis, crossings = self.sums.basis, self.sums.crossings
        sharpened = replace(self.sums, target=self.sums.target + self.sharpening)
        system = System(sharpened, basis, taus, self.n_records, self.frame.scale)
        covariance = sandwich_covariance(
            basis.whiten(crossings),
            system.inverse_root,
            system.density,
            self._steps,
            self.frame.uncentre() @ basis.matrix,
            self.setup.groups,
        )
        needed = enough_events(self.n_records)
        if bar := self.setup.min_events_above:  # once the guide acts, its own bar is the least
            needed = max(bar, 0 if warming_up else needed)
        found = identify(
            taus, self.frame, basis, events_above(crossings), self.sums.support, needed
        )
        beta, exactness = system.root(), UNKNOWN
        fit = assemble(
            "joint", taus, terms, self.frame, basis, beta, covariance, found.reasons, found
        )
        if self.trail:
            exactness = self.trail.judge(beta, self.frame.uncentre(), fit.se, taus)
        fit = replace(
            fit,
            n_records=self.n_records,
            n_events=self.n_events,
            warming_up=warming_up,
            smoothing=self.blur.smoothing(taus, basis.rank),
            drift=self.monitor.latest,
            diagnostics=self.diagnostics,
            exactness=exactness,
        )
        return self.setup.report(fit, self._spread)

    def _fits(self, increment: Increment) -> bool:
        same_grid = increment.sharpening.shape == self.sharpening.shape
        return same_grid and np.array_equal(increment.frame.origin, self.frame.origin)

    def _addition(self, history: Sums, change: Change, guide: Array | None = None) -> Increment:
        rows, n_new = change.added, change.n_new
        if not len(rows):
            zero = history - history
            return Increment(change, self.frame, zero, zero.target, None, Diagnostics())
        design, y, event = self.frame.design(rows), self.frame.response(rows), rows.event
        support = history.support + count_support(design)
        n_records, basis = support[0], Basis.of(history.gram + design @ design.T, support)
        if history.support[0]:
            guide = guide_for(history.crossings, basis, n_records)
        system = System(history, basis, self.setup.taus, n_records, self.frame.scale, guide)
        planes, iterations, failures = system.solve(basis.matrix.T @ design, y, event)
        tallied = self._tally(design, y, event, planes, basis, n_records)
        sums = Sums.linearised(design, planes.beta, self._steps, tallied)
        sharpening, evidence = tallied.blurred_scores - tallied.scores, None
        if n_new:
            # An amended case is one that survived until now, so its score has no mean of zero.
            if n_new < len(rows):
                new = np.ascontiguousarray(design[:, :n_new])
                tallied = self._tally(new, y[:n_new], event[:n_new], planes, basis, n_records)
            everyone = history.crossings + sums.crossings
            evidence = gather_evidence(n_new, tallied, everyone, self._steps, basis)
        diagnostics = Diagnostics(iterations, failures)
        return Increment(change, self.frame, sums, sharpening, evidence, diagnostics, planes.beta)

    def _retraction(self, rows: Rows) -> tuple[Sums, Array]:
        design, y = self.frame.design(rows), self.frame.response(rows)
        n_records, basis = self.n_records, self.sums.basis
        guide = guide_for(self.sums.crossings, basis, n_records)
        system = System(self.sums, basis, self.setup.taus, n_records, self.frame.scale, guide)
        planes = Planes.touching_nothing(system.root())
        tallied = self._tally(design, y, rows.event, planes, basis, n_records)
        return Sums.linearised(design, planes.beta, self._steps, tallied), planes.beta

    def _tally(
        self, design: Array, y: Array, event: Array, planes: Planes, basis: Basis, n_records: float
    ) -> Tally:
        z, curve = basis.matrix.T @ design, planes.beta[:, 0]
        widths = Widths.of(self.setup.taus, curve, z, n_records, self.frame.scale)
        return tally(design, y, event, planes, self._steps, widths)

    def _check_removal(self, change: Change) -> None:
        events = change.removed.n_events
        censored = len(change.removed) - events
        if events > self.n_events or censored > self.n_records - self.n_events:
            raise InputError(
                f"cannot retract {events} events and {censored} censored records: the model "
                f"holds {self.n_events} and {self.n_records - self.n_events}"
            )


def in_place_of(old: Estimator, refitted: _State) -> _State:
    """A refit knows nothing of the order of arrival, so the old drift test goes on."""
    if isinstance(old, Joint) and isinstance(refitted, Joint):
        return replace(refitted, monitor=old.monitor)
    return refitted


def _restore(setup: Setup, arrays: dict[str, Array]) -> WarmUp | Joint:
    setup = setup.as_stored(arrays)
    if "held" in arrays:
        return WarmUp(setup, replace(setup.no_rows(), table=arrays["held"]))
    sums = Sums(*(arrays[field.name] for field in fields(Sums)))
    frame = Frame(arrays["origin"], float(arrays["scale"][0]))
    monitor, blur = Monitor.from_arrays(arrays), Blur(*arrays["blur"].tolist())
    spread, trail = Spread.from_arrays(arrays), Trail.from_arrays(arrays)
    return Joint(
        setup, frame, sums, arrays["sharpening"], monitor, blur, Diagnostics(), spread, trail
    )


def _without(rows: Rows, removed: Rows) -> Rows:
    if not len(removed):
        return rows
    bag = RowBag(rows)
    bag.add(rows)
    bag.remove(removed)
    return bag.rows()
