"""A fast path for schemas/case.avsc: Avro is rewritten as MessagePack, which msgspec decodes.

Decoding with fastavro would take longer than all the rest of a batch. A test holds this to
fastavro's result. The input must have passed the guard, so nothing is checked here.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from survstream.stats.compiled import Array, kernel

_NULL, _BOOLEAN, _LONG, _DOUBLE, _STRING = range(5)  # also the branches of a covariate's union
_ID, _TIME = np.array([_NULL, _STRING]), np.array([_NULL, _DOUBLE, _STRING])
_EVENT, _ROW = np.array([_NULL, _BOOLEAN, _LONG, _STRING]), np.array([_NULL, _LONG])
_FIELDS = ("case_id", "time", "event", "covariates", "source_row", "previous")
_KEYS = np.array([list(msgspec.msgpack.encode(name).ljust(11)) for name in _FIELDS], np.uint8)
_GROWTH, _KEYS_BYTES = 9, 100  # a value's byte becomes nine at most


def decode_cases(values: Sequence[bytes]) -> list[Any]:
    """Raises ValueError if a string is not UTF-8."""
    data = np.frombuffer(b"".join(values), np.uint8)
    out = np.empty(_GROWTH * len(data) + _KEYS_BYTES * len(values) + 5, np.uint8)
    cases: list[Any] = msgspec.msgpack.decode(out[: _transcode(data, len(values), out)].data)
    return cases


@kernel
def _read_long(data: Array, at: int) -> tuple[int, int]:
    value, shift = np.int64(0), 0
    while True:
        byte = np.int64(data[at])
        value |= (byte & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if byte < 0x80:
            return int(((value >> 1) & 0x7FFF_FFFF_FFFF_FFFF) ^ -(value & 1)), at


@kernel
def _put(out: Array, to: int, marker: int, value: int, size: int) -> int:
    out[to] = marker
    for i in range(size):
        out[to + size - i] = (value >> (8 * i)) & 0xFF
    return to + 1 + size


@kernel
def _put_key(out: Array, to: int, field: int) -> int:
    size = 1 + (int(_KEYS[field, 0]) & 0x1F)
    for i in range(size):
        out[to + i] = _KEYS[field, i]
    return to + size


@kernel
def _copy(kind: int, data: Array, at: int, out: Array, to: int) -> tuple[int, int]:
    if kind == _NULL:
        return at, _put(out, to, 0xC0, 0, 0)
    if kind == _BOOLEAN:
        return at + 1, _put(out, to, 0xC3 if data[at] else 0xC2, 0, 0)
    if kind == _DOUBLE:
        out[to] = 0xCB
        for i in range(8):
            out[to + 8 - i] = data[at + i]
        return at + 8, to + 9
    number, at = _read_long(data, at)
    if kind == _LONG:
        return at, _put(out, to, 0xD3, number, 8)
    to = _put(out, to, 0xDB, number, 4)
    for i in range(number):
        out[to + i] = data[at + i]
    return at + number, to + number


@kernel
def _copy_field(
    field: int, branches: Array, data: Array, at: int, out: Array, to: int
) -> tuple[int, int]:
    branch, at = _read_long(data, at)
    return _copy(branches[branch], data, at, out, _put_key(out, to, field))


@kernel
def _copy_version(data: Array, at: int, out: Array, to: int) -> tuple[int, int]:
    at, to = _copy_field(1, _TIME, data, at, out, to)
    at, to = _copy_field(2, _EVENT, data, at, out, to)
    heading, total = _put_key(out, to, 3), 0
    to = heading + 5
    while True:
        count, at = _read_long(data, at)
        if not count:
            _put(out, heading, 0xDF, total, 4)
            return at, to
        if count < 0:  # the block's size in bytes follows
            count, at = -count, _read_long(data, at)[1]
        total += count
        for _ in range(count):
            at, to = _copy(_STRING, data, at, out, to)
            kind, at = _read_long(data, at)
            at, to = _copy(kind, data, at, out, to)


@kernel
def _transcode(data: Array, count: int, out: Array) -> int:
    at, to = 0, _put(out, 0, 0xDD, count, 4)
    for _ in range(count):
        at, to = _copy_field(0, _ID, data, at, out, _put(out, to, 0x86, 0, 0))
        at, to = _copy_version(data, at, out, to)
        at, to = _copy_field(4, _ROW, data, at, out, to)
        has_previous, at = _read_long(data, at)
        to = _put(out, _put_key(out, to, 5), 0x83 if has_previous else 0xC0, 0, 0)
        if has_previous:
            at, to = _copy_version(data, at, out, to)
    return to
