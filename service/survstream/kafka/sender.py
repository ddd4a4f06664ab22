"""Producing with the delivery reports read, since `produce` itself only queues."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer

from survstream.errors import Unavailable
from survstream.kafka.clients import make_client
from survstream.settings import Settings

_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
_LARGEST_MESSAGE = 1 << 26
_DEFAULTS = {
    "enable.idempotence": True,  # keeps the order through the client's own retries
    "message.timeout.ms": 15_000,
    "partitioner": "murmur2_random",  # a key goes where a Java producer would put it
    "message.max.bytes": _LARGEST_MESSAGE,  # so that the topic's own limit decides
    "batch.size": 1 << 16,  # that limit holds for a whole batch; a larger message goes alone
}


class Letter(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()


def client_limit(settings: Settings) -> int:
    """The most bytes that the client itself takes in a message."""
    return int(settings.kafka.client.get("message.max.bytes", _LARGEST_MESSAGE))


class Sender:
    def __init__(self, settings: Settings, topic: str, role: str) -> None:
        self._settings, self._topic, self._role = settings, topic, role
        self._producer = self._connect()

    def send(self, letters: Sequence[Letter]) -> list[Letter]:
        """Returns those too large for the topic, once the broker has all the others.

        After Unavailable it may have some.
        """
        errors = self.attempt(letters)
        if not (failed := [place for place, error in enumerate(errors) if error]):
            return []
        if not any(error and error.code() in _TOO_LARGE for error in errors):
            raise self.refusal(next(filter(None, errors)))
        if len(letters) == 1:
            return list(letters)
        # Their neighbours may be to blame. Those that got ahead go again, to keep the order.
        return [refused for letter in letters[failed[0] :] for refused in self.send([letter])]

    def send_pairs(self, keys: Sequence[bytes | None], values: Sequence[bytes]) -> None:
        """As `send`, for many messages without headers."""
        outcomes: dict[KafkaError | None, Any] = {}  # setting an item is the quickest callback
        produce, topic, report = self._producer.produce, self._topic, outcomes.__setitem__
        try:
            for key, value in zip(keys, values, strict=True):
                try:
                    produce(topic, value, key, on_delivery=report)
                except BufferError:
                    self._queue(Letter(key, value), report)
            while self._producer.flush(0.5):
                pass
        except KafkaException as error:
            outcomes[error.args[0]] = None
        for failure in filter(None, list(outcomes)):
            self._start_afresh()
            raise self.refusal(failure)

    def attempt(self, letters: Sequence[Letter]) -> list[KafkaError | None]:
        errors: list[KafkaError | None] = [KafkaError(KafkaError._MSG_TIMED_OUT)] * len(letters)

        def report(position: int, error: KafkaError | None, _message: Any) -> None:
            errors[position] = error

        try:
            for position, letter in enumerate(letters):
                try:
                    self._queue(letter, partial(report, position))
                except KafkaException as error:
                    errors[position] = error.args[0]
            while self._producer.flush(0.5):
                pass
        except KafkaException as fatal:
            errors = [error and fatal.args[0] for error in errors]
        if any(errors):
            self._start_afresh()
        return errors

    def refusal(self, error: KafkaError) -> Unavailable:
        return Unavailable(self._role, f"not delivered to {self._topic!r}: {error.str()}")

    def _queue(self, letter: Letter, report: Any) -> None:
        headers: Any = list(letter.headers)
        while True:
            try:
                return self._producer.produce(
                    self._topic, letter.value, letter.key, headers=headers, on_delivery=report
                )
            except BufferError:
                self._producer.poll(0.1)

    def _start_afresh(self) -> None:
        """An idempotent producer may never recover from a refusal."""
        self._producer.purge()
        self._producer = self._connect()

    def _connect(self) -> Producer:
        return make_client(Producer, self._settings, _DEFAULTS, {"acks": "all"})
