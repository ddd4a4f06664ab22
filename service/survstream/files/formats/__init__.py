"""Open a file as a table, in whichever format its first bytes show."""

import io
import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, TextIO

import pyarrow as pa

from survstream.errors import InputError, SurvstreamError
from survstream.files.formats import grids, rframes, statistical, workbooks
from survstream.files.formats.delimited import read_delimited
from survstream.files.formats.foreign import refuse_foreign_bytes, refuse_foreign_text
from survstream.files.formats.nested import json_lines, read_records
from survstream.files.formats.packing import peek, unpacked
from survstream.files.formats.seer import dictionary_names
from survstream.files.formats.text import detect_encoding
from survstream.files.tables import Chunk, Table, chunks_of_batches
from survstream.records.spec.file import FileOptions


@contextmanager
def open_table(
    path: Path, options: FileOptions, wanted: Collection[str] = (), words: Iterable[str] = ()
) -> Iterator[Table]:
    """`wanted` are the columns to look for, and `words` the labels that the file may hold."""
    with ExitStack() as stack:
        with naming_faults(path):
            table = _read(unpacked(path, stack), path, options, wanted, [*wanted, *words])

        def chunks(names: Sequence[str]) -> Iterator[Chunk]:
            with naming_faults(path):
                yield from table.chunks(names)

        yield replace(table, chunks=chunks)


@contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except SurvstreamError as error:
        raise InputError(f"{path}: {error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}; set file.encoding to the file's own") from None
    except Exception as error:  # each format's library has errors of its own
        raise InputError(f"{path} cannot be read, and may be damaged or cut: {error}") from None


def _read(
    file: BinaryIO, path: Path, options: FileOptions, wanted: Collection[str], words: list[str]
) -> Table:
    mark = peek(file, 512)
    if mark.startswith(b"PAR1"):
        return _read_parquet(file)
    if mark.startswith(b"ARROW1"):
        return _read_feather(file)
    if mark.startswith(b"Obj\x01"):
        import fastavro

        return read_records(enumerate(fastavro.reader(file), start=1))
    if mark.startswith(workbooks.MARKS):
        return workbooks.read_workbook(file, options, wanted)
    if re.match(rframes.MARK, mark):
        return rframes.read_r(file, options, wanted)
    for kind, pattern in statistical.KINDS.items():
        if re.match(pattern, mark, re.DOTALL):
            return statistical.read_statistical(file, kind, path, options.encoding)
    refuse_foreign_bytes(mark)
    if options.columns or not (found := dictionary_names(path)):
        return _read_text(file, options, wanted, words)
    dictionary, names = found
    try:
        table = _read_text(file, options.model_copy(update={"columns": names}), wanted, words)
    except grids.NoHeader:
        raise InputError(
            f"its rows do not have the {len(names)} columns that {dictionary.name} names: export "
            "both again, or name the columns in file.columns or with init --columns"
        ) from None
    table.guess("header", f"the names in {dictionary.name}")
    return table


def _read_text(
    file: BinaryIO, options: FileOptions, wanted: Collection[str], words: list[str]
) -> Table:
    encoding = options.encoding or detect_encoding(file, words)
    file.seek(0)
    # A byte that does not decode spoils only its own value, which is then rejected if it is used.
    errors = "strict" if options.encoding else "backslashreplace"
    table = _parse_text(io.TextIOWrapper(file, encoding, errors, newline=""), options, wanted)
    if not options.encoding:
        table.guess("encoding", encoding.removesuffix("-sig"))
    return table


def _parse_text(text: TextIO, options: FileOptions, wanted: Collection[str]) -> Table:
    start = text.read(4096).lstrip("\ufeff \t\r\n")
    text.seek(0)
    if re.match(r"\[\s*\{", start):
        return read_records(enumerate(json.loads(text.read().lstrip("\ufeff")), start=1))
    if start.startswith("<") and re.search(r"<(\w+:)?NaaccrData[\s>]", start):
        from survstream.files.formats.naaccr import read_naaccr

        return read_naaccr(text)
    refuse_foreign_text(start)
    if re.search(r'^\s*\{\s*"', start, re.MULTILINE):
        return read_records(json_lines(text))
    return read_delimited(text, options, wanted)


def _read_parquet(file: BinaryIO) -> Table:
    from pyarrow.parquet import ParquetFile

    source = ParquetFile(file)
    return _of_batches(source.schema_arrow, lambda names: source.iter_batches(columns=names))


def _read_feather(file: BinaryIO) -> Table:
    source = pa.ipc.open_file(file)
    batches = map(source.get_batch, range(source.num_record_batches))
    return _of_batches(source.schema, lambda _: batches)


def _of_batches(schema: pa.Schema, read: Callable[[list[str]], Iterable[pa.RecordBatch]]) -> Table:
    if any(f.name in ("covariates", "previous") and pa.types.is_nested(f.type) for f in schema):
        rows = (
            row for one in read(schema.names) for row in one.to_pylist(maps_as_pydicts="strict")
        )
        return read_records(enumerate(rows, start=1))

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        batches = read(list(dict.fromkeys(names)))
        return chunks_of_batches(pa.Table.from_batches([one]).select(names) for one in batches)

    return Table(schema.names, chunks)
