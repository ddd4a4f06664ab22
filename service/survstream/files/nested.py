"""Records with named fields, from JSON or Avro, as columns."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TextIO, cast

from survstream.errors import InputError
from survstream.files.tables import Chunk, Row, Table, chunks_of_rows
from survstream.records.mapping import flatten
from survstream.records.outcomes import Rejected

_SAMPLED_RECORDS = 1000
_EARLIER = "previous."


def read_records(records: Iterable[tuple[int, Any]]) -> Table:
    stray = Rejected("undecodable", "it is not a record with named fields")
    checked = ((n, r if isinstance(r, dict | Rejected) else stray) for n, r in records)
    head = list(islice(checked, _SAMPLED_RECORDS))
    sound = [flatten(record) for _, record in head if isinstance(record, dict)]
    if head and not sound:
        raise InputError(f"record {head[0][0]}: {cast(Rejected, head[0][1]).detail}")
    found = (name for fields in sound for name, v in fields.items() if not isinstance(v, dict))
    earlier = [flatten(r["previous"]) for r in sound if isinstance(r.get("previous"), dict)]

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        return chunks_of_rows(_rows(chain(head, checked), names), names)

    kept = [n for n, v in (earlier or [{}])[0].items() if not isinstance(v, dict)]
    return Table(list(dict.fromkeys(found)), chunks, nested=True, earlier=kept)


def json_lines(text: TextIO) -> Iterator[tuple[int, Any]]:
    from survstream.wire.parsing import read_json

    for number, line in enumerate(text, start=1):
        if line.strip("\ufeff \t\r\n\x1a"):
            yield number, read_json(line.encode())


def _rows(records: Iterable[tuple[int, Any]], names: Sequence[str]) -> Iterator[Row]:
    wanted_earlier = {name.removeprefix(_EARLIER) for name in names if name.startswith(_EARLIER)}
    flag = names.index("previous") if "previous" in names else None
    for line, record in records:
        if isinstance(record, Rejected):
            yield line, record
            continue
        fields = flatten(record)
        if amends := type(record.get("previous")) is dict:
            earlier = flatten(record["previous"])
            if absent := wanted_earlier - set(earlier):
                detail = f"previous has no field {min(absent)!r}: give the whole earlier record"
                yield line, Rejected("invalid_previous", detail, "previous")
                continue
            fields = fields | {_EARLIER + name: earlier[name] for name in wanted_earlier}
        row = list(map(fields.get, names))
        if flag is not None and (amends or row[flag] is None):
            row[flag] = amends
        yield line, row
