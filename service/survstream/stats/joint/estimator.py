"""The joint method's two states: the records of the warm-up, and the sums after it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from survstream.errors import InputError
from survstream.stats.answers._limits import Profiles, level_variances, term_margins
from survstream.stats.answers.fit import Diagnostics, Fit, assemble, empty_fit
from survstream.stats.answers.profile_levels import ProfileLevels
from survstream.stats.bag import RowBag
from survstream.stats.bandwidth import Blur
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Frame
from survstream.stats.estimator import Estimator, Setup
from survstream.stats.exactness import UNKNOWN, Exactness, LinearisationPath
from survstream.stats.grid import Grid
from survstream.stats.identification import Reason
from survstream.stats.joint.drift import Monitor
from survstream.stats.joint.history import Sums, System, enough_events
from survstream.stats.joint.linearisation import Increment as Increment
from survstream.stats.joint.linearisation import Linearisation
from survstream.stats.joint.probes import choose_probes
from survstream.stats.joint.sandwich import Sandwich
from survstream.stats.joint.score_tests import ScoreTests
from survstream.stats.rows import Change, Rows
from survstream.stats.spread import Spread

_State = TypeVar("_State", bound=Estimator)
_WARMUP_EVENTS_PER_TERM = 20
_WARMUP_STARTERS = 1_000  # records under observation from time 0
_LONGEST_WARMUP = 10  # times the configured one, while events are too few to linearise at
_NEARLY_EXACT = 0.02  # of the records: so many may change before a plateau blanks every term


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
        return Spread._of_covariates(self.held + rows if len(self.held) else rows).strays(rows)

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
        starters = self.n_records - np.count_nonzero(self.held.entry)
        is_firm = self.n_events >= events and starters >= min(_WARMUP_STARTERS, warmup // 5)
        return self.n_records >= warmup * (1 if is_firm else _LONGEST_WARMUP)

    @cached_property
    def _sorted(self) -> Rows:
        return self.held.sorted()

    @cached_property
    def _fitted(self) -> "Joint":
        return Joint.first_fit(self.setup, self._sorted)

    def _linearised(self) -> "Joint":
        """The exact fit, or a second one if it shows that some levels need the guide."""
        sums = self._fitted.sums
        guide = sums.guide(sums.basis, sums.size)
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
    trail: LinearisationPath | None = None
    probes: Array | None = None  # see choose_probes

    @classmethod
    def first_fit(cls, setup: Setup, rows: Rows, guide: Array | None = None) -> "Joint":
        n, p, frame, probes = (
            len(rows),
            len(setup.terms),
            Frame.of(rows),
            choose_probes(setup, rows),
        )
        blank, change = Sums.zeros(len(setup.taus), p), Change(rows, setup.no_rows(), n_new=0)
        fit = Linearisation(setup, frame, probes).addition(blank, change, guide)
        assert fit.beta is not None
        blur, trail = Blur().after(n, fit.sums.size), LinearisationPath(fit.beta, 0 * fit.beta, n)
        state = setup, frame, fit.sums, fit.sharpening, Monitor.empty(p), blur, fit.diagnostics
        return cls(*state, Spread.of(rows), trail, probes)

    @property
    def n_records(self) -> int:
        return int(self.sums.support[0])

    @property
    def n_events(self) -> int:
        return round(float(self.sums.totals[1, 0]))

    @property
    def held(self) -> None:
        return None

    def strays(self, rows: Rows) -> Array:
        return self._spread._with_covariates(rows).strays(rows)

    def refit(self, rows: Rows) -> "WarmUp | Joint":
        return in_place_of(self, WarmUp(self.setup, rows).refit(rows))

    def prepare(self, change: Change) -> Increment:
        here = Linearisation(self.setup, self.frame, self.probes)
        if not len(change.removed):
            return here.addition(self.sums, change)
        self._check_removal(change)
        taken, beta = here.retraction(self.sums, change.removed)
        addition = here.addition(self.sums - taken, change)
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
        blur = self.blur.after(len(increment.change.added), sums.size)
        change, trail = increment.change, self.trail
        if trail and increment.beta is not None:
            trail = trail.after(increment.beta, len(change))
        spread = self._spread.moved(change.added, change.removed)
        state = self.setup, self.frame, sums, increment.sharpening, monitor, blur
        return Joint(*state, increment.diagnostics, spread, trail, self.probes)

    def estimate(self) -> Fit:
        return self._estimate(warming_up=False)

    def arrays(self) -> dict[str, Array]:
        scales = [self.frame.scale] + [self.frame.weight] * self.setup.weighted
        frame = {"origin": self.frame.origin, "scale": np.array(scales)}
        if self.probes is not None:
            frame["probes"] = self.probes.astype(np.float64)
        blurring = {"sharpening": self.sharpening, "blur": np.array(self.blur, dtype=np.float64)}
        parts = self.sums, self.monitor, self.setup, self._spread, self.trail
        return frame | blurring | {k: v for p in parts if p for k, v in p.arrays().items()}

    def restore(self, arrays: dict[str, Array]) -> "WarmUp | Joint":
        return _restore(self.setup, arrays)

    @property
    def _spread(self) -> Spread:
        return self.spread or Spread.guessed(self.frame.origin[1:], self.sums.gram)

    def _estimate(self, warming_up: bool) -> Fit:
        setup, taus, sums, frame = self.setup, self.setup.taus, self.sums, self.frame
        basis, size, uncentre = sums.basis, sums.size, frame.uncentre()
        sharpening = self.sharpening + sums.unreachable_score(self.sharpening, frame.scale)
        system = System(sums, basis, taus, size, frame.scale, sharpening=sharpening)
        bread = system.inverse_root, system.density, Grid.of(taus).steps
        cells = setup.delayed, setup.net is not None
        sandwich = Sandwich(basis.whiten(sums.meat), *bread, uncentre @ basis.matrix, *cells)
        needed = enough_events(size)
        if bar := setup.min_events_above:  # once the guide acts, its own bar is the least
            needed = max(bar, 0 if warming_up else needed)
        found, beta, checker = sums.identify(taus, frame, needed, warming_up), system.root(), None
        setup.blank_fine_start(found.reasons)
        covariance, across = sandwich.of_terms()
        variances, known = level_variances(taus, self._leaving()), found.reasons == 0
        profiles = Profiles.of(frame, sums.gram, basis)
        margins, runs_away = term_margins(
            taus, frame.to_user(beta), covariance, known, profiles, variances
        )
        ending = Reason.TOO_FEW_EXCESS_DEATHS if setup.net else Reason.BEYOND_FOLLOW_UP
        found.reasons[known & runs_away] = ending
        if setup.net and self.trail and self.trail.changes > _NEARLY_EXACT * self.n_records:
            found = found.short_of_plateau()
        fit = assemble(
            "joint", taus, setup.terms, frame, basis, beta, covariance, found.reasons, found
        )
        if fit.blanks:
            known = 0 * fit.beta.T + 1
            across *= known[:, :, None] * known[:, None, :]
        if self.probes is not None:
            checker = ScoreTests(setup, self.probes, sums, beta, system.inverse_root, found.reasons)
        totals = frame.totals(sums.totals)
        exactness = self.trail.judge(beta, uncentre, fit.se, taus) if self.trail else UNKNOWN
        if found.trusted is not None:
            exactness = replace(exactness, staleness=None, refit_due=True)
        return setup.report(
            fit,
            self._spread,
            n_records=self.n_records,
            n_events=round(totals.item(1, 0)),
            totals=totals,
            margins=margins,
            reach=fit.reach and ProfileLevels(fit.reach.beta, found, variances),
            term_covariance=across,
            warming_up=warming_up,
            smoothing=self.blur.smoothing(taus, basis.rank),
            drift=self.monitor.latest,
            diagnostics=self.diagnostics,
            exactness=exactness,
            combiner=sandwich,
            checker=checker,
        )

    def _leaving(self) -> Array:
        """See level_variances. They are whitened, and counted in effective records."""
        sums = self.sums
        leaving = sums.crossings[0] + sums.crossings[1]
        if sums.entries is not None:
            leaving -= sums.entries[0]
        return sums.basis.whiten(leaving) * (sums.size / float(sums.gram[0, 0]))

    def _fits(self, increment: Increment) -> bool:
        if increment.frame is self.frame and increment.probes is self.probes:
            return True
        return (
            increment.sharpening.shape == self.sharpening.shape
            and increment.frame.weight == self.frame.weight
            and np.array_equal(increment.frame.origin, self.frame.origin)
            and np.array_equal(np.asarray(increment.probes), np.asarray(self.probes))
        )

    def _check_removal(self, change: Change) -> None:
        events = change.removed.n_events
        censored = len(change.removed) - events
        if events > self.n_events or censored > self.n_records - self.n_events:
            raise InputError(
                f"cannot retract {events} events and {censored} censored records: the model "
                f"holds {self.n_events} and {self.n_records - self.n_events}"
            )
        left = self.sums.gram[0, 0] - change.removed.weight.sum() / self.frame.weight
        if left <= 0 and len(change.removed) < self.n_records:
            raise InputError("cannot retract more weight than the model holds")


def in_place_of(old: Estimator, refitted: _State) -> _State:
    """A refit knows nothing of the order of arrival, so the old drift test goes on."""
    if isinstance(old, Joint) and isinstance(refitted, Joint):
        return replace(refitted, monitor=old.monitor)
    return refitted


def _restore(setup: Setup, arrays: dict[str, Array]) -> WarmUp | Joint:
    setup = setup.as_stored(arrays)
    if "held" in arrays:
        return WarmUp(setup, replace(setup.no_rows(), table=arrays["held"]))
    sums, frame = Sums.from_arrays(arrays), Frame(arrays["origin"], *arrays["scale"].tolist())
    monitor, blur = Monitor.from_arrays(arrays), Blur(*arrays["blur"].tolist())
    probes = arrays["probes"].astype(np.int64) if "probes" in arrays else None
    state = setup, frame, sums, arrays["sharpening"], monitor, blur, Diagnostics()
    return Joint(*state, Spread.from_arrays(arrays), LinearisationPath.from_arrays(arrays), probes)


def _without(rows: Rows, removed: Rows) -> Rows:
    if not len(removed):
        return rows
    bag = RowBag(rows)
    bag.add(rows)
    bag.remove(removed)
    return bag.rows()
