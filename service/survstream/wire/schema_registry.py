"""Confluent-framed messages, through confluent-kafka's Schema Registry client."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from uuid import UUID

import fastavro
from confluent_kafka.serialization import MessageField, SerializationContext
from fastavro.schema import SchemaParseException, UnknownType

from survstream.errors import InputError, Unavailable, needs_extra
from survstream.records.outcomes import Rejected
from survstream.wire.parsing import AvroReader, Decoded, read_json
from survstream.wire.schemas import Encoder, schema_text

with needs_extra("registry", "a Schema Registry"):
    from confluent_kafka.schema_registry import SchemaRegistryClient
    from confluent_kafka.schema_registry.avro import AvroSerializer
    from confluent_kafka.schema_registry.error import SchemaRegistryError

_SCHEMA_NOT_FOUND = 40403  # any other 404 may be a proxy or a wrong address


class SchemaRegistry:
    def __init__(self, options: dict[str, Any]) -> None:
        try:
            # The caller retries, and reports that it is waiting.
            self._client = SchemaRegistryClient({"max.retries": 0, "timeout": 5} | options)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"registry: {error}") from None
        self._reader_for = lru_cache(maxsize=1024)(self._fetch_reader)

    def read(self, value: bytes, header: bytes | None) -> Decoded:
        """The record in its writer's schema, so the producer's may be its own and may evolve."""
        frame, payload = (header, value) if header else (value[:5], value[5:])
        schema_id: int | str
        if frame[0] == 0 and len(frame) >= 5:
            schema_id = int.from_bytes(frame[1:5])
        elif frame[0] == 1 and len(frame) >= 17:
            schema_id = str(UUID(bytes=frame[1:17]))
        else:
            return Rejected("undecodable", "the __value_schema_id header is malformed")
        try:
            # An id is a positive int32; the registry would answer others with an unclear error.
            if isinstance(schema_id, int) and not 0 < schema_id < 2**31:
                raise _unknown(schema_id)
            return self._reader_for(schema_id)(payload)
        except Rejected as rejected:
            return rejected

    def encoder(self, schema: str, topic: str) -> Encoder:
        serialize = AvroSerializer(self._client, schema_text(schema))
        context = SerializationContext(topic, MessageField.VALUE)

        def encode(record: dict[str, Any]) -> bytes:
            with _reaching():
                return serialize(record, context) or b""

        return encode

    def _fetch_reader(self, schema_id: int | str) -> Callable[[bytes], Decoded]:
        with _reaching(schema_id):
            if isinstance(schema_id, int):
                schema = self._client.get_schema(schema_id)
            else:
                schema = self._client.get_schema_by_guid(schema_id)
            texts = list(self._with_references(schema))
        if schema.schema_type == "JSON":
            return read_json
        try:
            named: dict[str, Any] = {}
            for text in dict.fromkeys(texts[:-1]):
                fastavro.parse_schema(json.loads(text), named)
            return AvroReader(json.loads(texts[-1]), named).read
        except (ValueError, KeyError, TypeError, SchemaParseException, UnknownType):
            detail = f"schema {schema_id} ({schema.schema_type}) is not a valid Avro schema"
            raise Rejected("unknown_schema", detail) from None

    def _with_references(self, schema: Any) -> Iterator[str]:
        for reference in schema.references or []:
            referred = self._client.get_version(reference.subject, reference.version, True)
            yield from self._with_references(referred.schema)
        yield schema.schema_str


@contextmanager
def _reaching(schema_id: int | str | None = None) -> Iterator[None]:
    try:
        yield
    except SchemaRegistryError as error:
        if schema_id is not None and error.error_code == _SCHEMA_NOT_FOUND:
            raise _unknown(schema_id) from None
        raise Unavailable("registry", str(error)) from None
    except Exception as error:  # the client passes on whatever its HTTP library raises
        raise Unavailable("registry", f"no usable answer ({type(error).__name__})") from None


def _unknown(schema_id: int | str) -> Rejected:
    return Rejected("unknown_schema", f"the registry has no schema {schema_id}")
