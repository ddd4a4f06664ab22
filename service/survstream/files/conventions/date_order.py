"""Dates such as 29.08.2014 and 8/29/2014, where a file's own dates show if the day comes first."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from survstream.errors import InputError
from survstream.files.tables import Chunk, Guess
from survstream.records.spec import TimeSpec
from survstream.records.values import code, codes

_PART = r"(\d\d?|(?i:unk?|uk|xx|\?\?))[./-] ?"
_YEAR_LAST = rf"\s*{_PART}(?:{_PART})?(\d{{4}})(?:,? \d\d?:.*|\s*)"
_PATTERN = re.compile(_YEAR_LAST, re.ASCII)


class DateOrder:
    """A column that does not settle it follows the file's other dates, if they agree."""

    def __init__(self, spec: TimeSpec, columns: Sequence[str]) -> None:
        self._columns = [] if spec.format else columns
        self._missing = codes(spec.missing)
        self._shown: dict[str, dict[bool, str]] = {name: {} for name in self._columns}
        self._in_doubt: set[str] = set()

    def settled(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Holds chunks back while their dates could be read either way."""
        held: list[Chunk] = []
        for chunk in chunks:
            held.append(chunk)
            for name in self._columns:
                self._observe(name, chunk.table[name])
            if all(self._shown[name] for name in self._in_doubt):
                yield from held
                held = []
        yield from held

    def as_iso(self, cell: Any, column: str) -> Any:
        """Any other value is returned as it is."""
        if column not in self._shown or not (match := self._match(cell)):
            return cell
        first, second, year = match.groups()
        if second is None:
            return f"{year}-{first:0>2}"
        orders = self._orders(column)
        if len(orders) != 1 and code(first) != code(second):
            return cell
        day, month = (first, second) if True in orders else (second, first)
        return f"{year}-{month:0>2}-{day:0>2}"

    def guesses(self) -> Iterator[Guess]:
        for name in self._columns:
            if name in self._in_doubt and len(orders := self._orders(name)) == 1:
                yield Guess("date order", "day first" if True in orders else "month first", name)

    def _orders(self, column: str) -> set[bool]:
        """Whether the day comes first."""
        return set(self._shown[column]) or {one for s in self._shown.values() for one in s}

    def _match(self, cell: Any) -> re.Match[str] | None:
        match = _PATTERN.fullmatch(cell) if isinstance(cell, str) else None
        return None if match and self._missing and code(cell) in self._missing else match

    def _observe(self, name: str, cells: pa.ChunkedArray) -> None:
        found, shown = pc.unique(cells), self._shown[name]
        found = found.dictionary_decode() if pa.types.is_dictionary(found.type) else found
        if not (pa.types.is_string(found.type) or pa.types.is_large_string(found.type)):
            return
        for cell in found.filter(pc.match_substring_regex(found, f"^{_YEAR_LAST}$")).to_pylist():
            if (match := self._match(cell)) and match[2]:
                self._in_doubt.add(name)
                first, second = (int(part) if part.isdigit() else 0 for part in match.group(1, 2))
                if 1 <= min(first, second) <= 12 < max(first, second) <= 31:
                    shown.setdefault(first > second, cell)
        if len(shown) > 1:
            raise InputError(
                f"column {name!r} has both {shown[True]!r} and {shown[False]!r}, so it does not "
                "show if the day or the month comes first: set time.format, such as '%d/%m/%Y'"
            )
