"""One message's bytes as a record, from Avro in a known schema or from JSON."""

import json
from codecs import BOM_UTF8
from io import BytesIO
from typing import Any

import fastavro
import msgspec

from survstream.records.outcomes import Rejected
from survstream.wire import guard

Decoded = dict[str, Any] | Rejected


class AvroReader:
    """Reads records written in one schema."""

    def __init__(self, schema: Any, named: dict[str, Any] | None = None) -> None:
        named = {} if named is None else named
        self._schema = fastavro.parse_schema(schema, named)
        self.guard = guard.AvroGuard(self._schema, named)

    def read(self, value: bytes) -> Decoded:
        if verdict := self.guard.check([value])[0]:
            return Rejected("undecodable", f"not valid Avro: {guard.FAULTS[verdict]}")
        return self.read_sound(value)

    def read_sound(self, value: bytes) -> Decoded:
        """For a value that has passed the guard."""
        try:
            record = fastavro.schemaless_reader(BytesIO(value), self._schema, None)
        except (ValueError, ArithmeticError, TypeError):
            return Rejected("undecodable", "not valid Avro: a string or a date is malformed")
        return record if type(record) is dict else _not_a_record()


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
