"""From new sums to the estimates that may leave. See docs/strata.md."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from hashlib import blake2b

import msgspec
from msgspec.structs import replace as changed

from survstream.errors import NotAvailable
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Outcome
from survstream.records.release import Gate, code_named
from survstream.settings import Settings
from survstream.state.model import Entry, Moment, Release, State, Stratum
from survstream.stats.estimator import Estimator
from survstream.stats.rows import Change
from survstream.stats.strata import members_of, split
from survstream.wire.message import Describer, Message

_REMEMBERED = 30
_OUTSIDE = (Outcome.LEFT_OUT, Outcome.REJECTED)  # the outcomes that are in no stratum


class Releaser:
    def __init__(self, settings: Settings) -> None:
        self._spec, self.gate = settings.model, Gate(settings.model, settings.release)
        self._describer = Describer(Mapper(settings.model))
        self.rules = settings.release.model_dump() if settings.release else None

    def renew(
        self,
        state: State,
        estimator: Estimator,
        change: Change | None = None,
        names: Mapping[float, tuple[str, ...]] | None = None,
    ) -> State:
        """The state with these sums, and an estimate of each stratum that is due one.

        `change` is what led to them, and `names` has the values of the strata that it begins.
        """
        before, strata, is_news = members_of(state.estimator), dict(state.strata), False
        changes = split(estimator, change) if change and self.rules else {}
        for code, member in members_of(estimator).items():
            old = strata.get(code) or Stratum(Entry((names or {}).get(code, ()), rules=self.rules))
            if member is not before.get(code) or old.entry.rules != self.rules:
                strata[code] = self._judge(old, member, changes.get(code), state.progress.counts)
                is_news |= strata[code].release is not old.release
        progress = changed(state.progress, sequence=state.progress.sequence + is_news)
        return State(estimator, progress, state.offsets, strata)

    def is_up_to_date(self, state: State) -> bool:
        """Whether every stratum was judged under the present rules."""
        return all(stratum.entry.rules == self.rules for stratum in state.strata.values())

    def counts(self, state: State) -> dict[str, int]:
        """Input records by outcome. Under rules, no total may hold a case that is not released."""
        if not self.rules:
            return state.progress.counts
        counts = Counter(
            {str(Outcome.USED): sum(r.estimator.n_records for r in state.releases.values())}
        )
        counts.update({k: n for k, n in state.progress.counts.items() if k in _OUTSIDE})
        return dict(+counts)

    def code_named(self, state: State | None, stratum: str | None) -> float:
        known = {code: one.entry.values for code, one in state.strata.items()} if state else {}
        return code_named(self._spec.by, known, stratum)

    def find(self, state: State | None, stratum: str | None) -> Release:
        """The newest release of that stratum. Raises InputError or NotAvailable."""
        code = self.code_named(state, stratum)
        if release := state.releases.get(code) if state else None:
            return release
        rules, subject = self.gate.rules, "" if stratum is None else f" of the stratum {stratum!r}"
        withheld = f": [release] withholds one of {rules.shortfall}" if rules else ""
        raise NotAvailable(f"there is no estimate{subject} yet{withheld}")

    def _judge(
        self, old: Stratum, member: Estimator, change: Change | None, counts: Mapping[str, int]
    ) -> Stratum:
        entry = changed(old.entry, rules=self.rules)
        if self.gate.rules and old.release:
            least = self.gate.rules.min_new_cases
            entry = changed(entry, unreleased=_unreleased(entry.unreleased, change, least))
            cases = _cases_in(entry.unreleased.values())
            if cases < least and (cases or change):  # a refit of the released cases tells nothing
                return replace(old, entry=entry)
        if not self.gate.admits(member.n_records, member.n_events):
            return replace(old, entry=entry)
        fit, now = self.gate.screen(member.estimate()), time.time_ns() // 1_000_000
        message = self._describer.estimate(fit, entry.sequence + 1, counts, now, entry.values)
        release = Release(msgspec.json.encode(message), member, self.gate, fit.diagnostics)
        vars(release)["fit"] = fit  # which the routes then need not make again
        history = (*entry.history[1 - _REMEMBERED :], _moment(message))
        return Stratum(
            changed(entry, sequence=entry.sequence + 1, unreleased={}, history=history), release
        )


def _moment(message: Message) -> Moment:
    effects = {one["term"]: (one["average"], one["se"]) for one in message["effects"] or ()}
    return Moment(
        **{k: message[k] for k in ("sequence", "created_at", "n_records", "exact")}, effects=effects
    )


def _unreleased(known: dict[int, int], change: Change | None, least: int) -> dict[int, int]:
    """The rows by which a stratum differs from its last release, or enough of them to be sure.

    One case that is amended again and again stays one case.
    """
    if change is None or _cases_in(known.values()) >= 2 * least:
        return known
    difference, most = Counter(known), 4 * least + 1
    for rows, sign in ((change.added, 1), (change.removed, -1)):
        for row in rows.table[:most] + 0.0:
            difference[int.from_bytes(blake2b(row.tobytes(), digest_size=7).digest())] += sign
    return {row: count for row, count in difference.items() if count}


def _cases_in(differences: Iterable[int]) -> int:
    """At least: an amendment is one row that came and one that went."""
    counts = list(differences)
    return max(sum(n for n in counts if n > 0), -sum(n for n in counts if n < 0))
