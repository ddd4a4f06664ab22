"""One message's bytes as a record, from Avro in a known schema or from JSON."""

import json
from codecs import BOM_UTF8
from collections.abc import Iterable
from io import BytesIO
from typing import Any

import fastavro
import msgspec

from survstream.records.outcomes import Rejected
from survstream.wire import guard
from survstream.wire.logical import for_reading

Decoded = dict[str, Any] | Rejected


class AvroReader:
    """Reads records written in one schema."""

    def __init__(self, schema: Any, referred: Iterable[Any] = ()) -> None:
        """`referred` are the schemas whose names it uses, each after those that it uses itself."""
        self.named: dict[str, Any] = {}
        for other in referred:
            fastavro.parse_schema(for_reading(other), self.named)
        # fastavro finds those names only from a record, and a record is its fields end to end.
        field = {"name": "value", "type": for_reading(schema)}
        envelope = {"type": "record", "name": "SurvstreamEnvelope", "fields": [field]}
        parsed: Any = fastavro.parse_schema(envelope, self.named)
        self._envelope, self.schema = parsed, parsed["fields"][0]["type"]
        self.guard = guard.AvroGuard(self.schema, self.named)

    def read(self, value: bytes) -> Decoded:
        if verdict := self.guard.check([value])[0]:
            return Rejected("undecodable", f"not valid Avro: {guard.FAULTS[verdict]}")
        return self.read_sound(value)

    def read_sound(self, value: bytes) -> Decoded:
        """For a value that has passed the guard."""
        try:
            envelope: Any = fastavro.schemaless_reader(BytesIO(value), self._envelope, None)
        except Exception as error:  # no message may end the process
            is_text = isinstance(error, UnicodeError)
            fault = "a string is malformed" if is_text else type(error).__name__
            return Rejected("undecodable", f"not valid Avro: {fault}")
        return record if type(record := envelope["value"]) is dict else _not_a_record()


class JsonReader:
    """Reads records framed with a JSON Schema. The mapping checks what the model needs of them."""

    def read(self, value: bytes) -> Decoded:
        return read_json(value)


def read_json(value: bytes) -> Decoded:
    if guard.json_is_too_deep(value):
        return Rejected("undecodable", f"not accepted as JSON: {guard.FAULTS[guard.TOO_DEEP]}")
    try:
        record = msgspec.json.decode(value)
    except (msgspec.DecodeError, UnicodeDecodeError):
        try:  # Python's own reader takes NaN and Infinity, so the mapping can name their field
            record = json.loads(value.removeprefix(BOM_UTF8).decode())
        except ValueError as error:
            return Rejected("undecodable", f"not valid JSON in UTF-8: {error}")
    return record if type(record) is dict else _not_a_record()


def _not_a_record() -> Rejected:
    return Rejected("undecodable", "it must hold one record with named fields")
