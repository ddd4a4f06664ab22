"""Avro's logical types, read so that neither a wrong one nor an impossible value spoils a record.

Only the mapping knows if the model uses a field, so only it may reject a record for one.
"""

from math import log10
from typing import Any
from uuid import UUID

from fastavro.read import LOGICAL_READERS

from survstream.wire import connect

_OWN = "survstream-"  # fastavro's table is shared by the process, so its own entries are left alone
_LONGEST_DECIMAL = 1024  # bytes; converting takes quadratic time
_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_STANDARD = dict(LOGICAL_READERS)


def for_reading(schema: Any) -> Any:
    """A writer's schema with only what decides its bytes and their meaning."""
    match schema:
        case str():
            return schema
        case list():
            return [for_reading(branch) for branch in schema]
        case {"type": "record" | "error", "fields": list(fields)}:
            kept = [{"name": str(one["name"]), "type": for_reading(one["type"])} for one in fields]
            return _named(schema) | {"fields": kept} | _logical(schema)
        case {"type": "enum", "symbols": symbols}:
            return _named(schema) | {"symbols": symbols}
        case {"type": "fixed", "size": int(size)} if 0 <= size < 2**31:
            return _named(schema) | {"size": int(size)} | _logical(schema)
        case {"type": "array", "items": items}:
            return {"type": "array", "items": for_reading(items)}
        case {"type": "map", "values": values}:
            return {"type": "map", "values": for_reading(values)}
        case {"type": kind} if kind in _PRIMITIVES and _logical(schema):
            return {"type": kind} | _logical(schema)
        case {"type": kind}:
            return for_reading(kind)
    raise ValueError("not an Avro schema")


def _named(schema: dict[str, Any]) -> dict[str, Any]:
    return {key: schema[key] for key in ("type", "name", "namespace") if key in schema}


def _logical(schema: dict[str, Any]) -> dict[str, Any]:
    """Nothing for an unknown or invalid logical type, which Avro says to ignore."""
    own = schema.get("connect.name")  # Kafka Connect's converter names Debezium's types so
    name = "date" if own == connect.DATE else schema.get("logicalType")
    if f"{schema['type']}-{name}" not in _STANDARD:
        is_known = isinstance(own, str) and own in connect.TYPES
        return {"logicalType": f"{_OWN}connect", "connect.name": own} if is_known else {}
    if name != "decimal":
        return {"logicalType": f"{_OWN}{name}"}
    precision, scale = schema.get("precision"), schema.get("scale", 0)
    size = schema["size"] if schema["type"] == "fixed" else 2**31
    if type(precision) is type(scale) is int:
        fits = 0 < precision <= log10(2) * (8 * size - 1)
        if fits and 0 <= scale <= precision:
            return {"logicalType": f"{_OWN}decimal", "precision": precision, "scale": scale}
    return {}


def _convert(raw: Any, node: Any, _reader: Any = None) -> Any:
    name = node["logicalType"].removeprefix(_OWN)
    if isinstance(raw, bytes) and len(raw) > _LONGEST_DECIMAL:
        return f"<{name} out of range>"
    try:
        return UUID(raw) if name == "uuid" else _STANDARD[f"{node['type']}-{name}"](raw, node, None)
    except Exception:  # each of the library's readers fails in its own way
        # Not the bare number, which could pass for a date or a time.
        return raw if name == "uuid" else f"<{name} out of range: {raw!r}>"


def _convert_connect(raw: Any, node: Any, _reader: Any = None) -> Any:
    return connect.converted(name := node["connect.name"], connect.TYPES[name], raw)


for _kind in ("int", "long", "string", "record"):
    LOGICAL_READERS[f"{_kind}-{_OWN}connect"] = _convert_connect
LOGICAL_READERS.update({key.replace("-", f"-{_OWN}", 1): _convert for key in _STANDARD})
