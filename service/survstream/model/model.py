"""The model: it settles a batch, applies it, refits and releases."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import msgspec

from survstream.errors import NotAvailable, RefitConflict
from survstream.model.calibration import Calibration
from survstream.model.gate import Gate
from survstream.model.message import Message, MessageWriter
from survstream.model.release import Ledger, Release, Stratum
from survstream.model.settlement import Settlement, settle, surplus_strata
from survstream.model.setup import empty_statistics
from survstream.model.statistics import Statistics
from survstream.model.strata import by_stratum, code_named, split
from survstream.model.strays import StrayGuard
from survstream.model.versions import Stamps
from survstream.records.reading.strata import WHOLE, StratumNames
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.records.spec.release import ReleaseRules
from survstream.stats.answers.fit import Fit
from survstream.stats.estimator import Estimator
from survstream.stats.exactness import Exactness
from survstream.stats.joint.estimator import in_place_of
from survstream.stats.rows import Change, Rows

_INCIDENTAL_BYTES = 200  # by which two messages of one fit and one configuration may differ


@dataclass(frozen=True)
class Update:
    """A fitted batch. It can be applied to the model that prepared it, or to a later one."""

    changes: Mapping[float, Change]
    prepared: Mapping[float, Any]
    names: StratumNames  # of the strata that it may begin
    _applied: dict[float, tuple[Statistics, Statistics]] = field(default_factory=dict)

    def applied_to(self, code: float, before: Statistics) -> Statistics:
        """Remembered, since a commit applies it to fit the next batch, and again to write."""
        if code not in self._applied or self._applied[code][0] is not before:
            self._applied[code] = before, before.apply(self.changes[code], self.prepared[code])
        return self._applied[code][1]


@dataclass(frozen=True)
class Model:
    """Immutable: each step returns a new one. Without `by` it has the one stratum WHOLE."""

    spec: ModelSpec
    gate: Gate
    writer: MessageWriter
    guard: StrayGuard
    empty: Statistics  # what a stratum starts from
    strata: Mapping[float, Stratum]

    @classmethod
    def new(cls, spec: ModelSpec, rules: ReleaseRules | None = None) -> "Model":
        empty = empty_statistics(spec)
        strata = {} if spec.by else {WHOLE: Stratum(empty)}
        return cls(spec, Gate(spec, rules), MessageWriter(spec), StrayGuard(spec), empty, strata)

    @property
    def n_records(self) -> int:
        return sum(one.statistics.estimator.n_records for one in self.strata.values())

    @property
    def names(self) -> StratumNames:
        return {code: one.ledger.values for code, one in self.strata.items()}

    @cached_property
    def releases(self) -> dict[float, Release]:
        return {code: one.release for code, one in self.strata.items() if one.release}

    @property
    def exactness(self) -> Exactness:
        """Of the stratum that is farthest from its single fit."""
        each = [Exactness(), *(one.exactness for one in self.strata.values())]
        return max(each, key=lambda one: (one.refit_due, not one.exact, one.moved or 0))

    def statistics(self, code: float) -> Statistics:
        return self.strata[code].statistics if code in self.strata else self.empty

    def estimator(self, code: float) -> Estimator:
        return self.statistics(code).estimator

    def settle(
        self,
        reports: Reports,
        tracked: Rows | None = None,
        stamps: Stamps | None = None,
        refuse_strays: bool = True,
    ) -> Settlement:
        """What these reports change. `tracked` has the stored row of each one's case, if any."""
        reports = reports.refusing(surplus_strata(reports, self.strata, self.spec.max_strata))
        if refuse_strays:
            reports = reports.refusing(self.guard.refusals(reports, self.estimator, tracked))
        return settle(reports, self.estimator, tracked, stamps)

    def prepare(self, change: Change, names: StratumNames) -> Update:
        """The costly part. `names` has the values of the strata that the change may begin."""
        return self._prepare(split(change), names)

    def apply(self, update: Update) -> "Model":
        applied = {code: update.applied_to(code, self.statistics(code)) for code in update.changes}
        return self._with(applied, update.names).without_empty_strata()

    def without_empty_strata(self) -> "Model":
        """One that has lost its last case gives up its place."""
        strata = {
            code: one
            for code, one in self.strata.items()
            if code == WHOLE or one.statistics.estimator.n_records
        }
        return replace(self, strata=strata) if len(strata) < len(self.strata) else self

    def refit(self, rows: Rows, names: StratumNames) -> "Model":
        """A model of the strata in `names` alone, each the exact fit of its part of these rows."""
        parts = {code: own for code, _, own in by_stratum(rows) if code in names}
        nothing = Rows.blank(rows.layout.without("stratum"))
        fitted = {code: self._refitted(parts.pop(code, nothing)) for code in names}
        return replace(self, strata={})._with(fitted, names)

    def follow(self, change: Change) -> "Model":
        """With a change that came during its refit, as far as that is of its own strata."""
        own = {code: part for code, part in split(change).items() if code in self.strata}
        return self.apply(self._prepare(own, {}))

    def take_over(self, refitted: "Model") -> "Model":
        """With those strata in place of its own, which must hold the same cases."""
        fitted = {}
        for code, stratum in refitted.strata.items():
            old, new = self.estimator(code), stratum.statistics.estimator
            if (new.n_records, new.n_events) != (old.n_records, old.n_events):
                raise RefitConflict(
                    f"the refit found {new.n_records - old.n_records:+,} cases and "
                    f"{new.n_events - old.n_events:+,} events, compared with the state"
                )
            fitted[code] = replace(stratum.statistics, estimator=in_place_of(old, new))
        return self._with(fitted, refitted.names)

    def release(
        self,
        counts: Mapping[str, int],
        changes: Mapping[float, Change | None],
        held_back: Collection[float] = (),
    ) -> "Model":
        """With an estimate of each stratum that is due one. A refit's change is None."""
        judged = {
            code: self._judged(one, changes.get(code), counts, code in held_back)
            for code, one in self.strata.items()
            if self.is_judged(code, changes)
        }
        return replace(self, strata={**self.strata, **judged}) if judged else self

    def is_judged(self, code: float, changes: Collection[float]) -> bool:
        """Whether `release` considers that stratum: it has changed, or the rules have."""
        one = self.strata.get(code)
        return bool(one and (code in changes or one.ledger.rules != self.gate.stored_rules))

    def retraction(
        self, stratum: Mapping[str, str], sequence: int, counts: Mapping[str, int]
    ) -> Message:
        """An estimate of no cases, for a key that may be of an earlier configuration."""
        fit = self.empty.estimator.estimate()
        message = self.writer.estimate(fit, sequence, counts, _now(), self.spec.by)
        why = "the estimate is retracted: its cases are gone, or too few to be released"
        return message | {"stratum": dict(stratum), "warnings": [why]}

    def with_estimates_under(self, size: int, counts: Mapping[str, int]) -> "Model":
        """Larger ones are made again, if the configuration now asks for less than they hold."""
        strata = dict(self.strata)
        for code, release in self.releases.items():
            if len(release.estimate) <= size:
                continue
            old = strata[code]
            ledger = msgspec.structs.replace(old.ledger, sequence=old.ledger.sequence + 1)
            released = Stratum(release.statistics, ledger)
            message = self.describe(released, release.fit, ledger.sequence, counts, _now())
            remade = replace(release, estimate=msgspec.json.encode(message))
            if len(remade.estimate) < len(release.estimate) - _INCIDENTAL_BYTES:
                strata[code] = Stratum(old.statistics, ledger, remade)
        return replace(self, strata=strata)

    def describe(
        self, stratum: Stratum, fit: Fit, sequence: int, counts: Mapping[str, int], at: int | None
    ) -> Message:
        """The estimate message, for a fit that has passed the gate."""
        message = self.writer.estimate(fit, sequence, counts, at, stratum.ledger.values)
        for sums in stratum.statistics.sums.values():
            answer = sums.answer(self.gate, stratum.ledger.values)
            message |= answer | {"warnings": message["warnings"] + answer.get("warnings", [])}
        if stratum.statistics.lacks_sums_of(self.empty):
            remedy = "reset" if self.spec.method == "mm" else "refit"
            message["warnings"].append(
                "the state began before its curves, tables or end of follow-up were kept as they "
                f"are now, so those are missing until the next {remedy} "
                f"(`survstream state {remedy}`)"
                + "; until then, the regression may rest on an earlier life table"
                * self.spec.net
            )
        return message

    def code_named(self, stratum: str | None) -> float:
        return code_named(self.spec.by, self.names, stratum)

    def find(self, stratum: str | None) -> Release:
        """The newest release of that stratum. Raises InputError or NotAvailable."""
        if release := self.releases.get(self.code_named(stratum)):
            return release
        rules, subject = self.gate.rules, "" if stratum is None else f" of the stratum {stratum!r}"
        withheld = f": [release] withholds one of {rules.shortfall}" if rules else ""
        raise NotAvailable(f"there is no estimate{subject} yet{withheld}")

    def _refitted(self, rows: Rows) -> Statistics:
        fitted = self.empty.refit(rows)
        if fitted.estimator.held is not None:  # it can be calibrated whenever someone asks
            return fitted
        calibration = Calibration.of(self.spec, fitted.estimator.estimate(), rows)
        return replace(fitted, calibration=calibration)

    def _prepare(self, changes: Mapping[float, Change], names: StratumNames) -> Update:
        prepared = {code: self.statistics(code).prepare(own) for code, own in changes.items()}
        return Update(changes, prepared, names)

    def _with(self, changed: Mapping[float, Statistics], names: StratumNames) -> "Model":
        strata = dict(self.strata)
        for code, statistics in changed.items():
            old = strata.get(code) or Stratum(statistics, Ledger(names[code]))
            strata[code] = replace(old, statistics=statistics)
        return replace(self, strata=strata)

    def _judged(
        self, old: Stratum, change: Change | None, counts: Mapping[str, int], is_held_back: bool
    ) -> Stratum:
        gate, estimator = self.gate, old.statistics.estimator
        ledger = msgspec.structs.replace(old.ledger, rules=gate.stored_rules)
        if gate.rules and old.release:
            ledger = ledger.holding_back(change, least := gate.rules.min_new_cases)
            # A refit of the released cases tells nothing.
            if ledger.n_unreleased < least and (ledger.n_unreleased or change):
                return replace(old, ledger=ledger)
        if is_held_back or not gate.admits(estimator.n_records, estimator.n_events):
            return replace(old, ledger=ledger)
        fit = gate.screen(estimator.estimate())
        message = self.describe(old, fit, ledger.sequence + 1, counts, _now())
        release = Release(msgspec.json.encode(message), old.statistics, gate, fit.diagnostics)
        vars(release)["fit"] = fit  # which the routes then need not make again
        return Stratum(old.statistics, ledger.after(message), release)


def _now() -> int:
    return time.time_ns() // 1_000_000
