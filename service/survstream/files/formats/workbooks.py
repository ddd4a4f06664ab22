"""A sheet of an xlsx, xls or ods workbook."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import Any, BinaryIO

from survstream.errors import InputError, needs_extra
from survstream.files.formats import grids
from survstream.files.tables import Chunk, Table, chunks_of_rows
from survstream.records.spec.file import FileOptions

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_1904_IN_XML = re.compile(rb"""date1904=["'](1|true)|null-date [^>]*["']1904-01-01""")
_1904_IN_XLS = b"\x22\0\x02\0\x01\0\x0e\0\x02\0"  # the record DATEMODE, and the next one's start


def read_workbook(file: BinaryIO, options: FileOptions, wanted: Collection[str]) -> Table:
    counts_from_1904, book = _counts_from_1904(file), open_workbook(file)

    @cache
    def cells(name: str) -> list[list[Any]]:
        rows: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return rows

    def suitability(name: str) -> int:
        if options.columns or not wanted:
            return len(cells(name))
        head = cells(name)[: grids.HEAD_LINES]
        return max((grids.named_in(row, wanted) for row in head), default=0)

    sheet = cells(name := grids.choose_sheet(book.sheet_names, options.sheet, suitability, wanted))
    header = grids.find_header(enumerate(sheet, start=1), wanted, options.columns)

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        return chunks_of_rows(grids.data_rows(enumerate(sheet, start=1), header, names), names)

    table = Table(header.names, chunks, counts_from_1904=counts_from_1904, guesses=header.guesses())
    if options.sheet is None and len(book.sheet_names) > 1:
        table.guess("sheet", name)
    return table


def open_workbook(file: BinaryIO) -> Any:
    with needs_extra("files", "reading a spreadsheet"):
        from python_calamine import CalamineError, CalamineWorkbook
    file.seek(0)
    try:
        try:
            return CalamineWorkbook.from_filelike(file)
        except CalamineError:
            if not zipfile.is_zipfile(file):
                raise
            return CalamineWorkbook.from_filelike(_repacked(file))
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"it is no readable workbook ({error}): it may be cut, or have a password"
        ) from None


def _repacked(file: BinaryIO) -> BinaryIO:
    """An archive records each part twice. calamine wants both alike, even in their times."""
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name))
    copy.seek(0)
    return copy


def _counts_from_1904(file: BinaryIO) -> bool:
    """calamine applies the epoch to date cells, but does not tell it for those that are numbers."""
    file.seek(0)
    if file.read(4) == MARKS[1]:
        return _1904_IN_XLS in file.read()
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        parts = {"xl/workbook.xml", "content.xml"} & set(archive.namelist())
        return any(_1904_IN_XML.search(archive.read(part)) for part in parts)
