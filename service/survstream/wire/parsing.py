"""One message's bytes as a record, from Avro in a known schema or from JSON."""

import json
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable
from io import BytesIO
from typing import Any

import fastavro
import msgspec

from survstream.records.outcomes import Rejected
from survstream.wire import guard
from survstream.wire.logical import for_reading

Decoded = dict[str, Any] | Rejected
NOT_A_RECORD = Rejected("undecodable", "it must hold one record with named fields")


class AvroReader:
    """Reads records written in one schema."""

    def __init__(self, schema: Any, referred: Iterable[Any] = ()) -> None:
        """`referred` are the schemas whose names it uses, each after those that it uses itself."""
        self.named: dict[str, Any] = {}
        for other in referred:
            fastavro.parse_schema(for_reading(other), defined := dict(self.named))
            self.named = defined | self.named  # of two versions, Confluent's client keeps the first
        # fastavro finds those names only from a record, and a record is its fields end to end.
        field = {"name": "value", "type": for_reading(schema)}
        envelope = {"type": "record", "name": "SurvstreamEnvelope", "fields": [field]}
        parsed: Any = fastavro.parse_schema(envelope, self.named)
        self._envelope, self.schema = parsed, parsed["fields"][0]["type"]
        self.guard = guard.AvroGuard(self.schema, self.named)

    def read(self, value: bytes, most_values: int = guard.MAX_VALUES) -> Decoded:
        return _as_record(self.parse(value, most_values))

    def read_sound(self, value: bytes) -> Decoded:
        """For a value that has passed the guard."""
        return _as_record(self._parse_sound(value))

    def parse(self, value: bytes, most_values: int = guard.MAX_VALUES) -> Any:
        """Any value, or a Rejected."""
        if verdict := self.guard.check([value], most_values)[0]:
            return Rejected("undecodable", f"not valid Avro: {guard.FAULTS[verdict]}")
        return self._parse_sound(value)

    def _parse_sound(self, value: bytes) -> Any:
        try:
            envelope: Any = fastavro.schemaless_reader(BytesIO(value), self._envelope, None)
        except Exception as error:  # no message may end the process
            is_text = isinstance(error, UnicodeError)
            fault = "a string is malformed" if is_text else type(error).__name__
            return Rejected("undecodable", f"not valid Avro: {fault}")
        return envelope["value"]


class JsonReader:
    """Reads records framed with a JSON Schema. The mapping checks what the model needs of them."""

    def read(self, value: bytes, most_values: int = 0) -> Decoded:
        return read_json(value)


def read_json(value: bytes) -> Decoded:
    return _as_record(parse_json(value))


def parse_json(value: bytes, decode: Callable[[str], Any] = msgspec.json.decode) -> Any:
    """Any value, or a Rejected. What `decode` refuses has a second chance."""
    if guard.json_is_too_deep(value):
        return Rejected("undecodable", f"not accepted as JSON: {guard.FAULTS[guard.TOO_DEEP]}")
    try:
        return decode(value.decode())  # as text, since it does not check what it skips
    except (msgspec.DecodeError, UnicodeError):
        try:  # Python's own reader takes NaN and Infinity, so the mapping can name their field
            return json.loads(value.removeprefix(BOM_UTF8).decode())
        except ValueError as error:
            return Rejected("undecodable", f"not valid JSON in UTF-8: {error}")


def _as_record(value: Any) -> Decoded:
    return value if isinstance(value, dict | Rejected) else NOT_A_RECORD
