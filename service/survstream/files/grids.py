"""Rows of cells, from delimited text or a spreadsheet, as records under their header."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TextIO

from survstream.errors import InputError
from survstream.records.outcomes import Rejected
from survstream.records.values import fold

Line = tuple[int, Sequence[Any]]
_DELIMITERS = ",;\t| "
_HEAD_LINES = 200
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Table:
    """A file's records, each with its line or row number."""

    columns: list[str]
    records: Iterator[tuple[int, dict[str, Any] | Rejected]]
    delimiter: str | None = None


def read_delimited(text: TextIO, delimiter: str | None, wanted: Collection[str]) -> Table:
    head = list(islice(text, _HEAD_LINES))
    if 25 * sum(len(_CONTROL.findall(line)) for line in head) > sum(map(len, head)):
        raise InputError("it is not text, nor a spreadsheet, Parquet or Avro file")
    csv.field_size_limit(1 << 24)

    def suitability(candidate: str) -> tuple[int, bool, bool, int]:
        lines = csv.reader(head, delimiter=candidate, skipinitialspace=True)
        rows = [row for row in lines if _has_content(row)]
        named, width = max((named_in(row, wanted) for row in rows), default=0), _usual_width(rows)
        # Spaces occur in any text, so they separate cells only when nothing else does.
        return named, width > 1, candidate != " ", width

    chosen = delimiter or max(_DELIMITERS, key=suitability)
    table = read_grid(_lines(chain(head, text), chosen), wanted)
    return Table(table.columns, table.records, chosen)


def read_grid(lines: Iterable[Line], wanted: Collection[str]) -> Table:
    """The header is the row that names most of `wanted`, or else the first full row."""
    filled = (line for line in lines if _has_content(line[1]))
    head = list(islice(filled, _HEAD_LINES))
    if not head:
        raise InputError("it is empty")
    rows = [cells for _, cells in head]
    fullest = _usual_width([[cell for cell in row if cell != ""] for row in rows])
    start = max(
        range(len(rows)),
        key=lambda i: (named_in(rows[i], wanted), sum(c != "" for c in rows[i]) >= fullest - 1 > 0),
    )
    header = [str(cell).strip() for cell in rows[start]]
    body = rows[start + 1 :]
    if body and all(len(row) == len(header) + 1 for row in body) and any(r[-1] for r in body):
        if len({row[0] for row in body}) < len(body):
            raise InputError(f"line {head[start][0]} names one column fewer than the rows have")
        header.insert(0, "")  # R's write.table gives its row names no heading
    while header and not header[-1]:
        header.pop()
    return Table(header, _records(chain(head[start + 1 :], filled), header))


def named_in(row: Sequence[Any], wanted: Collection[str]) -> int:
    return len({fold(str(cell)) for cell in row} & {fold(name) for name in wanted})


def _lines(text: Iterable[str], delimiter: str) -> Iterator[Line]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # An unclosed quote makes one cell of all the rows up to the next quote.
        if reader.line_num > line and any(_holds_rows(c, delimiter, len(cells)) for c in cells):
            raise InputError(f"line {line} opens a quote that runs over the next rows: close it")
        yield line, cells
        line = reader.line_num + 1


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    counts = [part.count(delimiter) for part in cell.splitlines()[1:]]
    return delimiter != " " and bool(counts) and max(counts) >= max(width - 1, 2)


def _records(
    lines: Iterable[Line], header: list[str]
) -> Iterator[tuple[int, dict[str, Any] | Rejected]]:
    for line, cells in lines:
        if len(cells) < len(header) or _has_content(cells[len(header) :]):
            detail = (
                f"it has {len(cells)} cells, but the header has {len(header)}: "
                "look for a cut line or an unquoted delimiter"
            )
            yield line, Rejected("ragged_row", detail)
        elif cells[0] != header[0] or list(cells[: len(header)]) != header:  # or a repeated header
            yield line, dict(zip(header, cells, strict=False))


def _has_content(cells: Sequence[Any]) -> bool:
    return any(str(cell).strip(" \t\xa0\x1a") for cell in cells)


def _usual_width(rows: Sequence[Sequence[Any]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0
