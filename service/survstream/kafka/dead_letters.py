"""Rejected messages go to the dead-letter topic unchanged, with their reason and origin."""

from collections.abc import Sequence
from typing import Any

from confluent_kafka import KafkaError

from survstream.kafka.clients import headers_of
from survstream.kafka.sender import Letter, Sender
from survstream.records.outcomes import Rejected
from survstream.settings import Settings

_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


class DeadLetters:
    def __init__(self, settings: Settings) -> None:
        self._model = settings.model.name
        self._sender = Sender(settings, settings.kafka.dead_letter_topic, "dead_letters")

    def send(self, rejects: Sequence[tuple[Any, Rejected]]) -> None:
        letters = [
            Letter(
                message.key(),
                message.value(),
                [*(headers_of([message])[0] or ()), *self._notes(message, why)],
            )
            for message, why in rejects
        ]
        for reject, letter, error in zip(
            rejects, letters, self._sender.attempt(letters), strict=True
        ):
            if error and error.code() in _TOO_LARGE:
                error = self._sender.attempt([letter])[0]  # its neighbours may have been to blame
            if error and error.code() in _TOO_LARGE:
                # It can never be delivered, so the letter only points to it in the input topic.
                notes = [*self._notes(*reject), ("survstream.omitted", b"too large")]
                error = self._sender.attempt([Letter(None, b"", notes)])[0]
            if error:
                raise self._sender.refusal(error)

    def _notes(self, message: Any, why: Rejected) -> list[tuple[str, bytes | None]]:
        notes = {
            "reason": why.reason,
            "detail": why.detail,
            "model": self._model,
            "topic": message.topic(),
            "partition": message.partition(),
            "offset": message.offset(),
        }
        return [(f"survstream.{k}", str(v).encode(errors="replace")) for k, v in notes.items()]
