"""Records with named fields, from JSON or Avro, as columns."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from typing import Any, TextIO

import numpy as np
import pyarrow as pa

from survstream.errors import InputError
from survstream.files.tables import CHUNK_ROWS, Chunk, Table, column
from survstream.records.columnar.columns import ABSENT, flatten, value_at, values_at
from survstream.records.outcomes import Rejected

_SAMPLED_RECORDS = 1000
_DEEPEST_PATH = 8
_EARLIER = "previous."


def read_records(records: Iterator[tuple[int, Any]]) -> Table:
    head = list(islice(records, _SAMPLED_RECORDS))
    sound = [flatten(record) for _, record in head if isinstance(record, dict)]
    if head and not sound:
        raise InputError(f"record {head[0][0]}: {_fault(head[0][1]).detail}")
    found = (path for fields in sound for path in _paths(fields, _DEEPEST_PATH))

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        rest = chain(head, records)
        while batch := dict(islice(rest, CHUNK_ROWS)):
            yield _chunk(batch, names)

    return Table(list(dict.fromkeys(found)), chunks, nested=True)


def json_lines(text: TextIO) -> Iterator[tuple[int, Any]]:
    from msgspec.json import Decoder

    decode = Decoder(dict).decode
    for number, line in enumerate(text, start=1):
        try:
            yield number, decode(line)
        except (ValueError, RecursionError):
            if line.strip("\ufeff \t\r\n\x1a"):
                from survstream.wire.parsing import read_json

                yield number, read_json(line.encode())


def _paths(record: dict[str, Any], depth: int) -> Iterator[str]:
    """To the values that are no records themselves."""
    for name, value in record.items():
        if not isinstance(value, dict):
            yield name
        elif depth and name not in ("covariates", "previous"):
            yield from (f"{name}.{rest}" for rest in _paths(value, depth - 1))


def _chunk(batch: dict[int, Any], names: Sequence[str]) -> Chunk:
    """`batch` holds the records by their lines."""
    faults = {line: _fault(one) for line, one in batch.items() if type(one) is not dict}
    sound = {line: flatten(one) for line, one in batch.items() if type(one) is dict}
    wanted = {name.removeprefix(_EARLIER) for name in names if name.startswith(_EARLIER)}
    for line in [line for line, one in sound.items() if type(one.get("previous")) is dict]:
        earlier = flatten(sound[line]["previous"])
        values = {name: value_at(earlier, name) for name in wanted}
        if absent := [name for name, value in values.items() if value is ABSENT]:
            detail = f"previous has no field {min(absent)!r}: give the whole earlier record"
            faults[line] = Rejected("invalid_previous", detail, "previous")
            del sound[line]
        else:
            sound[line] = sound[line] | {_EARLIER + name: v for name, v in values.items()}

    def cells(name: str) -> list[Any]:
        if "." in name:
            return [None if one is ABSENT else one for one in values_at(sound.values(), name)]
        values = list(map(dict.get, sound.values(), repeat(name)))
        if name != "previous":
            return values
        return [type(one) is dict if one is None or type(one) is dict else one for one in values]

    table = pa.Table.from_arrays([column(cells(name)) for name in names], list(names))
    return Chunk(table, np.fromiter(sound, np.int64), sorted(faults.items()))


def _fault(record: Any) -> Rejected:
    stray = Rejected("undecodable", "it is not a record with named fields")
    return record if isinstance(record, Rejected) else stray
