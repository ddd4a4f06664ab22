"""Moves committed estimates from the Redis outbox to the output topic, in order."""

import time
from contextlib import suppress
from hashlib import sha256

import msgspec

from survstream.errors import Unavailable
from survstream.kafka.clients import header
from survstream.kafka.sender import Letter, Sender
from survstream.kafka.subscriber import Subscriber
from survstream.logs import log
from survstream.settings import Settings
from survstream.state.outbox import Outbox
from survstream.streaming.metrics import Metrics
from survstream.streaming.status import Status
from survstream.streaming.waiting import Waiter
from survstream.wire.encoding import encoder
from survstream.wire.opening import schema_registry_of

_DIGEST_HEADER = "survstream.digest"
_AUDIT_EVERY_SECONDS = 60
_REST_SECONDS = 0.05  # under load, several estimates then share the round trips


class Publisher:
    """Only the replica that owns partition 0 publishes. An entry goes once it is delivered."""

    def __init__(
        self, settings: Settings, status: Status, waiter: Waiter, metrics: Metrics
    ) -> None:
        kafka, self._key = settings.kafka, settings.model.name.encode()
        self._status, self._waiter, self._metrics = status, waiter, metrics
        self._report = status.publisher
        self._outbox, self._subscriber = Outbox(settings), Subscriber(settings)
        self._sender = Sender(settings, kafka.output_topic, "output")
        registry = schema_registry_of(settings)
        self._encode = encoder("estimate", kafka.output_format, kafka.output_topic, registry)
        self._audit_at = 0.0

    def run(self) -> None:
        while True:
            may_rest = self._waiter.persist(self._work)
            self._waiter.sleep(_REST_SECONDS * may_rest)

    def drain(self) -> None:
        """At a clean stop. What cannot be sent now stays in the outbox."""
        with suppress(Unavailable):
            while self._is_on_duty() and self._publish(wait_ms=None):
                pass

    def _is_on_duty(self) -> bool:
        assignment = self._status.assignment
        return bool(assignment and 0 in assignment.partitions and self._status.snapshot.state)

    def _work(self) -> bool:
        """False if it waited for an estimate in vain, and so should wait again at once."""
        if not self._is_on_duty():
            self._audit_at, self._report.waiting = 0.0, 0
            return True
        published = self._publish(wait_ms=250)
        if not published and time.monotonic() >= self._audit_at:
            self._audit()
        return published

    def _publish(self, wait_ms: int | None) -> bool:
        entries, self._report.waiting = self._outbox.waiting(wait_ms)
        if not entries or not self._is_on_duty():
            return False
        self._sender.send([self._letter(estimate) for estimate in entries.values()])
        self._metrics.published.inc(len(entries))
        self._outbox.acknowledge(list(entries))
        return True

    def _letter(self, estimate: bytes) -> Letter:
        value = self._encode(msgspec.json.decode(estimate))
        return Letter(self._key, value, [(_DIGEST_HEADER, _digest(estimate))])

    def _audit(self) -> None:
        """A replica that has since died, or a lost topic, may have left another message last."""
        self._audit_at = time.monotonic() + _AUDIT_EVERY_SECONDS
        if not (estimate := self._outbox.newest()):
            return
        try:
            last = self._subscriber.newest()
        except Unavailable as problem:
            log.warning("the output topic's last message is unchecked", cause=problem.detail)
            return
        if last is None or header(last, _DIGEST_HEADER) != _digest(estimate):
            self._outbox.requeue_newest()


def _digest(estimate: bytes) -> bytes:
    return sha256(estimate).hexdigest()[:16].encode()
