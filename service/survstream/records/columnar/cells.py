"""A file's Arrow columns as the values that JSON and Avro can both carry."""

import re
from collections.abc import Callable
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survstream.records.columnar import arrow, ids
from survstream.records.columnar.columns import FLOAT, INTEGER, LARGEST_INTEGER, Column
from survstream.stats.compiled import Array

_EXCEL_TEXT = re.compile(r'="(.*)"')
_TICKS_A_DAY = {"s": 86_400.0, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
_DECIMAL = r"^-?[0-9]{{1,15}}([{mark}][0-9]+([eE][+-]?[0-9]{{1,2}})?)?$"


def whole(cells: pa.ChunkedArray) -> pa.Array:
    array = cells.combine_chunks() if cells.num_chunks else pa.nulls(0, cells.type)
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def as_column(array: pa.Array, days_in_unit: float | None = None) -> Column:
    """A duration becomes a number, if it has a unit to be counted in."""
    if pa.types.is_duration(array.type) and days_in_unit:
        ticks = _TICKS_A_DAY[array.type.unit] * days_in_unit
        return _numbers(array, FLOAT, arrow.to_numpy(array, np.int64) / ticks)
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        numbers = arrow.to_numpy(array.cast(pa.float64(), safe=False), np.float64)
        if pa.types.is_floating(array.type):
            return _numbers(array, FLOAT, numbers)
        if (abs(numbers[arrow.is_valid(array)]) < LARGEST_INTEGER).all():
            return _numbers(array, INTEGER, numbers)
    try:
        found, places = arrow.distinct(array)
    except pa.ArrowNotImplementedError:  # lists and structures
        return Column.of([scalar(value) for value in array.to_pylist()])
    return Column.of([*map(scalar, found.to_pylist()), None]).take(places)


def as_numbers(array: pa.Array, mark: str | None, read: Callable[[str, int], Any]) -> Column:
    """Of text. `read` takes each distinct cell that is no plain number, and its first row."""
    found, places = arrow.distinct(array)
    is_integer = _matches(found, "^[0-9]{1,15}$")
    is_plain = is_integer
    if mark is not None and not is_integer.all():
        is_plain = _matches(found, _DECIMAL.format(mark=mark or "."))
    plain = found.filter(arrow.from_numpy(is_plain))
    plain = pc.replace_substring(plain, ",", ".") if mark == "," else plain
    numbers = np.full(len(found) + 1, np.nan)
    numbers[:-1][is_plain] = arrow.to_numpy(plain.cast(pa.float64()), np.float64)
    index, others = np.append(np.where(is_integer, INTEGER, FLOAT), 0), np.flatnonzero(~is_plain)
    firsts = np.searchsorted(np.maximum.accumulate(places), others).tolist()
    cells = map(scalar, arrow.take(found, others).to_pylist())
    rest = Column.of([*map(read, cells, firsts), None])
    index[np.append(others, -1)], numbers[np.append(others, -1)] = rest.index, rest.numbers
    return Column(index, rest.values, numbers).take(places)


def as_ids(array: pa.Array) -> arrow.Texts:
    if is_text(array):
        return ids.of_texts(array.cast(arrow.BINARY), scalar)
    if pa.types.is_integer(array.type):
        return array.cast(pa.large_string()).cast(arrow.BINARY)
    return as_column(array).identifiers()


def scalar(value: Any) -> Any:
    if isinstance(value, str):
        quoted = value.startswith("=") and _EXCEL_TEXT.fullmatch(value)
        return quoted[1] if quoted else value
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if value is None or (isinstance(value, int | float) and abs(value) < 2**63):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.isoformat() if isinstance(value, date) else str(value)


def _numbers(array: pa.Array, kind: int, numbers: Array) -> Column:
    valid = arrow.is_valid(array)
    column = Column(np.where(valid, kind, 0), [None], np.where(valid, numbers, np.nan))
    if (odd := valid & ~(abs(numbers) < 2**63)).any():  # JSON has no NaN, so it goes as text
        found, places = np.unique(np.where(odd, numbers, 0), return_inverse=True)
        return column.where(~odd, Column.listing([str(x) for x in found.tolist()], places))
    return column


def _matches(texts: pa.Array, pattern: str) -> Array:
    return arrow.to_numpy(pc.match_substring_regex(texts, pattern), bool)
