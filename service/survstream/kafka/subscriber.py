"""Reads a model's estimates from the output topic."""

import time
from collections.abc import Iterator
from typing import Any

from confluent_kafka import KafkaError, TopicPartition

from survstream.errors import Unavailable
from survstream.kafka.clients import TIMEOUT, assigned_consumer, next_message, reaching_kafka
from survstream.kafka.cluster import Cluster
from survstream.settings import Settings


class Subscriber:
    def __init__(self, settings: Settings) -> None:
        self._topic, self._key = settings.kafka.output_topic, settings.model.name.encode()
        self._cluster = Cluster(settings)
        self._consumer = assigned_consumer(settings, on_error=lambda _: None)
        self._ends: dict[int, int] = {}

    def newest(self) -> Any | None:
        """The last message with the model's key."""
        info = self._cluster.describe(self._topic)
        with reaching_kafka():
            found = [self._last_in(partition) for partition in (info.partitions if info else [])]
            self._consumer.unassign()
        # The key moves to another partition if the topic gains some.
        return max(
            (m for m in found if m is not None), key=lambda m: m.timestamp()[1], default=None
        )

    def follow(self) -> Iterator[Any]:
        """The newest message, and then each later one."""
        while (newest := self.newest()) is None and not self._ends:
            time.sleep(0.5)
        if newest is not None:
            yield newest
        self._consumer.assign([TopicPartition(self._topic, p, o) for p, o in self._ends.items()])
        while True:
            message = next_message(self._consumer, 0.5)
            if message is not None and not self._is_end(message) and message.key() == self._key:
                yield message

    def _last_in(self, partition: int) -> Any | None:
        """Reads the end of the partition, and ever more of it until the key turns up."""
        (low, high), window = self._cluster.watermarks(self._topic, partition), 1
        while True:
            start, last = max(low, high - window), None
            self._consumer.assign([TopicPartition(self._topic, partition, start)])
            while (message := next_message(self._consumer, TIMEOUT)) is not None:
                if self._is_end(message):
                    self._ends[partition] = message.offset() or 0
                    break
                last = message if message.key() == self._key else last
            else:
                raise Unavailable("kafka", f"reading {self._topic!r} timed out")
            if last is not None or start == low:
                return last
            window *= 16

    def _is_end(self, message: Any) -> bool:
        error = message.error()
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            raise Unavailable("kafka", f"reading {self._topic!r} failed: {error.str()}")
        return error is not None
