"""Between Arrow and numpy by their buffers, since pyarrow's own ways import all of pandas."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survstream.stats.compiled import Array

Texts: TypeAlias = pa.Array  # of large_binary, in UTF-8
BINARY = pa.large_binary()


def from_numpy(values: Array, valid: Array | None = None) -> pa.Array:
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    validity = None if valid is None else _bits(valid)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, data])


def to_numpy(array: pa.Array, dtype: Any) -> Array:
    """Of numbers or booleans of that type. What it gives for a null is arbitrary."""
    if not len(array):
        return np.empty(0, dtype)
    if dtype is bool:
        return _flags(array.buffers()[1], array)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def is_valid(array: pa.Array) -> Array:
    return _flags(array.buffers()[0], array) if array.null_count else np.ones(len(array), bool)


def take(array: pa.Array, positions: Array) -> pa.Array:
    """A negative position gives null."""
    return array.take(from_numpy(positions, positions >= 0))


def distinct(array: pa.Array) -> tuple[pa.Array, Array]:
    """The values in their order of appearance, and each one's place among them; -1 for null."""
    encoded = pc.dictionary_encode(array)
    places = to_numpy(encoded.indices, np.int32)
    return encoded.dictionary, np.where(is_valid(array), places, -1)


def texts(values: Sequence[bytes | None]) -> Texts:
    valid = None
    if None in values:
        valid = np.array([value is not None for value in values])
    filled: Any = values if valid is None else [value or b"" for value in values]
    sizes = np.fromiter(map(len, filled), np.int64, len(filled))
    return from_bytes(b"".join(filled), np.concatenate([[0], sizes.cumsum()]), valid)


def constant(value: bytes) -> pa.Scalar:
    return texts([value])[0]


def numerals(integers: Array, valid: Array | None = None) -> Texts:
    return from_numpy(integers, valid).cast(pa.large_string()).cast(BINARY)


def joined(*parts: Texts | bytes, between: bytes = b"") -> Texts:
    """Row by row. It is null where any part is."""
    pieces = (constant(part) if isinstance(part, bytes) else part for part in (*parts, between))
    return pc.binary_join_element_wise(*pieces)


def from_bytes(data: Any, offsets: Array, valid: Array | None = None) -> Texts:
    validity = None if valid is None else _bits(valid)
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(BINARY, len(offsets) - 1, buffers)


def to_bytes(array: Texts) -> tuple[Array, Array]:
    """The bytes, and where each text starts in them, followed by where the last one ends."""
    _, offsets, data = array.buffers()
    if not len(array):
        return np.frombuffer(b"", np.uint8), np.zeros(1, np.int64)
    bounds = np.frombuffer(offsets, np.int64, array.offset + len(array) + 1)[array.offset :]
    held = np.frombuffer(data or b"", np.uint8)
    held.flags.writeable = False  # so that a kernel is compiled for one kind of array
    return held, bounds.copy()


def _bits(flags: Array) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _flags(bits: pa.Buffer, array: pa.Array) -> Array:
    count = array.offset + len(array)
    flags = np.unpackbits(np.frombuffer(bits, np.uint8), count=count, bitorder="little")
    return flags[array.offset :].view(bool)
