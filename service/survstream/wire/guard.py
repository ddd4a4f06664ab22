"""Checks on a message's structure, made before a decoder may allocate anything for it.

fastavro trusts array counts and union indexes, and stops reading before any trailing bytes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from survstream.stats.compiled import Array, kernel

MAX_DEPTH = 32
MAX_VALUES = 100_000
SOUND, TRUNCATED, TRAILING, BAD_INDEX, TOO_DEEP, TOO_MANY = range(6)
FAULTS = {
    TRUNCATED: "it ends before the record does",
    TRAILING: "bytes follow the end of the record",
    BAD_INDEX: "it holds a union, enum or boolean value that the schema does not have",
    TOO_DEEP: f"it is nested more than {MAX_DEPTH} deep",
    TOO_MANY: f"it declares more than {MAX_VALUES} values",
}

_FIXED, _BOOLEAN, _LONG, _BYTES, _ENUM, _UNION, _RECORD, _ARRAY, _MAP = range(9)
_PRIMITIVES = {
    "null": (_FIXED, 0),
    "float": (_FIXED, 4),
    "double": (_FIXED, 8),
    "boolean": (_BOOLEAN, 1),
    "int": (_LONG, 0),
    "long": (_LONG, 0),
    "bytes": (_BYTES, 0),
    "string": (_BYTES, 0),
}


class AvroGuard:
    """A parsed schema as a table of nodes: kind, size, and the index of the first child."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._named, self._numbers = named, dict[str, int]()
        self._table: list[tuple[int, int, int]] = []
        self._links: list[int] = []
        self._add(schema)
        self._nodes, self._children = np.array(self._table), np.array([*self._links, 0])

    def check(self, messages: Sequence[bytes], most_values: int = MAX_VALUES) -> list[int]:
        """SOUND, or a key of FAULTS, for each message."""
        ends = np.fromiter(map(len, messages), np.int64, len(messages)).cumsum()
        data = np.frombuffer(b"".join(messages), np.uint8)
        verdicts = _scan_all(data, ends, self._nodes, self._children, most_values)
        return list(verdicts.tolist())

    def _add(self, schema: Any) -> int:
        if isinstance(schema, str) and schema not in _PRIMITIVES:
            known = self._numbers.get(schema)
            return self._add(self._named[schema]) if known is None else known
        number = len(self._table)
        self._table.append((0, 0, 0))
        if isinstance(schema, dict) and "name" in schema:
            self._numbers[schema["name"]] = number
        kind, size, parts = _describe(schema)
        children = [self._add(part) for part in parts]
        self._table[number] = (kind, size, len(self._links))
        self._links += children
        return number


def _describe(schema: Any) -> tuple[int, int, list[Any]]:
    match schema:
        case list():
            return _UNION, len(schema), schema
        case {"type": "record" | "error", "fields": fields}:
            return _RECORD, len(fields), [field["type"] for field in fields]
        case {"type": "array", "items": items}:
            return _ARRAY, 0, [items]
        case {"type": "map", "values": values}:
            return _MAP, 0, [values]
        case {"type": "enum", "symbols": symbols}:
            return _ENUM, len(symbols), []
        case {"type": "fixed", "size": size}:
            return _FIXED, max(size, 0), []
    return *_PRIMITIVES[schema if isinstance(schema, str) else schema["type"]], []


@kernel
def _read_long(data: Array, at: int, end: int) -> tuple[int, int]:
    """A zigzag varint and the position after it, which is past `end` if it is cut or too long."""
    value, shift = np.int64(0), 0
    while at < end and shift < 64:
        byte = np.int64(data[at])
        if shift == 63 and byte > 1:
            break
        value |= (byte & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if byte < 0x80:
            return int(((value >> 1) & 0x7FFF_FFFF_FFFF_FFFF) ^ -(value & 1)), at
    return 0, end + 1


@kernel
def _skip_bytes(data: Array, at: int, end: int) -> int:
    length, at = _read_long(data, at, end)
    return at + length if 0 <= length <= end - at else end + 1


@kernel
def _scan(
    data: Array, at: int, end: int, nodes: Array, children: Array, stack: Array, most: int
) -> int:
    """`stack` holds each open container and the items left in it, or in its current block."""
    node, depth = 0, 0
    for _ in range(most):
        kind, size = nodes[node, 0], nodes[node, 1]
        if kind >= _RECORD:
            if depth == MAX_DEPTH:
                return TOO_DEEP
            stack[depth, 0], stack[depth, 1] = node, size
            depth += 1
        elif kind == _BYTES:
            at = _skip_bytes(data, at, end)
        elif kind <= _BOOLEAN:
            if kind == _BOOLEAN and at < end and data[at] > 1:
                return BAD_INDEX
            at += size
        else:
            index, at = _read_long(data, at, end)
            if kind != _LONG and not 0 <= index < size:
                return BAD_INDEX
            if kind == _UNION:
                node = children[nodes[node, 2] + index]
                continue
        while depth and at <= end:
            parent, left = stack[depth - 1, 0], stack[depth - 1, 1]
            kind = nodes[parent, 0]
            if kind != _RECORD and not left:
                left, at = _read_long(data, at, end)
                if not -most <= left <= most:
                    return TOO_MANY
                if left < 0:  # the block's size in bytes follows
                    left, at = -left, _read_long(data, at, end)[1]
            if left:
                stack[depth - 1, 1] = left - 1
                node = children[nodes[parent, 2] + max(nodes[parent, 1] - left, 0)]
                at = _skip_bytes(data, at, end) if kind == _MAP else at
                break
            depth -= 1
        if at > end:
            return TRUNCATED
        if not depth:
            return SOUND if at == end else TRAILING
    return TOO_MANY


@kernel
def _scan_all(data: Array, ends: Array, nodes: Array, children: Array, most: int) -> Array:
    verdicts, stack = np.empty(len(ends), np.int64), np.empty((MAX_DEPTH, 2), np.int64)
    for i in range(len(ends)):
        verdicts[i] = _scan(data, ends[i - 1] if i else 0, ends[i], nodes, children, stack, most)
    return verdicts


def json_is_too_deep(text: bytes) -> bool:
    if text.count(b"{") + text.count(b"[") <= MAX_DEPTH:
        return False
    return _json_depth(np.frombuffer(text, np.uint8)) > MAX_DEPTH


@kernel
def _json_depth(text: Array) -> int:
    depth, deepest, quoted, escaped = 0, 0, False, False
    for byte in text:
        if quoted:
            quoted, escaped = escaped or byte != 34, byte == 92 and not escaped  # " and \
        else:
            quoted = byte == 34
            depth += int(byte == 91 or byte == 123) - int(byte == 93 or byte == 125)  # [ { ] }
            deepest = max(deepest, depth)
    return deepest
