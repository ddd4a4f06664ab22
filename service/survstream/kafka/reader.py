"""Reads the worker's partitions from the offsets in the state."""

from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaError, TopicPartition

from survstream.errors import Unavailable
from survstream.kafka import gaps
from survstream.kafka.clients import TIMEOUT, assigned_consumer, is_about_group, reaching_kafka
from survstream.kafka.cluster import Cluster
from survstream.settings import Settings
from survstream.wire.anchors import Anchor, anchor_of

_POLL_SECONDS = 0.1
_MOST_AT_ONCE = 1000


class Reposition(Exception):
    """What was read can no longer be trusted to follow the state. Read again from its offsets."""


class Reader:
    def __init__(self, settings: Settings, cluster: Cluster) -> None:
        self._topic, self._cluster = settings.kafka.input_topic, cluster
        self._consumer = assigned_consumer(settings, self._note)
        self._disconnected = False
        self._to_confirm: dict[int, Anchor] = {}
        self._last: dict[int, Any] = {}
        self._witnesses: dict[int, Anchor] = {}
        self.offsets: dict[int, int] = {}  # the next to read

    def position(self, offsets: Mapping[int, int], anchors: Mapping[int, Anchor]) -> None:
        """Reading starts one message early, to see that it is still the one that was read."""
        starts, self._to_confirm = dict(offsets), {}
        for partition, offset in offsets.items():
            low, _ = self._cluster.watermarks(self._topic, partition)
            if offset < low:
                raise gaps.expired(self._topic, partition, offset, low)
            anchor = anchors.get(partition)
            if anchor and anchor.offset >= low:
                starts[partition], self._to_confirm[partition] = anchor.offset, anchor
        with reaching_kafka():
            self._consumer.unassign()
            self._consumer.list_topics(self._topic, TIMEOUT)  # it may have gained partitions
            self._consumer.poll(0)  # serves the errors of an outage that is over
            self._consumer.assign([TopicPartition(self._topic, p, o) for p, o in starts.items()])
        self.offsets, self._last, self._disconnected = dict(offsets), {}, False
        self._witnesses = {}

    def read(self, most: int) -> list[Any]:
        messages, offsets, witnesses = [], self.offsets, self._witnesses
        for message in self._consumer.consume(min(most, _MOST_AT_ONCE), _POLL_SECONDS):
            if (error := message.error()) is not None:
                self._handle(error, message)
                continue
            partition: Any = message.partition()
            offset: Any = message.offset()
            if partition not in witnesses:
                witnesses[partition] = anchor_of(message)
            if offset < offsets[partition]:
                self._confirm(partition, message)
                continue
            offsets[partition], self._last[partition] = offset + 1, message
            messages.append(message)
        if self._disconnected:  # the broker that comes back may hold another topic of this name
            raise Reposition
        return messages

    def anchors(self) -> dict[int, Anchor]:
        return {partition: anchor_of(message) for partition, message in self._last.items()}

    def witnesses(
        self, start: Mapping[int, int], stored: Mapping[int, Anchor]
    ) -> dict[int, Anchor]:
        """For each partition read beyond `start`, a message that was read before the rest."""
        known = self._witnesses | dict(stored)
        return {p: known[p] for p, at in self.offsets.items() if at != start[p] and p in known}

    def ends(self) -> dict[int, int]:
        """The end offsets that the latest fetches reported."""
        with reaching_kafka():
            marks = {
                p: self._consumer.get_watermark_offsets(TopicPartition(self._topic, p), cached=True)
                for p in self.offsets
            }
        return {p: max(mark[1], self.offsets[p]) for p, mark in marks.items() if mark}

    def _confirm(self, partition: int, message: Any) -> None:
        anchor = self._to_confirm.pop(partition, None)
        if anchor and anchor != anchor_of(message):
            evidence = f"partition {partition} has another message at offset {message.offset()}"
            raise gaps.recreated(self._topic, evidence)

    def _handle(self, error: KafkaError, message: Any) -> None:
        if is_about_group(error):
            return
        partition = message.partition()
        if error.code() == KafkaError._PARTITION_EOF:
            self._require_within(partition, message.offset())
            self.offsets[partition] = message.offset()  # past any transaction markers
            return
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._require_within(partition, self._cluster.watermarks(self._topic, partition)[1])
        raise Unavailable("kafka", f"reading {self._topic!r} failed: {error.str()}")

    def _require_within(self, partition: int, end: int) -> None:
        if end < self.offsets[partition]:
            evidence = f"partition {partition} ends at {end}, before {self.offsets[partition]}"
            raise gaps.recreated(self._topic, evidence)

    def _note(self, error: KafkaError) -> None:
        self._disconnected |= error.code() == KafkaError._ALL_BROKERS_DOWN
