"""Records to message values."""

import json
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from io import BytesIO
from struct import Struct, pack
from typing import TYPE_CHECKING, Any

import fastavro
import msgspec

from survstream.wire.schemas import Encoder, schema_text

if TYPE_CHECKING:
    from survstream.wire.schema_registry import SchemaRegistry

_Writer = Callable[[Any], bytes]
_NULL, _NOT_NULL, _END = b"\0", b"\2", b"\0"  # the branches of an optional value, and a list's end
_double = Struct("<d").pack


def encoder(
    schema: str, wire_format: str, topic: str, registry: "SchemaRegistry | None"
) -> Encoder:
    if wire_format == "json":
        return msgspec.json.encode
    if wire_format == "confluent" and registry:
        return registry.encoder(schema, topic)
    whole = json.loads(schema_text(schema))
    if schema == "estimate":  # every batch has one, of thousands of numbers
        return _writer(whole)
    return partial(_with_fastavro, fastavro.parse_schema(whole))


def _writer(schema: Any) -> _Writer:
    """Gives the bytes that fastavro does, several times as fast. It does not check the values."""
    match schema:
        case "double":
            return _double
        case "long":
            return varint
        case "string" | "boolean":
            return lru_cache(4096)(partial(_with_fastavro, schema))
        case ["null", other]:
            write = _writer(other)
            return lambda value: _NULL if value is None else _NOT_NULL + write(value)
        case {"type": "array", "items": "double"}:
            return lambda values: _block(len(values), pack(f"<{len(values)}d", *values))
        case {"type": "array", "items": {"type": "array", "items": ["null", "double"]}}:
            return _grid
        case {"type": "array", "items": items}:
            write_each = _column_writer(items)
            return lambda values: _block(len(values), b"".join(write_each(values)))
        case {"type": "map", "values": values}:
            key, write = _writer("string"), _writer(values)
            return lambda pairs: (
                _block(len(pairs), b"".join([key(k) + write(v) for k, v in pairs.items()]))
                if pairs
                else _END
            )
        case {"type": "record", "fields": fields}:
            # An estimate that an earlier release stored lacks the later fields.
            parts = [(f["name"], f.get("default"), _writer(f["type"])) for f in fields]
            return lambda record: b"".join([write(record.get(name, d)) for name, d, write in parts])
    return partial(_with_fastavro, fastavro.parse_schema(schema))


def _column_writer(schema: Any) -> Callable[[list[Any]], Iterable[bytes]]:
    """Of many values. Records are written a field at a time, which saves a call for each value."""
    match schema:
        case ["null", "double"]:
            return _optional_doubles
        case ["null", "long" | "string"]:
            return partial(map, lru_cache(4096)(_writer(schema)))
        case {"type": "record", "fields": fields}:
            parts = [(f["name"], f.get("default"), _column_writer(f["type"])) for f in fields]

            def write_each(records: list[Any]) -> Iterable[bytes]:
                columns = [write([r.get(name, d) for r in records]) for name, d, write in parts]
                return map(b"".join, zip(*columns, strict=True))

            return write_each
    return partial(map, _writer(schema))


def _optional_doubles(values: list[float | None]) -> list[bytes]:
    return [_NULL if x is None else _NOT_NULL + _double(x) for x in values]


def _grid(rows: list[list[float | None]]) -> bytes:
    """Its rows are short and of one length, so all the cells are written in one pass."""
    width = len(rows[0]) if rows else 0
    cells = iter(_optional_doubles([x for row in rows for x in row]))
    lines = map(b"".join, zip(*[cells] * width, strict=True))
    items = varint(width) + (_END + varint(width)).join(lines) + _END if width else _END * len(rows)
    return _block(len(rows), items)


def _block(count: int, items: bytes) -> bytes:
    return varint(count) + items + _END if count else _END


@lru_cache(4096)
def varint(value: int) -> bytes:
    """Zigzag, with seven bits to a byte, whose top bit says that another follows."""
    rest, spelt = value << 1 ^ value >> 63, bytearray()
    while rest > 0x7F:
        spelt.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*spelt, rest])


def _with_fastavro(schema: Any, value: Any) -> bytes:
    buffer = BytesIO()
    fastavro.schemaless_writer(buffer, schema, value)
    return buffer.getvalue()
