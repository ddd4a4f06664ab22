"""A model's state: its sums, how far it has read, and what it has released."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import msgspec

from survstream.records.release import Gate
from survstream.stats.answers.fit import Diagnostics, Fit
from survstream.stats.estimator import Estimator
from survstream.stats.exactness import Exactness
from survstream.stats.strata import WHOLE, members_of
from survstream.wire.anchors import Anchor
from survstream.wire.message import Message


class Progress(msgspec.Struct, frozen=True):
    topic: str
    topic_id: str | None = None
    sequence: int = 0
    counts: dict[str, int] = {}  # input records by outcome
    first_offsets: dict[int, int] = {}
    anchors: dict[int, Anchor] = {}
    skipped: int = 0  # offsets given up with `state skip-gap`
    case_key: str = ""  # the generated key, unless one is configured
    case_key_check: str = ""
    spreads_dates: bool = False  # whether a partial date was spread over all that is unknown
    refused: dict[int, list[int]] = {}  # offsets refused for what the model then held


@dataclass(frozen=True)
class Release:
    """An estimate that has passed the gate. All that leaves the service is drawn from one."""

    estimate: bytes  # the message, as JSON
    estimator: Estimator  # the sums that it was made from
    gate: Gate
    diagnostics: Diagnostics = Diagnostics()  # known only to the process that made it

    @cached_property
    def message(self) -> Message:
        message: Message = msgspec.json.decode(self.estimate)
        return message

    @cached_property
    def fit(self) -> Fit:
        return self.gate.screen(self.estimator.estimate())


class Moment(msgspec.Struct, frozen=True, array_like=True):
    """What is remembered of an earlier release."""

    sequence: int
    created_at: int
    n_records: int
    exact: bool
    effects: dict[str, tuple[float, float]]  # each term's average, and its standard error


class Entry(msgspec.Struct, frozen=True):
    """What is known of a stratum beside its sums."""

    values: tuple[str, ...] = ()  # of the fields in `by`
    sequence: int = 0
    rules: dict[str, int] | None = None  # under which it was last judged
    unreleased: dict[int, int] = {}  # by a row's hash: 1 if it has come since, -1 if it has gone
    history: tuple[Moment, ...] = ()


@dataclass(frozen=True)
class Stratum:
    entry: Entry = field(default_factory=Entry)
    release: Release | None = None  # None while it is withheld, or has no records


@dataclass(frozen=True)
class State:
    estimator: Estimator
    progress: Progress
    offsets: dict[int, int]  # for each partition, the first offset that is not in the sums
    strata: Mapping[float, Stratum] = field(default_factory=dict)  # without `by`, WHOLE alone

    def is_at(self, offsets: dict[int, int]) -> bool:
        return all(self.offsets.get(p, 0) == offset for p, offset in offsets.items())

    @property
    def releases(self) -> dict[float, Release]:
        return {code: one.release for code, one in self.strata.items() if one.release}

    @property
    def estimate(self) -> bytes:
        """This and the next two are of a model without strata."""
        return self.releases[WHOLE].estimate if WHOLE in self.releases else b""

    @property
    def message(self) -> Message | None:
        return self.releases[WHOLE].message if WHOLE in self.releases else None

    @property
    def fit(self) -> Fit:
        return self.releases[WHOLE].fit

    @property
    def exactness(self) -> Exactness:
        """Of the stratum that is farthest from its single fit."""
        each = self.exactness_by_stratum.values()
        return max(
            each, key=lambda e: (e.refit_due, not e.exact, e.moved or 0), default=Exactness()
        )

    @cached_property
    def exactness_by_stratum(self) -> dict[float, Exactness]:
        """Of each stratum's present sums, released or not."""
        found, releases = {}, self.releases
        for code, member in members_of(self.estimator).items():
            release = releases.get(code)
            if member.held is not None:
                found[code] = Exactness()
            elif release and release.estimator is member and "exact" in release.message:
                found[code] = Exactness(
                    *(release.message[f.name] for f in dataclasses.fields(Exactness))
                )
            else:
                found[code] = member.estimate().exactness
        return found
