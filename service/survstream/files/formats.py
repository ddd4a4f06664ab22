"""Open a file as a table, in whichever format its first bytes show."""

import gzip
import io
import json
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from survstream.errors import InputError, SurvstreamError, needs_extra
from survstream.files import grids
from survstream.files.delimited import read_delimited
from survstream.files.nested import json_lines, read_records
from survstream.files.tables import CHUNK_ROWS, Chunk, Table, chunks_of_batches, chunks_of_rows
from survstream.files.text import detect_encoding
from survstream.records.file_options import FileOptions

_SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def open_table(
    path: Path, options: FileOptions, wanted: Collection[str] = (), words: Iterable[str] = ()
) -> Iterator[Table]:
    """`wanted` are the columns to look for, and `words` the labels that the file may hold."""
    with ExitStack() as stack:
        with _naming_faults(path):
            table = _read(_seekable(path, stack), options, wanted, [*wanted, *words])

        def chunks(names: Sequence[str]) -> Iterator[Chunk]:
            with _naming_faults(path):
                yield from table.chunks(names)

        yield replace(table, chunks=chunks)


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except SurvstreamError as error:
        raise InputError(f"{path}: {error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}; set file.encoding to the file's own") from None
    except Exception as error:  # each format's library has errors of its own
        raise InputError(f"{path} cannot be read, and may be damaged or cut: {error}") from None


def _seekable(path: Path, stack: ExitStack) -> BinaryIO:
    def copy(source: Any) -> BinaryIO:
        target = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(source, target)
        target.seek(0)
        return target

    file: BinaryIO = stack.enter_context(path.open("rb"))
    file = file if file.seekable() else copy(file)
    return copy(gzip.GzipFile(fileobj=file, mode="rb")) if _peek(file, 2) == b"\x1f\x8b" else file


def _peek(file: BinaryIO, count: int) -> bytes:
    start = file.read(count)
    file.seek(0)
    return start


def _read(file: BinaryIO, options: FileOptions, wanted: Collection[str], words: list[str]) -> Table:
    mark = _peek(file, 4)
    if mark == b"PAR1":
        return _read_parquet(file)
    if mark == b"Obj\x01":
        import fastavro

        return read_records(enumerate(fastavro.reader(file), start=1))
    if mark in _SPREADSHEET_MARKS:
        return _read_spreadsheet(file, options.sheet, wanted)
    encoding = options.encoding or detect_encoding(file, words)
    file.seek(0)
    # A byte that does not decode spoils only its own value, which is then rejected if it is used.
    errors = "strict" if options.encoding else "backslashreplace"
    text = io.TextIOWrapper(file, encoding, errors, newline="")
    start = text.read(4096).lstrip("\ufeff \t\r\n")
    text.seek(0)
    if re.match(r"\[\s*\{", start):
        return read_records(enumerate(json.loads(text.read().lstrip("\ufeff")), start=1))
    if re.search(r'^\s*\{\s*"', start, re.MULTILINE):
        return read_records(json_lines(text))
    return read_delimited(text, options, wanted)


def _read_parquet(file: BinaryIO) -> Table:
    from pyarrow.parquet import ParquetFile

    source = ParquetFile(file)
    schema = source.schema_arrow
    if any(f.name in ("covariates", "previous") and pa.types.is_nested(f.type) for f in schema):
        batches = source.iter_batches(batch_size=4096)
        rows = (row for batch in batches for row in batch.to_pylist(maps_as_pydicts="strict"))
        return read_records(enumerate(rows, start=1))

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        batches = source.iter_batches(CHUNK_ROWS, columns=list(dict.fromkeys(names)))
        return chunks_of_batches(pa.Table.from_batches([b]).select(names) for b in batches)

    return Table(schema.names, chunks)


def _read_spreadsheet(file: BinaryIO, sheet: str | None, wanted: Collection[str]) -> Table:
    with needs_extra("files", "reading a spreadsheet"):
        from python_calamine import CalamineError, CalamineWorkbook
    try:
        book = CalamineWorkbook.from_filelike(file)
    except CalamineError as error:
        raise InputError(f"it is no readable workbook ({error}); unpack a zip archive") from None
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"file.sheet is {sheet!r}, but its sheets are {book.sheet_names}")
    sheets = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in (book.sheet_names if sheet is None else [sheet])
    }

    def suitability(name: str) -> int:
        if not wanted:
            return len(sheets[name])
        return max((grids.named_in(row, wanted) for row in sheets[name][:200]), default=0)

    best = max(sheets, key=suitability)
    rivals = [name for name in sheets if suitability(name) == suitability(best) > 0]
    if wanted and len(rivals) > 1:
        raise InputError(f"the sheets {rivals} all have the model's columns: set file.sheet")
    header = grids.find_header(enumerate(sheets[best], start=1), wanted)

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        rows = grids.data_rows(enumerate(sheets[best], start=1), header, names)
        return chunks_of_rows(rows, names)

    return Table(header.names, chunks)
