"""Avro straight to the cells of the wanted fields, by a plan of the writer's schema.

Decoding with fastavro would take longer than all the rest of a batch. Nothing is refused here: a
message that is faulty or unusual is only marked, and then takes the plain way.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from survstream.records.columnar.columns import FLOAT, INTEGER, LARGEST_INTEGER
from survstream.stats.compiled import Array, inner, kernel
from survstream.wire.parsing import AvroReader
from survstream.wire.schemas import schema_text

# A cell holds a constant's number, or one of these or FLOAT or INTEGER.
TEXT, DAY = -3, -4
NULL_CELL, FALSE_CELL, RECORD_CELL = 1, 2, 4
# The types of a branch. A branch is its type, whether a cell can hold it, and two arguments.
NULL, BOOLEAN, LONG, DATE, SINGLE, DOUBLE, STRING, BYTES, FIXED, ENUM = range(10)
RECORD, MAP, ARRAY = range(10, 13)
LAYERS = 4  # the record, its covariates, previous, and the covariates of that
_MOST_ITEMS, _FARTHEST_DAY = 10_000, 700_000
_DOUBTFUL = 1 << 62  # a position past the end of any message


def decode_cases(values: Sequence[bytes]) -> list[Any]:
    """The plain way for schemas/case.avsc, which a test holds the compiled one to."""
    return list(map(AvroReader(json.loads(schema_text("case"))).read, values))


@inner
def _long(data: Array, at: int, end: int) -> tuple[int, int]:
    value, shift = np.int64(0), 0
    while at < end and shift < 63:
        byte = np.int64(data[at])
        value |= (byte & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if byte < 0x80:
            return int((value >> 1) ^ -(value & 1)), at
    return 0, _DOUBTFUL


@inner
def _span(data: Array, at: int, end: int, is_text: bool) -> tuple[int, int]:
    """Where some bytes start and end. Text must be UTF-8, by table 3-7 of the Unicode Standard."""
    size, start = _long(data, at, end)
    if not 0 <= size <= end - start:
        return 0, _DOUBTFUL
    following, low, high = 0, 0x80, 0xBF
    for i in range(start, start + size * is_text):
        byte = np.int64(data[i])
        if following:
            if not low <= byte <= high:
                return 0, _DOUBTFUL
            following, low, high = following - 1, 0x80, 0xBF
        elif 0xC2 <= byte <= 0xF4:
            following = 1 + int(byte >= 0xE0) + int(byte >= 0xF0)
            low = 0xA0 if byte == 0xE0 else 0x90 if byte == 0xF0 else 0x80
            high = 0x9F if byte == 0xED else 0x8F if byte == 0xF4 else 0xBF
        elif byte >= 0x80:
            return 0, _DOUBTFUL
    return start, _DOUBTFUL if following else start + size


@inner
def _choose(data: Array, at: int, end: int, first: int, count: int) -> tuple[int, int]:
    """A count of zero is a type that is no union."""
    if not count:
        return first, at
    index, at = _long(data, at, end)
    return (first + index, at) if 0 <= index < count else (first, _DOUBTFUL)


@inner
def _value(data: Array, at: int, end: int, kind: int, a: int, b: int) -> tuple[int, int, int]:
    """The cell, its integer, bits or start, and the position after it."""
    if kind in (STRING, BYTES):
        start, at = _span(data, at, end, kind == STRING)
        return TEXT, start, at
    if kind in (LONG, DATE, ENUM):
        number, at = _long(data, at, end)
        if kind == ENUM:
            return a + number, 0, at if 0 <= number < b else _DOUBTFUL
        return INTEGER if kind == LONG else DAY, number, at
    if kind == RECORD:
        return RECORD_CELL, 0, at
    if kind in (NULL, FIXED) or at + a > end:
        return NULL_CELL, 0, at + a
    if kind == BOOLEAN:
        return FALSE_CELL + int(data[at]), 0, at + 1 if data[at] < 2 else _DOUBTFUL
    bits = np.int64(0)
    for i in range(a):
        bits |= np.int64(data[at + i]) << (8 * i)
    if kind == SINGLE:
        bits = np.float64(np.uint32(bits).view(np.float32)).view(np.int64)
    return FLOAT, int(bits), at + a


@inner
def _find(data: Array, start: int, end: int, names: Array) -> int:
    """Each row of `names` is a length and then the bytes."""
    for name in range(len(names)):
        same = names[name, 0] == end - start
        for i in range(end - start if same else 0):
            same &= names[name, i + 1] == data[start + i]
        if same:
            return name
    return -1


@inner
def _read(
    data: Array, at: int, end: int, steps: Array, branches: Array, names: Array, cells: Array
) -> bool:
    """A step is a field: its first branch, their count, its slot, and the step after it.

    The steps of a record's fields follow its own. A map or an array has one step, for its items.
    """
    step, container, left, items = 0, -1, 0, 0
    while step < len(steps):
        slot = steps[step, 2]
        if container >= 0:
            if not left:
                left, at = _long(data, at, end)
                if left < 0:  # the block's size in bytes follows
                    left, at = -left, _long(data, at, end)[1]
                items += left
            if at > end or items > _MOST_ITEMS:
                return False
            if not left:
                step, container = step + 1, -1
                continue
            left -= 1
            if container == MAP:  # the step's slot is the first of a layer
                start, at = _span(data, at, end, True)
                name = _find(data, start, at, names) if slot >= 0 and at <= end else -1
                slot = slot + name if name >= 0 else -1
        branch, at = _choose(data, at, end, steps[step, 0], steps[step, 1])
        kind = branches[branch, 0]
        if at > end or (slot >= 0 and not branches[branch, 1]):
            return False
        if kind >= MAP:
            step, container = step + 1, kind
            continue
        cell, number, at = _value(data, at, end, kind, branches[branch, 2], branches[branch, 3])
        if slot >= 0:
            largest = LARGEST_INTEGER if cell == INTEGER else _FARTHEST_DAY
            if cell in (INTEGER, DAY) and abs(number) > largest:
                return False
            cells[slot, 0], cells[slot, 1], cells[slot, 2] = cell, number, at
        if container < 0:
            step = step + 1 if kind == RECORD else steps[step, 3]
    return at == end


@kernel
def read_cells(
    data: Array, starts: Array, ends: Array, steps: Array, branches: Array, names: Array
) -> tuple[Array, Array]:
    """Three numbers for each slot and message, and whether each message was read."""
    cells = np.zeros((LAYERS * len(names), len(starts), 3), np.int64)
    is_read = np.zeros(len(starts), np.bool_)
    for i in range(len(starts)):
        is_read[i] = _read(data, starts[i], ends[i], steps, branches, names, cells[:, i])
    return cells, is_read
