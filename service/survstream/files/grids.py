"""Rows of cells, from delimited text or a spreadsheet: which is the header, and which are data."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from survstream.errors import InputError
from survstream.files.tables import Row
from survstream.files.tables import Table as Table
from survstream.records.outcomes import Rejected
from survstream.records.values import fold

Line = tuple[int, Sequence[Any]]
HEAD_LINES = 200
BLANKS = " \t\xa0\x1a"


class Header(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    width: int  # of most rows, which may end in empty cells


def find_header(lines: Iterable[Line], wanted: Collection[str]) -> Header:
    """The header is the row that names most of `wanted`, or else the first full row."""
    head = list(islice((line for line in lines if has_content(line[1])), HEAD_LINES))
    if not head:
        raise InputError("it is empty")
    rows = [cells for _, cells in head]
    fullest = usual_width([[cell for cell in row if cell != ""] for row in rows])
    start = max(
        range(len(rows)),
        key=lambda i: (named_in(rows[i], wanted), sum(c != "" for c in rows[i]) >= fullest - 1 > 0),
    )
    names = [str(cell).strip() for cell in rows[start]]
    body = rows[start + 1 :]
    if body and all(len(row) == len(names) + 1 for row in body) and any(r[-1] for r in body):
        if len({row[0] for row in body}) < len(body):
            raise InputError(f"line {head[start][0]} names one column fewer than the rows have")
        names.insert(0, "")  # R's write.table gives its row names no heading
    while names and not names[-1]:
        names.pop()
    first_line = head[start + 1][0] if body else 1 << 62
    return Header(names, first_line, max(usual_width(body), len(names)))


def data_rows(lines: Iterable[Line], header: Header, names: Sequence[str]) -> Iterator[Row]:
    """The cells under `names`. Empty rows and repeated headers are passed over."""
    titles, width = header.names, len(header.names)
    places = [titles.index(name) for name in names]
    for line, cells in lines:
        if line < header.first_line or not has_content(cells):
            continue
        if len(cells) < width or (len(cells) > width and has_content(cells[width:])):
            detail = (
                f"it has {len(cells)} cells, but the header has {width}: "
                "look for a cut line or an unquoted delimiter"
            )
            yield line, Rejected("ragged_row", detail)
        elif cells[0] != titles[0] or list(cells[:width]) != titles:
            yield line, [cells[place] for place in places]


def named_in(row: Sequence[Any], wanted: Collection[str]) -> int:
    return len({fold(str(cell)) for cell in row} & {fold(name) for name in wanted})


def has_content(cells: Sequence[Any]) -> bool:
    for cell in cells:  # noqa: SIM110  (a generator would double the cost of a row)
        if str(cell).strip(BLANKS):
            return True
    return False


def usual_width(rows: Sequence[Sequence[Any]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0
