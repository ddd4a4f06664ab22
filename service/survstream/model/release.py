"""A stratum, the estimate of it that may be seen, and what it holds back. See docs/strata.md."""

from collections import Counter
from dataclasses import dataclass, field, fields
from functools import cached_property
from hashlib import blake2b
from typing import Any

import msgspec
from msgspec.structs import replace

from survstream.model.calibration import Calibration, read_calibration
from survstream.model.gate import Gate
from survstream.model.message import Message
from survstream.model.statistics import Statistics
from survstream.stats.answers.fit import Diagnostics, Fit
from survstream.stats.exactness import Exactness
from survstream.stats.rows import Change

_REMEMBERED = 30


@dataclass(frozen=True)
class Release:
    """An estimate that has passed the gate. All that leaves the service is drawn from one."""

    estimate: bytes  # the message, as JSON
    statistics: Statistics  # that it was made from
    gate: Gate
    diagnostics: Diagnostics = Diagnostics()  # known only to the process that made it

    @cached_property
    def message(self) -> Message:
        message: Message = msgspec.json.decode(self.estimate)
        return message

    @cached_property
    def fit(self) -> Fit:
        return self.gate.screen(self.statistics.estimator.estimate())

    @cached_property
    def calibration(self) -> dict[str, Any]:
        estimator, found = self.statistics.estimator, self.statistics.calibration
        if estimator.held:
            found = Calibration.of(self.gate.spec, estimator.estimate(), estimator.held)
            return read_calibration(found, self.gate, 0, self.message["created_at"])
        made_at = int(found.made[0]) if found else None
        return read_calibration(found, self.gate, self.fit.exactness.changes, made_at)


class PastEstimate(msgspec.Struct, frozen=True, array_like=True):
    sequence: int
    created_at: int
    n_records: int
    exact: bool
    effects: dict[str, tuple[float, float]]  # each term's average, and its standard error


class Ledger(msgspec.Struct, frozen=True):
    """What a stratum is called, and what it has released and held back."""

    values: tuple[str, ...] = ()  # of the fields in `by`
    sequence: int = 0
    rules: dict[str, int] | None = None  # under which it was last judged
    unreleased: dict[int, int] = {}  # by a row's hash: 1 if it has come since, -1 if it has gone
    history: tuple[PastEstimate, ...] = ()

    @property
    def n_unreleased(self) -> int:
        """At least so many cases: an amendment is one row that came and one that went."""
        counts = self.unreleased.values()
        return max(sum(n for n in counts if n > 0), -sum(n for n in counts if n < 0))

    def holding_back(self, change: Change | None, least: int) -> "Ledger":
        """With the rows by which the stratum now differs from its release, or enough to be sure.

        One case that is amended again and again stays one case.
        """
        if change is None or self.n_unreleased >= 2 * least:
            return self
        difference, most = Counter(self.unreleased), 4 * least + 1
        for rows, sign in ((change.added, 1), (change.removed, -1)):
            for row in rows.table[:most] + 0.0:
                difference[int.from_bytes(blake2b(row.tobytes(), digest_size=7).digest())] += sign
        return replace(self, unreleased={row: n for row, n in difference.items() if n})

    def after(self, message: Message) -> "Ledger":
        effects = {one["term"]: (one["average"], one["se"]) for one in message["effects"] or ()}
        brief = {key: message[key] for key in ("sequence", "created_at", "n_records", "exact")}
        history = (*self.history[1 - _REMEMBERED :], PastEstimate(**brief, effects=effects))
        return replace(self, sequence=message["sequence"], unreleased={}, history=history)


@dataclass(frozen=True)
class Stratum:
    statistics: Statistics
    ledger: Ledger = field(default_factory=Ledger)
    release: Release | None = None  # None while it is withheld, or has no records

    @cached_property
    def exactness(self) -> Exactness:
        """Of its present sums, released or not."""
        estimator, release = self.statistics.estimator, self.release
        if estimator.held is not None:
            return Exactness()
        if release and release.statistics is self.statistics and "exact" in release.message:
            return Exactness(*(release.message[one.name] for one in fields(Exactness)))
        return estimator.estimate().exactness
