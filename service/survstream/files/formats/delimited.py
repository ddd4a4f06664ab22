"""Delimited text. Python's `csv` reads its head, and any block that Arrow might misread."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import TextIO

from survstream.errors import InputError
from survstream.files.formats import grids
from survstream.files.formats.blocks import read_block
from survstream.files.formats.grids import Header, Line
from survstream.files.tables import Chunk, Table, chunks_of_rows
from survstream.records.spec.file import FileOptions

BLOCK_CHARACTERS = 1 << 21
_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_FIXED_WIDTH = (
    "it is fixed-width text without a header. If spaces part all its columns, name them in "
    "file.columns or with init --columns. Otherwise convert it in R with read.fwf, then "
    "write.csv; for NAACCR's flat layout, to NAACCR XML with File*Pro"
)


def read_delimited(text: TextIO, options: FileOptions, wanted: Collection[str]) -> Table:
    head = list(islice(iter(text.readline, ""), grids.HEAD_LINES))
    if 25 * sum(len(_CONTROL.findall(line)) for line in head) > sum(map(len, head)):
        raise InputError("it is not text, nor in a format that survstream knows: export it as CSV")
    csv.field_size_limit(1 << 24)

    def suitability(candidate: str) -> tuple[int, bool, bool, int]:
        # Line by line, so that an unclosed quote does not hide the delimiter.
        lines = (csv.reader([line], delimiter=candidate, skipinitialspace=True) for line in head)
        rows = [row for row in chain(*lines) if grids.has_content(row)]
        named = max((grids.named_in(row, wanted) for row in rows), default=0)
        width = grids.usual_width(rows)
        if options.columns:
            named = width == len(options.columns)
        # Spaces occur in any text, so they separate cells only when nothing else does.
        return named, width > 1, candidate != " ", width

    delimiter = options.delimiter or max(_DELIMITERS, key=suitability)
    lines = _lines(chain(head, iter(text.readline, "")), delimiter)
    try:
        header = grids.find_header(lines, wanted, options.columns)
    except grids.NoHeader:
        if _has_fixed_width(head, options.delimiter):
            raise InputError(_FIXED_WIDTH) from None
        raise
    if len(header.names) == 1 and _has_fixed_width(head, options.delimiter):
        raise InputError(_FIXED_WIDTH)
    chunks = partial(_chunks, text, delimiter, header)
    table = Table(header.names, chunks, delimiter, guesses=header.guesses())
    if not options.delimiter:
        table.guess("delimiter", _DELIMITERS[delimiter])
    return table


def _has_fixed_width(head: list[str], delimiter: str | None) -> bool:
    lengths = {len(line.rstrip("\r\n")) for line in head if line.strip()}
    is_delimited = any(all(d in line for line in head[:3]) for d in delimiter or ",;\t|")
    return len(head) > 2 and len(lengths) == 1 and not is_delimited


def _chunks(text: TextIO, delimiter: str, header: Header, names: Sequence[str]) -> Iterator[Chunk]:
    text.seek(0)
    line = 1 + sum(1 for _ in islice(iter(text.readline, ""), header.first_line - 1))
    blocks = iter(lambda: text.read(BLOCK_CHARACTERS) + text.readline(), "")
    for block in blocks:
        if read := read_block(block, line, delimiter, header, names):
            yield read[0]
            line += read[1]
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
    has_ended = False

    def watched() -> Iterator[str]:
        nonlocal has_ended
        yield from text
        has_ended = True

    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True)
    line = first
    # An unclosed quote makes one cell of all the rows up to the next quote, or the end.
    with suppress(csv.Error):  # that cell has outgrown the limit
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1 and (
                has_ended or any(_holds_rows(cell, delimiter, len(cells)) for cell in cells)
            ):
                break
            yield line, cells
            line = following
        else:
            return
    raise InputError(f"line {line} opens a quote that runs over the next rows: close it")


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    counts = [part.count(delimiter) for part in cell.splitlines()[1:]]
    return delimiter != " " and bool(counts) and max(counts) >= max(width - 1, 2)
