"""What a spreadsheet does to dates: it leaves a count of days, or swaps the day and the month."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from survstream.errors import InputError
from survstream.files.tables import Chunk, Table, translated
from survstream.records.columnar import cells
from survstream.records.reading.dates import read_serial
from survstream.records.spec import TimeSpec
from survstream.records.values import code, codes, number

_DAYS_TO_1904 = 1462
_CELL = re.compile(r"\d{4}-\d\d-(\d\d)\b")
_TEXT = re.compile(r"\s*(\d\d?)[./-] ?(\d\d?)[./-] ?(\d\d){1,2}\b")
_EARLY_IN_MONTH, _BY_CHANCE = 12 / 30.4, 1e-3


def with_dates_checked(table: Table, spec: TimeSpec, columns: Sequence[str]) -> Table:
    missing = codes(spec.missing)

    def from_1904(value: Any) -> Any:
        if code(value) in missing or not (days := number(code(value))):
            return value
        if day := read_serial(days + _DAYS_TO_1904):
            return date.fromordinal(day.assumed)
        return f"{code(value)} (days since 1904)" if read_serial(days) else value

    def checked(names: Sequence[str]) -> Iterator[Chunk]:
        swaps = {name: _Swaps() for name in columns}
        for chunk in table.chunks(names):
            for name in columns:
                found = pc.unique(cells.whole(chunk.table[name]))
                swaps[name].observe(found)
                if not spec.format and _has_serials(found):
                    year = 1904 if table.counts_from_1904 else 1900
                    table.guess("epoch", f"a spreadsheet's count of days from {year}", name)
            yield chunk
        for name, seen in swaps.items():
            seen.require_none(name)

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        shifted = columns if table.counts_from_1904 and not spec.format else ()
        return translated(checked(names), dict.fromkeys(shifted, from_1904))

    return replace(table, chunks=chunks)


def _has_serials(found: pa.Array) -> bool:
    if cells.is_text(found):
        found = found.filter(pc.match_substring_regex(found, r"^\d{5}(\.\d+)?\s*$"))
    return any(map(read_serial, found[:100].to_pylist()))


class _Swaps:
    """Opened in the wrong order, 03/08/2012 becomes a wrong date, and 25/10/2011 stays text."""

    def __init__(self) -> None:
        self._cells: dict[str, int] = {}  # with the day
        self._texts: set[str] = set()
        self._is_sound = False

    def observe(self, found: pa.Array) -> None:
        if self._is_sound or not cells.is_text(found):
            return
        for value in found.drop_null().to_pylist():
            if match := _CELL.match(value):
                self._cells[match[0]] = int(match[1])
                self._is_sound = 12 < int(match[1]) <= 31
            elif match := _TEXT.match(value):
                self._texts.add(value)
                self._is_sound = all(1 <= int(part) <= 12 for part in match.group(1, 2))
            if self._is_sound:
                return

    def require_none(self, name: str) -> None:
        chance = _EARLY_IN_MONTH ** len(self._cells) * (1 - _EARLY_IN_MONTH) ** len(self._texts)
        is_mixed = self._texts and len(set(self._cells.values())) > 2  # not all the 1st, say
        if is_mixed and chance < _BY_CHANCE and not self._is_sound:
            raise InputError(
                f"column {name!r} has dates such as {min(self._cells)}, none with a day above 12, "
                f"and text such as {min(self._texts)!r}, which always has one. A spreadsheet has "
                "probably swapped the day and the month where it could: use the original export, "
                "or open that again with this column as text"
            )
