"""Reads a model's estimates from the output topic."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from confluent_kafka import KafkaError, TopicPartition

from survstream.errors import Unavailable
from survstream.kafka.clients import TIMEOUT, assigned_consumer, next_message, reaching_kafka
from survstream.kafka.cluster import Cluster
from survstream.settings import Settings

Wanted = Callable[[bytes], bool]  # by a message's key
_EVERYTHING = 2**63


def audit_depth(n_strata: int) -> int:
    """How many of the topic's last offsets a routine look at it reads."""
    return 1000 + 4 * n_strata


class Subscriber:
    def __init__(self, settings: Settings) -> None:
        self._topic, self._cluster = settings.kafka.output_topic, Cluster(settings)
        self._consumer = assigned_consumer(settings, on_error=lambda _: None)
        self._ends: dict[int, int] = {}

    def newest(
        self, is_wanted: Wanted, expected: int | None, depth: int | None = None
    ) -> dict[bytes, Any]:
        """The last message of each wanted key, from the last `depth` offsets of each partition.

        It reads back only until it has the `expected` number of keys, if that is known.
        """
        info, found = self._cluster.describe(self._topic), []
        with reaching_kafka():
            for partition in info.partitions if info else []:
                found += self._last_in(partition, is_wanted, expected, depth or _EVERYTHING)
            self._consumer.unassign()
        # A key moves to another partition if the topic gains some.
        latest = {m.key(): m for m in sorted(found, key=lambda m: m.timestamp()[1])}
        return dict(sorted(latest.items()))

    def follow(self, is_wanted: Wanted, expected: int | None) -> Iterator[Any]:
        """The newest messages, and then each later one."""
        while not (newest := self.newest(is_wanted, expected)) and not self._ends:
            time.sleep(0.5)
        yield from newest.values()
        self._consumer.assign([TopicPartition(self._topic, p, o) for p, o in self._ends.items()])
        while True:
            message = next_message(self._consumer, 0.5)
            if (
                message is not None
                and not self._is_end(message)
                and is_wanted(message.key() or b"")
            ):
                yield message

    def _last_in(
        self, partition: int, is_wanted: Wanted, expected: int | None, depth: int
    ) -> list[Any]:
        """Reads the end of the partition, and ever more of it until the keys turn up."""
        (low, high), window = self._cluster.watermarks(self._topic, partition), expected or depth
        low = max(low, high - depth)
        while True:
            start, last = max(low, high - window), {}
            self._consumer.assign([TopicPartition(self._topic, partition, start)])
            while (message := next_message(self._consumer, TIMEOUT)) is not None:
                if self._is_end(message):
                    self._ends[partition] = message.offset() or 0
                    break
                if is_wanted(message.key() or b""):
                    last[message.key()] = message
            else:
                raise Unavailable("kafka", f"reading {self._topic!r} timed out")
            if start == low or (expected and len(last) >= expected):
                return list(last.values())
            window *= 16

    def _is_end(self, message: Any) -> bool:
        error = message.error()
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            raise Unavailable("kafka", f"reading {self._topic!r} failed: {error.str()}")
        return error is not None
