"""The rows of a model that holds only sums, read again from the input topic."""

import time
from collections.abc import Iterator
from typing import Any

from survstream.errors import InputError, NotAvailable, Unavailable
from survstream.kafka.cluster import Cluster
from survstream.kafka.reader import Reader, Reposition
from survstream.records.snapshots import FirstSnapshot
from survstream.settings import Settings
from survstream.state.codec import Snapshot
from survstream.state.snapshot import State
from survstream.stats.bag import RowBag
from survstream.stats.rows import Change, Rows
from survstream.streaming.batching.messages import MessageReader
from survstream.streaming.offsets import continuity

_AT_ONCE = 1000
_SILENT_SECONDS = 30


class Replay:
    """It writes nothing to Kafka, and joins no group."""

    def __init__(self, settings: Settings) -> None:
        kafka, self._cluster = settings.kafka, Cluster(settings)
        self._topic, self._reader = kafka.input_topic, Reader(settings, self._cluster)
        self._input = MessageReader(settings)
        self._mapper = self._input.mapper
        self._offsets: dict[int, int] = {}
        self._messages = 0

    def rows(self, snapshot: Snapshot) -> Rows:
        state = _state_of(snapshot)
        info = continuity.describe_input(self._cluster, self._topic)
        continuity.require_same_topic(state, self._topic, info)
        if skipped := state.progress.skipped:
            raise _missing(f"`state skip-gap` gave up {skipped:,} offsets")
        self._offsets = {p: state.progress.first_offsets.get(p, 0) for p in state.offsets}
        for partition, first in self._offsets.items():
            low = self._cluster.watermarks(self._topic, partition)[0]
            if first < min(low, state.offsets[partition]):
                raise _missing(f"{self._topic}[{partition}] starts at offset {low}, not {first}")
        self._mapper.spreads_dates = state.progress.spreads_dates
        self._input.snapshot = FirstSnapshot(state.progress.snapshots)

        change = self.change_up_to(snapshot)
        bag = RowBag(change.added)
        bag.add(change.added)
        try:
            bag.remove(change.removed)
        except InputError:
            raise NotAvailable(
                "some amendments on the topic replace a version that it never held, so the cases "
                "cannot be told from it. Nothing was changed"
            ) from None
        return bag.rows()

    def change_up_to(self, snapshot: Snapshot) -> Change:
        state, nothing = _state_of(snapshot), Rows.blank(self._mapper.layout)
        added, removed = [nothing], [nothing]
        for partition, end in state.offsets.items():
            refused = set(state.progress.refused.get(partition, ()))
            for messages in self._read(partition, end):
                self._messages += len(messages)
                if not (messages := [one for one in messages if one.offset() not in refused]):
                    continue
                reports = self._input.read(messages)
                added.append(reports.rows.take(reports.has_row))
                removed.append(reports.previous_rows.take(reports.has_previous))
        if self._messages != (counted := sum(state.progress.counts.values())):
            raise _missing(f"the state counts {counted:,} of them, and it has {self._messages:,}")
        return Change(Rows.joined(added), Rows.joined(removed), n_new=0)

    def close(self) -> None:
        pass

    def _read(self, partition: int, end: int) -> Iterator[list[Any]]:
        if (start := self._offsets.get(partition, 0)) >= end:
            return
        self._reader.position({partition: start}, {})
        heard_at = time.monotonic()
        while self._reader.offsets[partition] < end:
            try:
                messages = self._reader.read(_AT_ONCE)
            except Reposition:
                raise Unavailable("kafka", "the broker went away during the refit") from None
            if messages:
                yield [message for message in messages if message.offset() < end]
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > _SILENT_SECONDS:
                raise Unavailable("kafka", f"{self._topic}[{partition}] does not reach {end}")
        self._offsets[partition] = end


def _state_of(snapshot: Snapshot) -> State:
    assert snapshot.state
    return snapshot.state


def _missing(evidence: str) -> NotAvailable:
    return NotAvailable(
        f"the input topic no longer holds all the records in the state ({evidence}), so it cannot "
        "be refitted. Nothing was changed. With model.track_cases a refit needs no topic"
    )
