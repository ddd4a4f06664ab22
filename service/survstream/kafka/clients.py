"""Kafka clients, made from the settings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException

from survstream.errors import InputError, Unavailable
from survstream.settings import Settings

TIMEOUT = 5.0
SCHEMA_ID_HEADER = "__value_schema_id"
Options = dict[str, Any]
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
    headers = message.headers()
    return dict(headers).get(name) if headers else None


@contextmanager
def reaching_kafka() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise Unavailable("kafka", error.args[0].str()) from None
