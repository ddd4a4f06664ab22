"""Delimited text. Python's `csv` states the rules, and Arrow reads the blocks that need none."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from survstream.errors import InputError
from survstream.files import grids
from survstream.files.grids import Header, Line
from survstream.files.tables import Chunk, Table, chunks_of_rows
from survstream.records.file_options import FileOptions

BLOCK_CHARACTERS = 1 << 22
_DELIMITERS = ",;\t| "
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_MAY_BE_BLANK = np.isin(np.arange(256), [blank.encode()[0] for blank in grids.BLANKS])


def read_delimited(text: TextIO, options: FileOptions, wanted: Collection[str]) -> Table:
    head = list(islice(iter(text.readline, ""), grids.HEAD_LINES))
    if 25 * sum(len(_CONTROL.findall(line)) for line in head) > sum(map(len, head)):
        raise InputError("it is not text, nor a spreadsheet, Parquet or Avro file")
    csv.field_size_limit(1 << 24)

    def suitability(candidate: str) -> tuple[int, bool, bool, int]:
        lines = csv.reader(head, delimiter=candidate, skipinitialspace=True)
        rows = [row for row in lines if grids.has_content(row)]
        named = max((grids.named_in(row, wanted) for row in rows), default=0)
        width = grids.usual_width(rows)
        # Spaces occur in any text, so they separate cells only when nothing else does.
        return named, width > 1, candidate != " ", width

    delimiter = options.delimiter or max(_DELIMITERS, key=suitability)
    header = grids.find_header(_lines(chain(head, iter(text.readline, "")), delimiter), wanted)
    return Table(header.names, partial(_chunks, text, delimiter, header), delimiter)


def _chunks(text: TextIO, delimiter: str, header: Header, names: Sequence[str]) -> Iterator[Chunk]:
    text.seek(0)
    line = 1 + sum(1 for _ in islice(iter(text.readline, ""), header.first_line - 1))
    blocks = iter(lambda: text.read(BLOCK_CHARACTERS) + text.readline(), "")
    for block in blocks:
        if (table := _read_plain(block, delimiter, header, names)) is not None:
            yield Chunk(table, np.arange(line, line + len(table), dtype=np.int64), [])
            line += len(table)
        else:
            stretch = _Stretch(block, blocks)
            rows = grids.data_rows(stretch.rows(delimiter, line), header, names)
            yield from chunks_of_rows(rows, names)
            line += stretch.count


class _Stretch:
    """A block's lines, and those of the next blocks while a quoted cell runs over the end."""

    def __init__(self, block: str, more: Iterator[str]) -> None:
        self._blocks, self._pending = chain([block], more), deque[str]()
        self.count = 0

    def rows(self, delimiter: str, first: int) -> Iterator[Line]:
        for row in _lines(self._text(), delimiter, first):
            yield row
            if not self._pending:
                return

    def _text(self) -> Iterator[str]:
        for block in self._blocks:
            self._pending.extend(io.StringIO(block, newline=""))
            self.count += len(self._pending)
            while self._pending:
                yield self._pending.popleft()


def _lines(text: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Line]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = first
    for cells in reader:
        following = first + reader.line_num
        # An unclosed quote makes one cell of all the rows up to the next quote.
        if following > line + 1 and any(_holds_rows(c, delimiter, len(cells)) for c in cells):
            raise InputError(f"line {line} opens a quote that runs over the next rows: close it")
        yield line, cells
        line = following


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    counts = [part.count(delimiter) for part in cell.splitlines()[1:]]
    return delimiter != " " and bool(counts) and max(counts) >= max(width - 1, 2)


def _read_plain(
    block: str, delimiter: str, header: Header, names: Sequence[str]
) -> pa.Table | None:
    """None unless each line is one row of data, of the usual width and with no padded quote."""
    if not delimiter.isascii() or not names or block.startswith("\ufeff"):
        return None
    # The added row is swallowed if the block ends inside a quote.
    ending = "" if block.endswith(("\n", "\r")) else "\n"
    data = f"{block}{ending}{delimiter * (header.width - 1)}\n".encode(errors="replace")
    octets = np.frombuffer(data, np.uint8)
    if _has_padding(octets, delimiter, data):
        return None
    places = [str(header.names.index(name)) for name in names]
    surplus = [str(place) for place in range(len(header.names), header.width)]
    read = list(dict.fromkeys(places + surplus))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(header.width))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=read,
                column_types=dict.fromkeys(read, pa.string()),
                check_utf8=False,
            ),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    if len(table) != _count_lines(octets, data):
        return None
    table = table.combine_chunks().slice(0, len(table) - 1)
    if any(_outline(table[place].chunk(0))[0].any() for place in surplus):
        return None
    columns = [table[place].chunk(0) for place in places]
    if _may_hold_no_data(columns, names):
        return None
    return pa.Table.from_arrays(list(map(_unpadded, columns)), list(names))


def _has_padding(octets: NDArray[np.uint8], delimiter: str, data: bytes) -> bool:
    """Arrow does not see a quote that follows spaces, nor several spaces as one delimiter."""
    if delimiter == " ":
        body = data.rstrip()
        return body.startswith(b" ") or any(run in body for run in (b"  ", b"\n ", b"\r "))
    return b'"' in data and bool(((octets[1:] == ord('"')) & (octets[:-1] == ord(" "))).any())


def _count_lines(octets: NDArray[np.uint8], data: bytes) -> int:
    feeds = octets == ord("\n")
    lone_returns = b"\r" in data and np.count_nonzero((octets[:-1] == ord("\r")) & ~feeds[1:])
    return int(np.count_nonzero(feeds) + lone_returns)


def _outline(cells: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Each cell's length in bytes, and its first byte if it has one."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1)
    octets = np.frombuffer(data or b" ", np.uint8)
    return np.diff(starts), octets.take(starts[:-1], mode="clip")


def _may_hold_no_data(columns: Sequence[pa.Array], names: Sequence[str]) -> bool:
    """Whether some row may be empty, or the header again, as far as these columns show."""
    blank, titled = np.ones((2, len(columns[0])), bool)
    for cells, name in zip(columns, names, strict=True):
        sizes, initials = _outline(cells)
        title = name.encode(errors="replace")
        padded = _MAY_BE_BLANK[initials]
        blank &= (sizes == 0) | padded
        titled &= (sizes == len(title)) & (initials == title[0] if title else True) | padded
        if not (blank.any() or titled.any()):
            return False
    return any(
        not grids.has_content(row) or [cell.lstrip(" ") for cell in row] == list(names)
        for i in np.flatnonzero(blank | titled).tolist()
        for row in [[cells[i].as_py() for cells in columns]]
    )


def _unpadded(cells: pa.Array) -> pa.Array:
    sizes, initials = _outline(cells)
    if not ((initials == ord(" ")) & (sizes > 0)).any():
        return cells
    from pyarrow.compute import ascii_ltrim

    return ascii_ltrim(cells, " ")
