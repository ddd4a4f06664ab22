"""Membership of the consumer group. It reads no records, so no fit can keep it from polling."""

import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from survstream.kafka.clients import make_client
from survstream.kafka.group_health import GroupHealth
from survstream.settings import Settings

_COMMIT_EVERY_SECONDS = 0.5
# The group's leader shares out added partitions when it next sees the metadata.
_DEFAULTS = {"topic.metadata.refresh.interval.ms": 3000, "metadata.max.age.ms": 900_000}


@dataclass(frozen=True)
class Assignment:
    """`token` names this assignment in Redis, where it fences off the earlier ones."""

    partitions: frozenset[int]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Bookmarks(NamedTuple):
    """By partition: the first offset that the state lacks, and the one that it began at."""

    offsets: Mapping[int, int]
    began: Mapping[int, int]


class Membership:
    def __init__(self, settings: Settings, bookmarks: Callable[[], Bookmarks | None]) -> None:
        self._settings, self._topic = settings, settings.kafka.input_topic
        self._bookmarks, self.last_poll = bookmarks, time.monotonic()
        self.assignment: Assignment | None = None
        self.health = GroupHealth(settings)
        self._consumer = self._connect()
        self._subscribed, self._must_pause = False, False
        self._rejoin = threading.Event()
        self._committed: dict[int, int] = {}
        self._committed_at = 0.0

    def rejoin(self) -> None:
        """Any thread may ask. Only the group can say who owns a disputed partition."""
        self._rejoin.set()

    def poll(self, topics_exist: threading.Event) -> None:
        self.last_poll = time.monotonic()
        if self._rejoin.is_set():
            self._rejoin.clear()
            self._subscribed = self.health.is_member = False
            self._consumer.close()
            self._consumer, self.assignment = self._connect(), None
        if not self._subscribed and topics_exist.wait(0.05):
            self._consumer.subscribe([self._topic], self._gain, self._lose, self._lose)
            self._subscribed = True
        message = self._consumer.poll(0.1 if self._subscribed else 0)
        if message is not None and (error := message.error()) is not None:
            self.health.on_error(error.str())
            if error.fatal() or error.code() == KafkaError._FATAL:
                time.sleep(1)
                self.rejoin()
        if self.assignment is None and self.health.is_member:
            self.assignment = Assignment(frozenset())
        if self._must_pause:
            self._must_pause = False
            self._consumer.pause(self._consumer.assignment())
        if time.monotonic() - self._committed_at > _COMMIT_EVERY_SECONDS:
            self._commit_offsets(wait=False)

    def leave(self) -> None:
        self._commit_offsets(wait=True)
        self._consumer.close()

    def _commit_offsets(self, wait: bool) -> None:
        """For lag monitors. The metadata tells a replay where the lost state began."""
        self._committed_at, marks = time.monotonic(), self._bookmarks()
        if not (marks and self.assignment):
            return
        offsets = {p: marks.offsets.get(p, 0) for p in self.assignment.partitions}
        if offsets and (wait or offsets != self._committed):
            began = marks.began
            commits = [
                TopicPartition(self._topic, p, o, str(began.get(p, 0))) for p, o in offsets.items()
            ]
            self._committed = offsets
            with suppress(KafkaException):  # the state does not depend on these
                if wait:
                    self._consumer.commit(offsets=commits, asynchronous=False)
                else:
                    self._consumer.commit(offsets=commits, asynchronous=True)

    def _after_commit(self, error: KafkaError | None, partitions: list[TopicPartition]) -> None:
        if error or any(partition.error for partition in partitions):
            self._committed = {}

    def _on_statistics(self, text: str) -> None:
        if self._subscribed:
            self.health.on_statistics(text)

    def _gain(self, _consumer: Consumer, partitions: list[TopicPartition]) -> None:
        held = self.assignment.partitions if self.assignment else frozenset()
        self.assignment = Assignment(held | {one.partition for one in partitions})
        self._must_pause, self._committed = True, {}

    def _lose(self, _consumer: Consumer, partitions: list[TopicPartition]) -> None:
        held = self.assignment.partitions if self.assignment else frozenset()
        self.assignment = Assignment(held - {one.partition for one in partitions})

    def _connect(self) -> Consumer:
        required = {
            "group.id": self._settings.group_id,
            "enable.auto.commit": False,
            "auto.offset.reset": "latest",
            "queued.min.messages": 1,
            "on_commit": self._after_commit,
            "statistics.interval.ms": 500,
            "stats_cb": self._on_statistics,
        }
        return make_client(Consumer, self._settings, _DEFAULTS, required)
