"""Moves committed estimates from the Redis outbox to the output topic, in order."""

import time
from contextlib import suppress
from hashlib import sha256

import msgspec

from survstream.errors import Unavailable
from survstream.kafka.clients import header
from survstream.kafka.sender import Letter, Sender
from survstream.kafka.subscriber import Subscriber, audit_depth
from survstream.logs import log
from survstream.model.message import key_of
from survstream.settings import Settings
from survstream.state.codec import is_estimate
from survstream.state.outbox import Outbox
from survstream.streaming.health.metrics import Metrics
from survstream.streaming.health.status import Status
from survstream.streaming.waiting import Waiter
from survstream.wire.encoding import encoder
from survstream.wire.registry_client import schema_registry_of

_DIGEST_HEADER = "survstream.digest"
_AUDIT_EVERY_SECONDS, _AUDIT_AGAIN_SECONDS = 60, 6
_REST_SECONDS = 0.05  # under load, several estimates then share the round trips


class Publisher:
    """Only the replica that owns partition 0 publishes. An entry goes once it is delivered."""

    def __init__(
        self, settings: Settings, status: Status, waiter: Waiter, metrics: Metrics
    ) -> None:
        kafka, self._spec, self._topic = settings.kafka, settings.model, settings.kafka.output_topic
        self._status, self._waiter, self._metrics = status, waiter, metrics
        self._report = status.publisher
        self._outbox, self._subscriber = Outbox(settings), Subscriber(settings)
        self._sender = Sender(settings, kafka.output_topic, "output")
        registry = schema_registry_of(settings)
        self._encode = encoder("estimate", kafka.output_format, kafka.output_topic, registry)
        self._audit_at = 0.0
        self._too_large: dict[bytes | None, int] = {}  # by key, the size of its newest estimate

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
            self._note_too_large({})
            return True
        published = self._publish(wait_ms=250)
        # The worker must first have seen what the topic holds beyond the state.
        if not published and time.monotonic() >= self._audit_at and 0 in self._status.partitions:
            self._audit()
        return published

    def _publish(self, wait_ms: int | None) -> bool:
        entries, self._report.waiting = self._outbox.waiting(wait_ms)
        if not entries or not self._is_on_duty():
            return False
        letters = [self._letter(estimate) for estimate in entries.values()]
        refused, newest = self._sender.send(letters), {letter.key: letter for letter in letters}
        self._metrics.published.inc(len(letters) - len(refused))
        self._note_too_large(
            {key: size for key, size in self._too_large.items() if key not in newest}
            | {one.key: len(one.value or b"") for one in refused if one is newest[one.key]}
        )
        if not self._outbox.acknowledge(list(entries)):
            self._outbox.requeue_newest([name for k, name in self._fields().items() if k in newest])
        return True

    def _note_too_large(self, sizes: dict[bytes | None, int]) -> None:
        """Such an estimate leaves the outbox, or it would block the rest. The audit retries it."""
        problem = None
        if sizes:
            problem = Unavailable(
                "output",
                f"an estimate of {max(sizes.values()):,} bytes is too large for {self._topic!r}: "
                "raise the topic's max.message.bytes",
            )
            self._audit_at = min(self._audit_at, time.monotonic() + _AUDIT_AGAIN_SECONDS)
            if not self._too_large:
                log.warning("waiting", server="output", cause=problem.detail)
        self._too_large, self._report.problem = sizes, problem

    def _letter(self, estimate: bytes) -> Letter:
        message = msgspec.json.decode(estimate)
        headers = [(_DIGEST_HEADER, _digest(estimate))]
        key = message.pop("key", None) or key_of(message)  # a retraction names its own
        return Letter(key.encode(), self._encode(message), headers)

    def _fields(self) -> dict[bytes, str]:
        """By key, where the state holds each estimate that should be the topic's last."""
        if (state := (snapshot := self._status.snapshot).state) is None:
            return {}
        names = {value: name for name, value in snapshot.fields.items() if is_estimate(name)}
        fields = {key_of(one.message): names[one.estimate] for one in state.releases.values()}
        return {k.encode(): name for k, name in fields.items() if k not in state.progress.published}

    def _audit(self) -> None:
        """A replica that has since died, or a lost topic, may have left another message last."""
        self._audit_at = time.monotonic() + _AUDIT_EVERY_SECONDS
        fields = self._fields()
        self._note_too_large({key: n for key, n in self._too_large.items() if key in fields})
        if not fields:
            return
        before = self._outbox.newest(list(fields.values()))
        # A stratum whose last message lies further back is sent again.
        depth = audit_depth(len(fields)) if self._spec.by else None
        try:
            last = self._subscriber.newest(fields.__contains__, len(fields), depth)
        except Unavailable as problem:
            log.warning("the output topic's last message is unchecked", cause=problem.detail)
            return
        if self._outbox.waiting(None)[0]:  # those are newer, and the topic is not at rest
            self._audit_at = time.monotonic() + _AUDIT_AGAIN_SECONDS
            return
        self._outbox.requeue_newest(
            [
                name
                for (key, name), estimate in zip(fields.items(), before, strict=True)
                if estimate
                and (key not in last or header(last[key], _DIGEST_HEADER) != _digest(estimate))
            ]
        )


def _digest(estimate: bytes) -> bytes:
    return sha256(estimate).hexdigest()[:16].encode()
