"""Questions to the broker about topics and offsets. Each raises Unavailable without an answer."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from survstream.errors import Unavailable
from survstream.kafka.clients import TIMEOUT, assigned_consumer, make_client
from survstream.settings import Settings

_BROKER_DEFAULT = -1


class TopicInfo(NamedTuple):
    partitions: list[int]
    id: str | None  # None where the broker has no topic ids


class Cluster:
    def __init__(self, settings: Settings) -> None:
        self._servers, self._cause = settings.kafka.bootstrap_servers, ""
        self._admin = make_client(AdminClient, settings, required={"error_cb": self._note})
        self._settings, self._consumer = settings, assigned_consumer(settings, self._note)

    def ensure_topics(self, partitions: Mapping[str, int]) -> None:
        with self._asking():
            metadata = self._admin.list_topics(timeout=TIMEOUT)
            missing = [name for name in partitions if name not in metadata.topics]
            if missing and _has_controller(metadata):
                wanted = [NewTopic(name, partitions[name], _BROKER_DEFAULT) for name in missing]
                for created in self._admin.create_topics(wanted, request_timeout=TIMEOUT).values():
                    with suppress(KafkaException):  # what matters is whether it exists, below
                        created.result()
            for name in missing:
                # Asking for it by name also creates it, where the broker does that.
                if error := self._admin.list_topics(name, TIMEOUT).topics[name].error:
                    detail = f"the topic {name!r} is missing and cannot be created: {error.str()}"
                    raise Unavailable("kafka", detail)

    def describe(self, topic: str) -> TopicInfo | None:
        """None if there is no such topic."""
        with self._asking():
            metadata = self._consumer.list_topics(topic, TIMEOUT)
            found = metadata.topics[topic]
            if found.error and found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            if found.error:
                raise KafkaException(found.error)
        topic_id = self.ask_id(topic)() if _has_controller(metadata) else None
        return TopicInfo(sorted(found.partitions), topic_id)

    def ask_id(self, topic: str) -> Callable[[], str | None]:
        """Sends the question now. What it returns waits for the answer."""
        with self._asking():
            asked = self._admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)

        def answer() -> str | None:
            with self._asking():
                topic_id = str(asked[topic].result().topic_id)
            return topic_id if topic_id.strip("A") else None  # the zero id, in base64

        return answer

    def watermarks(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset, and the end of what can be read: an open transaction stops that."""
        return self._watermarks(self._consumer, topic, partition)

    def written_end(self, topic: str, partition: int) -> int:
        """The end with the open transactions, and all that waits behind them."""
        self._uncommitted.poll(0)  # or its errors would pile up
        return self._watermarks(self._uncommitted, topic, partition)[1]

    def message_limit(self, topic: str) -> int | None:
        """The topic's `max.message.bytes`. None if the broker will not tell, as without the ACL."""
        resource = ConfigResource("topic", topic)
        with suppress(KafkaException, KeyError, TypeError, ValueError):
            if _has_controller(self._admin.list_topics(topic, TIMEOUT)):
                asked = self._admin.describe_configs([resource], request_timeout=TIMEOUT)
                return int(asked[resource].result()["max.message.bytes"].value)
        return None

    def committed(self, topic: str, partitions: Iterable[int]) -> list[TopicPartition]:
        """The group's commits, for the partitions that have one."""
        with self._asking():
            asked = [TopicPartition(topic, partition) for partition in partitions]
            return [one for one in self._consumer.committed(asked, TIMEOUT) if one.offset >= 0]

    @cached_property
    def _uncommitted(self) -> Consumer:
        required = {"group.id": self._settings.group_id, "isolation.level": "read_uncommitted"}
        return make_client(Consumer, self._settings, required=required)

    def _watermarks(self, consumer: Consumer, topic: str, partition: int) -> tuple[int, int]:
        with self._asking():
            marks = consumer.get_watermark_offsets(TopicPartition(topic, partition), TIMEOUT)
        if marks is None:
            raise Unavailable("kafka", f"no offsets for {topic}[{partition}] in time")
        return marks

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = re.sub(r" \(after \d+ms.*", "", error.str())

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            # The reason, such as a refused password, arrives through the error callback.
            self._admin.poll(0)
            self._consumer.poll(0)
            cause = f" ({self._cause})" if self._cause else ""
            raise Unavailable("kafka", f"{self._servers}: {error.args[0].str()}{cause}") from None
        self._cause = ""


def _has_controller(metadata: Any) -> bool:
    return metadata.controller_id in metadata.brokers
