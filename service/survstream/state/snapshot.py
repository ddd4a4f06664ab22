"""A model's state: the model, and how far it has read the input topic."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import msgspec

from survstream.model.model import Model
from survstream.model.published import Published
from survstream.model.release import Release
from survstream.model.succession import Succession
from survstream.records.outcomes import Outcome
from survstream.records.snapshots import Spans
from survstream.stats.rows import Change
from survstream.wire.anchors import Anchor

_OUTSIDE = (Outcome.LEFT_OUT, Outcome.REJECTED)  # the outcomes that are in no stratum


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
    snapshots: Spans = {}  # where a change feed's first one lies, if cases are not tracked
    case_columns: tuple[str, ...] = ()  # the optional ones of stored rows, in the order gained
    published: dict[str, Published] = {}  # by key: on the output topic, but not in the state
    replay_ends: dict[int, int] = {}  # the input's ends when those were found, until reached


@dataclass(frozen=True)
class State:
    model: Model
    progress: Progress
    offsets: dict[int, int]  # for each partition, the first offset that is not in the sums
    retractions: tuple[bytes, ...] = ()  # for the outbox, at the next write

    def is_at(self, offsets: dict[int, int]) -> bool:
        return all(self.offsets.get(p, 0) == offset for p, offset in offsets.items())

    @property
    def releases(self) -> dict[float, Release]:
        return self.model.releases

    @property
    def counts(self) -> dict[str, int]:
        """Input records by outcome. Under rules, no total may hold a case that is not released."""
        if not self.model.gate.rules:
            return self.progress.counts
        used = sum(one.statistics.estimator.n_records for one in self.releases.values())
        outside = {k: n for k, n in self.progress.counts.items() if k in _OUTSIDE}
        return dict(+Counter({str(Outcome.USED): used} | outside))

    def releasing(self, model: Model, changes: Mapping[float, Change | None]) -> "State":
        """With that model, once it has made the estimates that those changes call for."""
        progress, before = self.progress, self.releases
        is_replaying = any(self.offsets.get(p, 0) < end for p, end in progress.replay_ends.items())
        if progress.replay_ends and not is_replaying:  # what was held back may now be due
            codes = (one.code for one in progress.published.values() if one.code is not None)
            changes = {**dict.fromkeys(codes), **changes}
        succession = Succession(dict(progress.published), progress.counts, is_replaying)
        model = succession.release(self.model, model, changes)
        is_news = any(one is not before.get(code) for code, one in model.releases.items())
        progress = msgspec.structs.replace(
            progress,
            sequence=progress.sequence + (is_news or bool(succession.retractions)),
            published=succession.published,
            replay_ends=progress.replay_ends if is_replaying else {},
        )
        return State(model, progress, self.offsets, self.retractions + succession.retractions)
