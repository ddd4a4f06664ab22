"""Looks at the broker every few seconds: is it there, are the topics, and where do they end."""

from survstream.kafka.cluster import Cluster
from survstream.settings import Settings
from survstream.streaming.status import Status
from survstream.streaming.waiting import Waiter

_EVERY_SECONDS = 2.0


class Watcher:
    def __init__(self, settings: Settings, status: Status, waiter: Waiter) -> None:
        self._kafka, self._status, self._cluster = settings.kafka, status, Cluster(settings)
        self._report, self._waiter = status.watcher, waiter

    def run(self) -> None:
        self._waiter.persist(self._ensure_topics)
        self._report.topics_exist.set()
        while True:
            self._waiter.sleep(_EVERY_SECONDS)
            self._waiter.persist(self._look)

    def _ensure_topics(self) -> None:
        kafka = self._kafka
        self._cluster.ensure_topics(
            {kafka.input_topic: kafka.partitions, kafka.output_topic: 1, kafka.dead_letter_topic: 1}
        )

    def _look(self) -> None:
        topic = self._kafka.input_topic
        self._report.input_topic = info = self._cluster.describe(topic)
        if info is None:
            return self._ensure_topics()
        own = self._status.partitions & set(info.partitions)
        self._report.ends = {p: self._cluster.watermarks(topic, p)[1] for p in own}
