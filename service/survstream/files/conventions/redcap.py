"""REDCap's export has a row for each visit or repeated form. A record's rows make one case."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from survstream.errors import InputError
from survstream.files.tables import Chunk, Row, Table, chunks_of_rows
from survstream.records.values import ALWAYS_MISSING, code, identifier

_RAW = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
_LABELLED = ("Event Name", "Repeat Instrument", "Repeat Instance")


def visit_columns(table: Table) -> list[str]:
    """Those that tell a record's rows apart. Any other table has none."""
    names = _RAW + _LABELLED if "Complete?" in table.columns else _RAW
    return [name for name in table.columns if name in names]


def by_record(
    table: Table, latest: Collection[str] = (), status: str = "", events: Collection[str] = ()
) -> Table:
    """A column gives a record's first value, or its last if it is among `latest`.

    The column `status` must keep any of the codes `events` to the end.
    """
    key = next(filter(None, table.columns))

    def rows(names: Sequence[str]) -> Iterator[Row]:
        records: dict[str | int, tuple[int, dict[str, Any]]] = {}
        varying: set[tuple[str, str | int]] = set()
        for chunk in table.chunks(list(dict.fromkeys([key, *names]))):
            yield from chunk.rejected
            for line, row in zip(chunk.lines.tolist(), chunk.table.to_pylist(), strict=True):
                record = identifier(row[key]) or line
                _, known = records.setdefault(record, (line, row))
                for name, value in row.items():
                    old, new = code(known[name]), code(value)
                    if new in ALWAYS_MISSING or new == old:
                        continue
                    if name == status and old in events:
                        raise InputError(
                            f"on line {line}, column {name!r} has {value!r} after the record's "
                            "event: correct it, or reduce the export to one row for each case"
                        )
                    if old in ALWAYS_MISSING or name in latest:
                        known[name] = value
                    else:
                        varying.add((name, record))
        yield from ((line, [row[name] for name in names]) for line, row in records.values())
        table.warnings.extend(
            f"{count:,} records have several values in column {name!r}, and the first was used; "
            "if another is meant, reduce the export to one row for each case"
            for name, count in sorted(Counter(name for name, _ in varying).items())
        )

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        return chunks_of_rows(rows(names), names)

    table.guess("rows", "those of one REDCap record are one case", key)
    return replace(table, chunks=chunks)
