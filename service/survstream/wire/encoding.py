"""Records to message values."""

import json
from collections.abc import Callable
from functools import cache, partial
from io import BytesIO
from struct import Struct
from typing import TYPE_CHECKING, Any

import fastavro
import msgspec

from survstream.wire.schemas import Encoder, schema_text

if TYPE_CHECKING:
    from survstream.wire.schema_registry import SchemaRegistry

_GRID = {"type": "array", "items": {"type": "array", "items": ["null", "double"]}}
_FIRST_BRANCH, _SECOND_BRANCH, _ARRAY_END = b"\0", b"\2", b"\0"
_double_branch = partial(Struct("<cd").pack, _SECOND_BRANCH)


def encoder(
    schema: str, wire_format: str, topic: str, registry: "SchemaRegistry | None"
) -> Encoder:
    if wire_format == "json":
        return msgspec.json.encode
    if wire_format == "confluent" and registry:
        return registry.encoder(schema, topic)
    whole = json.loads(schema_text(schema))
    if schema != "estimate":
        return _writer(whole)
    # A record is its fields end to end, so the grids can take a quicker way than fastavro's.
    # An estimate that an earlier release stored lacks the later fields.
    writers = [(f["name"], f.get("default"), _writer(f["type"])) for f in whole["fields"]]
    return lambda record: b"".join([write(record.get(name, d)) for name, d, write in writers])


def _writer(schema: Any) -> Callable[[Any], bytes]:
    if schema == _GRID:
        return _grid
    if schema == ["null", _GRID]:
        return lambda rows: _FIRST_BRANCH if rows is None else _SECOND_BRANCH + _grid(rows)
    return partial(_with_fastavro, fastavro.parse_schema(schema))


def _with_fastavro(schema: Any, value: Any) -> bytes:
    buffer = BytesIO()
    fastavro.schemaless_writer(buffer, schema, value)
    return buffer.getvalue()


def _grid(rows: list[list[float | None]]) -> bytes:
    cells = ([_FIRST_BRANCH if x is None else _double_branch(x) for x in row] for row in rows)
    return _array(list(map(_array, cells)))


def _array(items: list[bytes]) -> bytes:
    return _count(len(items)) + b"".join(items) + _ARRAY_END


@cache
def _count(items: int) -> bytes:
    return _with_fastavro("long", items) if items else b""
