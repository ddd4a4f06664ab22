"""What every format is read as: named Arrow columns, some thousands of rows at a time."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from survstream.records.outcomes import Rejected

CHUNK_ROWS = 32_768
Row = tuple[int, Sequence[Any] | Rejected]
LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


class Chunk(NamedTuple):
    table: pa.Table
    lines: NDArray[np.int64]  # each row's line, or its number in a format without lines
    rejected: list[tuple[int, Rejected]]  # the rows that are not in the table


class Guess(NamedTuple):
    """What a reader assumed where the configuration is silent."""

    matter: str  # encoding, delimiter, sheet, header, rows, decimal mark, date order, epoch or unit
    choice: str
    column: str = ""  # or the whole file

    def __str__(self) -> str:
        return self.matter + (f" of {self.column!r}" if self.column else "") + f": {self.choice}"


class Coding(NamedTuple):
    """What a Stata, SAS or SPSS file says of a column's values."""

    labels: dict[str, str]  # by the value's `code`
    missing: list[tuple[Any, Any]]  # ranges, ends included

    def is_missing(self, value: Any) -> bool:
        return value is not None and any(
            isinstance(value, str) == isinstance(low, str) and low <= value <= high
            for low, high in self.missing
        )


@dataclass(frozen=True)
class Table:
    """`chunks(names)` reads those columns, once. A column's type may differ between chunks.

    A `nested` table's records need not all have the same fields, so any name may be asked for.
    `previous` then tells which carry an earlier version, whose fields are `previous.<field>`.
    """

    columns: list[str]
    chunks: Callable[[Sequence[str]], Iterator[Chunk]]
    delimiter: str | None = None
    nested: bool = False
    counts_from_1904: bool = False  # a workbook's dates, which else count from 1900
    codings: dict[str, Coding] = field(default_factory=dict)  # see `labels.as_declared`
    warnings: list[str] = field(default_factory=list)  # complete once the chunks have been read
    guesses: list[Guess] = field(default_factory=list)  # likewise

    def guess(self, matter: str, choice: str, column: str = "") -> None:
        if (guess := Guess(matter, choice, column)) not in self.guesses:
            self.guesses.append(guess)


def chunks_of_rows(rows: Iterable[Row], names: Sequence[str]) -> Iterator[Chunk]:
    """Each row holds a value for each of `names`."""
    rows = iter(rows)
    while batch := list(islice(rows, CHUNK_ROWS)):
        rejected = [(line, row) for line, row in batch if isinstance(row, Rejected)]
        sound = [pair for pair in batch if not isinstance(pair[1], Rejected)] if rejected else batch
        cells: list[Any] = [row for _, row in sound]
        columns = [column([row[i] for row in cells]) for i in range(len(names))]
        lines = np.array([line for line, _ in sound], np.int64)
        yield Chunk(pa.Table.from_arrays(columns, list(names)), lines, rejected)


def chunks_of_batches(batches: Iterable[pa.Table]) -> Iterator[Chunk]:
    first = 1
    for batch in batches:
        for start in range(0, len(batch), CHUNK_ROWS):
            part = batch.slice(start, CHUNK_ROWS)
            yield Chunk(part, np.arange(first, first + len(part), dtype=np.int64), [])
            first += len(part)


def translated(
    chunks: Iterable[Chunk], readers: Mapping[str, Callable[[Any], Any]]
) -> Iterator[Chunk]:
    """Each reader is applied to the distinct values of its column."""
    for chunk in chunks:
        table = chunk.table
        for i, name in enumerate(table.column_names):
            if name in readers and not pa.types.is_duration(table.column(i).type):
                values = table.column(i).to_pylist()
                distinct = {value: readers[name](value) for value in set(values)}
                table = table.set_column(i, name, column([distinct[value] for value in values]))
        yield chunk._replace(table=table)


def column(values: Sequence[Any]) -> pa.Array:
    """Numbers or booleans if all the values are, and otherwise text.

    It is built from buffers because `pyarrow.array` imports pandas, which outlasts most reads.

    >>> column([1, None, 2.5]).to_pylist(), column([1.0, "x", True]).to_pylist()
    ([1.0, None, 2.5], ['1', 'x', 'true'])
    """
    kinds = set(map(type, values))
    valid = None
    if type(None) in kinds:
        kinds.remove(type(None))
        if not kinds:
            return pa.nulls(len(values), pa.string())
        valid = _bits([value is not None for value in values])
        blank = next(iter(kinds))() if kinds <= {bool, int, float} else ""
        values = [blank if value is None else value for value in values]
    if kinds == {bool}:
        return pa.Array.from_buffers(pa.bool_(), len(values), [valid, _bits(values)])
    if kinds and kinds <= {int, float} and (int not in kinds or _are_exact(values, kinds)):
        numbers = np.array(values, np.int64 if kinds == {int} else np.float64)
        kind = pa.from_numpy_dtype(numbers.dtype)
        return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(numbers)])
    texts = values if kinds == {str} else list(map(as_text, values))
    data = "".join(texts).encode(errors="replace")
    sizes = map(len, texts if data.isascii() else (t.encode(errors="replace") for t in texts))
    offsets = np.zeros(len(texts) + 1, np.int32)
    np.cumsum(np.fromiter(sizes, np.int32, len(texts)), out=offsets[1:])
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def durations(seconds: NDArray[np.float64]) -> pa.Array:
    known = np.abs(seconds) < 1e15
    counts = np.rint(np.where(known, seconds, 0) * 1000).astype(np.int64)
    buffers = [_bits(known.tolist()), pa.py_buffer(counts)]
    return pa.Array.from_buffers(pa.duration("ms"), len(counts), buffers)


def as_text(value: Any) -> str:
    """A typed value in a spelling that reads back the same under either decimal mark.

    >>> as_text(1.234), as_text(7.0), as_text(date(2020, 2, 3))
    ('1.2340', '7', '2020-02-03')
    """
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float | Decimal):
        text = str(int(value)) if float(value).is_integer() else repr(float(value))
        return text + "0" if LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.isoformat() if isinstance(value, date) else str(value)


def quoted(names: Sequence[str], most: int = 30) -> str:
    """For a message. A file that was read wrongly may have one name as long as itself."""
    shown = [name if len(name) <= 60 else name[:57] + "..." for name in names[:most]]
    return str(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _are_exact(values: Sequence[Any], kinds: set[type]) -> bool:
    if kinds == {int}:
        return bool(min(values) > -(2**63) and max(values) < 2**63)
    return all(abs(value) <= 2**53 for value in values if type(value) is int)


def _bits(flags: Sequence[bool]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(np.array(flags, bool), bitorder="little"))
