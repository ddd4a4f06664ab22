"""Confirms, after a read, that the topic is still the one that was there before it.

The client adopts a recreated topic in silence, and fetches on from the old offset.
"""

from collections.abc import Callable, Mapping
from functools import cache

from confluent_kafka import Consumer, KafkaError, TopicPartition

from survstream.errors import Unavailable
from survstream.kafka.clients import TIMEOUT, assigned_consumer, next_message, reaching_kafka
from survstream.kafka.cluster import Cluster
from survstream.settings import Settings
from survstream.wire.anchors import Anchor, anchor_of

_ONE_AT_A_TIME = {"queued.min.messages": 1, "fetch.message.max.bytes": 1024}


class Confirmer:
    def __init__(self, settings: Settings, cluster: Cluster) -> None:
        self._settings, self._topic, self._cluster = settings, settings.kafka.input_topic, cluster
        self._consumer: Consumer | None = None

    def ask(self, topic_id: str | None, witnesses: Mapping[int, Anchor]) -> Callable[[], bool]:
        """Asks now, for an answer later. That raises Unavailable until there is one to keep.

        Without topic ids, messages that were read no later than the batch must still be there.
        """
        pending = [self._cluster.ask_id(self._topic)] if topic_id else []

        @cache
        def is_the_same() -> bool:
            if not topic_id:
                return all(self._still_holds(*witness) for witness in witnesses.items())
            answer = pending.pop() if pending else self._cluster.ask_id(self._topic)
            return answer() == topic_id

        return is_the_same

    def _still_holds(self, partition: int, witness: Anchor) -> bool:
        """A witness that has expired, or was compacted away, says nothing against the topic."""
        if self._consumer is None:
            self._consumer = assigned_consumer(self._settings, lambda _: None, _ONE_AT_A_TIME)
        with reaching_kafka():
            self._consumer.assign([TopicPartition(self._topic, partition, witness.offset)])
            message = next_message(self._consumer, TIMEOUT)
            self._consumer.unassign()
        if message is None:
            raise Unavailable("kafka", f"confirming {self._topic!r} timed out")
        if (error := message.error()) is None:
            return bool(message.offset() > witness.offset or anchor_of(message) == witness)
        if error.code() == KafkaError._PARTITION_EOF:
            return bool(message.offset() > witness.offset)
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            return self._cluster.watermarks(self._topic, partition)[0] > witness.offset
        raise Unavailable("kafka", f"confirming {self._topic!r} failed: {error.str()}")
