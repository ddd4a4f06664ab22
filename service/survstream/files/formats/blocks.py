"""A block of delimited text at Arrow's speed. Each doubtful line is judged by `grids`."""

import csv
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from survstream.files.formats import grids
from survstream.files.formats.grids import Header
from survstream.files.tables import Chunk, column
from survstream.records.outcomes import Rejected

_MAY_BE_BLANK = np.isin(np.arange(256), [blank.encode()[0] for blank in grids.BLANKS])


def read_block(
    block: str, first: int, delimiter: str, header: Header, names: Sequence[str]
) -> tuple[Chunk, int] | None:
    """Its rows and its count of lines, or None if Arrow would part them otherwise than `csv`."""
    if not delimiter.isascii() or not names or block.startswith("\ufeff"):
        return None
    # The added row is swallowed if the block ends inside a quote.
    ending = "" if block.endswith("\n") else "\n"
    data = f"{block}{ending}{delimiter * (header.width - 1)}\n".encode(errors="replace")
    octets = np.frombuffer(data, np.uint8)
    if _has_padding(octets, delimiter, data):
        return None
    places = [header.names.index(name) for name in names]
    surplus = range(len(header.names), header.width)
    cells, uneven = _parse(data, delimiter, header.width, {*places, *surplus})
    cells = {place: _unpadded(one) for place, one in cells.items()}
    count = _count_lines(octets, data) - 1
    if not cells or len(cells[places[0]]) + len(uneven) != count:
        return None
    indices = np.delete(np.arange(count, dtype=np.int64), uneven)
    doubtful = _may_hold_no_data([cells[place] for place in places], names)
    for place in surplus:
        doubtful |= _outline(cells[place])[0] > 0
    table = pa.Table.from_arrays([cells[place] for place in places], list(names))
    rejected = []
    if judged := sorted([*uneven, *indices[doubtful].tolist()]):
        texts = data.splitlines()
        lines = [texts[i].decode() for i in judged]
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        numbered = zip((first + i for i in judged), rows, strict=True)
        verdicts = dict(grids.data_rows(numbered, header, ()))
        rejected = [(line, one) for line, one in verdicts.items() if isinstance(one, Rejected)]
        sound = [line - first for line, one in verdicts.items() if not isinstance(one, Rejected)]
        if set(sound) & set(uneven):
            return None
        if not (kept := ~doubtful | np.isin(indices, sound)).all():
            table, indices = table.filter(column(kept.tolist())), indices[kept]
    return Chunk(table, first + indices, rejected), count


def _parse(
    data: bytes, delimiter: str, width: int, places: set[int]
) -> tuple[dict[int, pa.Array], list[int]]:
    """The columns without their last row, and which rows were of another width."""
    uneven: list[int] = []

    def note(row: Any) -> str:
        uneven.append(row.number - 1)
        return "skip"

    read = list(map(str, places))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(width))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=note,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=read,
                column_types=dict.fromkeys(read, pa.string()),
                check_utf8=False,
            ),
        )
    except ValueError:
        return {}, []
    if len(table) < 2:
        return {}, []
    table = table.combine_chunks()
    return {place: table[str(place)].chunk(0)[:-1] for place in places}, uneven


def _has_padding(octets: NDArray[np.uint8], delimiter: str, data: bytes) -> bool:
    """Arrow does not see a quote that follows spaces, nor several spaces as one delimiter."""
    if delimiter == " ":
        body = data[:-1].rstrip(b" ")  # without the added row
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


def _may_hold_no_data(columns: Sequence[pa.Array], names: Sequence[str]) -> NDArray[np.bool_]:
    """The rows that may be empty, or the header again, as far as these columns show."""
    blank, titled = np.ones((2, len(columns[0])), bool)
    for cells, name in zip(columns, names, strict=True):
        sizes, initials = _outline(cells)
        title = name.encode(errors="replace")
        blank &= (sizes == 0) | _MAY_BE_BLANK[initials]
        titled &= (sizes == len(title)) & (initials == title[0] if title else True)
        if not (blank.any() or titled.any()):
            break
    return np.logical_or(blank, titled)


def _unpadded(cells: pa.Array) -> pa.Array:
    sizes, initials = _outline(cells)
    if not ((initials == ord(" ")) & (sizes > 0)).any():
        return cells
    from pyarrow.compute import ascii_ltrim

    return ascii_ltrim(cells, " ")
