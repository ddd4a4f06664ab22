"""Confluent-framed messages, through confluent-kafka's Schema Registry client."""

import json
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from uuid import UUID

from confluent_kafka.serialization import MessageField, SerializationContext

from survstream.errors import InputError, Unavailable, needs_extra
from survstream.records.outcomes import Rejected
from survstream.wire.parsing import AvroReader, Decoded, JsonReader
from survstream.wire.schemas import Encoder, schema_text

with needs_extra("registry", "a Schema Registry"):
    from confluent_kafka.schema_registry import SchemaRegistryClient
    from confluent_kafka.schema_registry.avro import AvroSerializer
    from confluent_kafka.schema_registry.error import SchemaRegistryError

Reader = AvroReader | JsonReader
# No such subject, version or schema; an invalid version or subject. A bare 404 may be a proxy's.
_NOT_THERE = (40401, 40402, 40403, 42202, 42208)
_REFUSAL_SECONDS = 10  # a schema can reach one node of a registry later than another
_MOST_REFERENCES = 200
_CONTEXT = re.compile(r":\.[^:]*:")


class SchemaRegistry:
    def __init__(self, options: dict[str, Any], topic: str | None = None) -> None:
        """By the topic's subject, the registry finds schemas outside its default context."""
        try:
            # The caller retries, and reports that it is waiting.
            self._client = SchemaRegistryClient({"max.retries": 0, "timeout": 5} | options)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"registry: {error}") from None
        self._subject = topic and f"{topic}-value"
        self._reader_for = lru_cache(maxsize=1024)(self._fetch_reader)
        self._refused: dict[int | str, tuple[float, Rejected]] = {}  # with when to ask again
        self._answers: dict[Any, Any] = {}  # so far, for the frames in hand

    def readers(self, frames: Iterable[bytes]) -> dict[bytes, Reader | Rejected]:
        """For each prefix or header. After Unavailable, the next call goes on where this ended."""
        now = time.monotonic()
        self._refused = {key: entry for key, entry in self._refused.items() if entry[0] > now}
        resolved = {frame: self._resolve(frame) for frame in dict.fromkeys(frames)}
        self._answers = {}
        return resolved

    def read(self, value: bytes, header: bytes | None) -> Decoded:
        """The record in its writer's schema, so the producer's may be its own and may evolve."""
        frame, payload = (header, value) if header else (value[:5], value[5:])
        reader = self.readers([frame])[frame]
        return reader if isinstance(reader, Rejected) else reader.read(payload)

    def encoder(self, schema: str, topic: str) -> Encoder:
        serialize = AvroSerializer(self._client, schema_text(schema))
        context = SerializationContext(topic, MessageField.VALUE)

        def encode(record: dict[str, Any]) -> bytes:
            with _reaching():
                return serialize(record, context) or b""

        return encode

    def _resolve(self, frame: bytes) -> Reader | Rejected:
        schema_id: int | str
        if len(frame) >= 5 and frame[0] == 0:
            schema_id = int.from_bytes(frame[1:5])
        elif len(frame) >= 17 and frame[0] == 1:
            schema_id = str(UUID(bytes=frame[1:17]))
        else:
            return Rejected("undecodable", "the __value_schema_id header is malformed")
        if schema_id not in self._refused:
            try:
                return self._reader_for(schema_id)
            except Rejected as fault:
                refusal = Rejected(fault.reason, fault.detail)
                self._refused[schema_id] = time.monotonic() + _REFUSAL_SECONDS, refusal
        return self._refused[schema_id][1]

    def _fetch_reader(self, schema_id: int | str) -> Reader:
        if (schema := self._schema(schema_id)) is None:
            raise _refusal(f"the registry has no schema {schema_id}")
        kind = schema.schema_type or "AVRO"
        if kind == "JSON":
            return JsonReader()
        if kind != "AVRO":
            detail = f"schema {schema_id} is {kind.title()}, which is not read: send Avro or JSON"
            raise _refusal(detail)
        context = self._context_of(schema_id) if schema.references else ""
        referred = dict.fromkeys(self._referred(schema, context, set()))
        try:
            return AvroReader(json.loads(schema.schema_str), map(json.loads, referred))
        except Exception:  # no schema may end the process, and parsers fail in many ways
            raise _refusal(f"schema {schema_id} is not a valid Avro schema") from None

    def _schema(self, schema_id: int | str) -> Any:
        client = self._client
        if isinstance(schema_id, str):
            try:
                return self._ask(client.get_schema_by_guid, schema_id)
            except Unavailable as problem:
                if getattr(problem.__context__, "http_status_code", None) != 404:
                    raise
            self._ask(client.get_schema_types)  # if this answers, the registry predates GUIDs
            return None
        if not 0 < schema_id < 2**31:  # the registry would answer with an unclear error
            return None
        found = self._subject and self._ask(client.get_schema, schema_id, self._subject)
        return found or self._ask(client.get_schema, schema_id)  # its subject has another name

    def _context_of(self, schema_id: int | str) -> str:
        """A schema's references lie in its own context, unless they name another."""
        if isinstance(schema_id, str) or not self._subject:
            return ""
        subjects = self._ask(self._client.get_subjects_by_schema_id, schema_id, self._subject, True)
        return _context(subjects[0]) if subjects else ""

    def _referred(self, schema: Any, context: str, seen: set[tuple[str, int]]) -> Iterator[str]:
        for reference in schema.references or []:
            subject, version = reference.subject or "", reference.version
            subject = subject if _context(subject) else context + subject
            if (subject, version) in seen:
                continue
            seen.add((subject, version))
            if len(seen) > _MOST_REFERENCES:
                raise _refusal(f"its schema refers to more than {_MOST_REFERENCES} others")
            if (other := self._ask(self._client.get_version, subject, version, True)) is None:
                raise _refusal(f"its schema refers to {subject!r} {version}, which is not there")
            yield from self._referred(other.schema, _context(subject), seen)
            yield other.schema.schema_str

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        """None if the registry says that it has no such thing."""
        key = request, arguments
        if key not in self._answers:
            with _reaching():
                try:
                    self._answers[key] = request(*arguments)
                except SchemaRegistryError as error:
                    if error.error_code not in _NOT_THERE:
                        raise
                    self._answers[key] = None
        return self._answers[key]


def _context(subject: str) -> str:
    return found[0] if (found := _CONTEXT.match(subject)) else ""


@contextmanager
def _reaching() -> Iterator[None]:
    try:
        yield
    except SchemaRegistryError as error:
        raise Unavailable("registry", str(error)) from None
    except Exception as error:  # the client passes on whatever its HTTP library raises
        raise Unavailable("registry", f"no usable answer ({type(error).__name__})") from None


def _refusal(detail: str) -> Rejected:
    return Rejected("unknown_schema", detail)
