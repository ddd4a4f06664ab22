"""Looks at the broker every few seconds: are the topics there, and are their records counted."""

import time
from collections.abc import Mapping

from survstream.errors import InputError, Unavailable
from survstream.kafka import gaps
from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.kafka.sender import client_limit
from survstream.logs import log
from survstream.settings import Settings
from survstream.state.summary import warnings_of
from survstream.state.upkeep import Upkeep
from survstream.streaming.health.status import Status
from survstream.streaming.waiting import Waiter
from survstream.wire.size import estimate_bytes

_EVERY_SECONDS = 2.0
_GONE_SECONDS = 30  # a broker that is starting can deny a topic for a moment
_GRACE_SECONDS = 60  # beyond the time for which a batch may wait
_TRANSACTION_SECONDS = 60  # after which Kafka aborts one, unless its producer asked for longer
_KAFKA_DEFAULT_LIMIT = 1_048_588


class TopicMonitor:
    def __init__(self, settings: Settings, status: Status, waiter: Waiter) -> None:
        self._kafka, self._status, self._cluster = settings.kafka, status, Cluster(settings)
        self._report, self._waiter, self._stored = status.topics, waiter, Upkeep(settings)
        self._backlog = Backlog(settings.batch.max_wait_seconds + _GRACE_SECONDS)
        self._settings, self._held_up = settings, Backlog(_TRANSACTION_SECONDS)
        self._warnings: set[str] = set()
        self._missing_since: float | None = None

    def run(self) -> None:
        self._waiter.persist(self._ensure_outputs)
        self._require_room_for_estimates()
        self._waiter.persist(self._find_input)
        self._report.topics_exist.set()
        while True:
            self._waiter.sleep(_EVERY_SECONDS)
            self._log_new_warnings()
            self._waiter.persist(self._look)

    def _log_new_warnings(self) -> None:
        warnings = (
            warnings_of(state.releases.values()) if (state := self._status.snapshot.state) else []
        )
        for warning in warnings:
            if warning not in self._warnings:
                log.warning(warning)
        self._warnings = set(warnings)

    def _ensure_outputs(self) -> None:
        self._cluster.ensure_topics({self._kafka.output_topic: 1, self._kafka.dead_letter_topic: 1})

    def _require_room_for_estimates(self) -> None:
        kafka, topic = self._kafka, self._kafka.output_topic
        size = estimate_bytes(self._settings, kafka.output_format)
        of_client, of_topic = client_limit(self._settings), self._cluster.message_limit(topic)
        if size > of_client:
            cause, is_sure = f"kafka.client's message.max.bytes is {of_client:,}", True
        elif of_topic and size > of_topic:
            cause = f"the topic {topic!r} has max.message.bytes = {of_topic:,}"
            is_sure = not any(key.startswith("compression") for key in kafka.client)
        elif not of_topic and size > _KAFKA_DEFAULT_LIMIT:
            cause, is_sure = f"the topic {topic!r} may have Kafka's max.message.bytes, 1 MB", False
        else:
            return
        words = (
            f"an estimate of this model takes about {size:,} bytes, but {cause}: "
            "raise that limit, or ask for less, such as fewer levels or profiles"
        )
        if is_sure:
            raise InputError(words)
        log.warning(words)

    def _find_input(self) -> TopicInfo | None:
        """None if it has only just been created."""
        topic, since, self._missing_since = self._kafka.input_topic, self._missing_since, None
        if info := self._cluster.describe(topic):
            return info
        self._ensure_outputs()
        if not self._stored.exists():
            self._cluster.ensure_topics({topic: self._kafka.partitions})
            return None
        self._missing_since, state = since or time.monotonic(), self._status.snapshot.state
        is_gone = time.monotonic() - self._missing_since > _GONE_SECONDS
        if is_gone and state and any(state.offsets.values()):
            raise gaps.recreated(topic, "it no longer exists, so first create it")
        detail = f"the topic {topic!r} does not exist, and is not created for a model with a state"
        raise Unavailable("kafka", detail)

    def _look(self) -> None:
        topic, report = self._kafka.input_topic, self._report
        report.input_topic = info = self._find_input()
        partitions = info.partitions if info else []
        # In this order, only a transaction can leave the readable end before the other.
        report.ends = {p: self._cluster.written_end(topic, p) for p in partitions}
        readable = {p: self._cluster.watermarks(topic, p)[1] for p in partitions}
        state = self._status.snapshot.state
        overdue = self._backlog.overdue(readable, state.offsets if state else {})
        stall = _explain(overdue, self._status.partitions) if overdue else None
        if held_up := self._held_up.overdue(report.ends, readable):
            stall = (
                f"records wait in the partitions {held_up} behind an open transaction; "
                "its producer must commit or abort it, or see `kafka-transactions.sh find-hanging`"
            )
        if stall and stall != report.stall:
            log.warning("stalled", cause=stall)
        report.stall = stall


class Backlog:
    """The net under the named causes: it sees only that records wait and offsets stand still."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._since: dict[tuple[int, int], float] = {}  # by partition and offset

    def overdue(self, ends: Mapping[int, int], offsets: Mapping[int, int]) -> list[int]:
        now = time.monotonic()
        waiting = [(p, offsets.get(p, 0)) for p, end in ends.items() if end > offsets.get(p, 0)]
        self._since = {place: self._since.get(place, now) for place in waiting}
        return [p for (p, _), since in self._since.items() if now - since > self._patience]


def _explain(overdue: list[int], own: frozenset[int]) -> str:
    hint = (
        "this replica has them, so see its log"
        if own.issuperset(overdue)
        else "see the other replicas, and that no other model or program has this kafka.group_id"
    )
    return f"records wait in the partitions {overdue} and are not being counted; {hint}"
