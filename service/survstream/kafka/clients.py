"""Kafka clients, made from the settings."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import methodcaller
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException

from survstream.errors import InputError, Unavailable
from survstream.settings import Settings

TIMEOUT = 5.0
SCHEMA_ID_HEADER, KEY_SCHEMA_ID_HEADER = "__value_schema_id", "__key_schema_id"
Options = dict[str, Any]
_HEADERS = methodcaller("headers")
_Client = TypeVar("_Client")
_TUNING: Options = {
    "client.id": "survstream",
    "reconnect.backoff.max.ms": 2000,
    "session.timeout.ms": 6000,
    "heartbeat.interval.ms": 1000,
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 16_384,
    "fetch.max.bytes": 8 << 20,
}


def make_client(
    kind: Callable[[Options], _Client],
    settings: Settings,
    defaults: Options | None = None,
    required: Options | None = None,
) -> _Client:
    """`kafka.client` overrides `defaults`, and `required` overrides both."""
    kafka = settings.kafka
    options = _TUNING | {"bootstrap.servers": kafka.bootstrap_servers} | (defaults or {})
    if "debug" not in kafka.client:
        options["log_level"] = 0  # failures are reported once, by whoever has to wait for them
    if kafka.password:
        options["sasl.password"] = kafka.password.get_secret_value()
    if kafka.client.get("group.protocol") == "consumer":  # there the broker sets these
        del options["session.timeout.ms"], options["heartbeat.interval.ms"]
    elif str(poll := kafka.client.get("max.poll.interval.ms")).isdigit():
        options["session.timeout.ms"] = min(int(str(poll)), options["session.timeout.ms"])
    try:
        return kind(options | kafka.client | (required or {}))
    except KafkaException as error:
        raise InputError(f"kafka.client: {error.args[0].str()}") from None


def assigned_consumer(
    settings: Settings, on_error: Callable[[KafkaError], None], tuning: Options | None = None
) -> Consumer:
    """A consumer that never joins the group, and never skips what has expired."""
    required = {
        "group.id": settings.group_id,
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "auto.offset.reset": "error",
        "isolation.level": "read_committed",
        "error_cb": on_error,
    }
    return make_client(Consumer, settings, {"fetch.wait.max.ms": 100} | (tuning or {}), required)


def is_about_group(error: KafkaError | None) -> bool:
    """The client looks for its group's coordinator even if it never joins, and reads without."""
    return error is not None and error.str().startswith("FindCoordinator")


def next_message(consumer: Consumer, timeout: float) -> Any | None:
    message = consumer.poll(timeout)
    while message is not None and is_about_group(message.error()):
        message = consumer.poll(timeout)
    return message


def header(message: Any, name: str) -> bytes | None:
    return headers_named([message], name)[0]


def headers_named(messages: Sequence[Any], name: str) -> list[bytes | None]:
    if not any(each := headers_of(messages)):
        return [None] * len(messages)
    return [dict(found).get(name) if found else None for found in each]


def headers_of(messages: Sequence[Any]) -> list[Any]:
    """Each message's headers or None, without those whose name is not UTF-8.

    For such a name the client raises an error once, and from then on gives a pair with a hole in
    it, which would crash the interpreter. Called directly, it may even raise the error late.
    """
    found: list[Any] = []
    while len(found) < len(messages):
        try:
            found += map(_HEADERS, messages[len(found) :])
        except (SystemError, UnicodeError):
            _mend_headers(messages[len(found)])
    return found


def _mend_headers(message: Any) -> None:
    whole = []
    with suppress(SystemError, UnicodeError):
        whole = [pair for pair in _HEADERS(message) or () if len(gc.get_referents(pair)) == 2]
    message.set_headers(whole)


@contextmanager
def reaching_kafka() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise Unavailable("kafka", error.args[0].str()) from None
