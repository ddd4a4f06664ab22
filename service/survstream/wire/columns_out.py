"""Cases held as columns, and the messages of schemas/case.avsc that carry them."""

from collections.abc import Mapping
from struct import pack
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survstream.records.columnar import arrow
from survstream.records.columnar.columns import FLOAT, INTEGER, Column, Fields, Record
from survstream.stats.compiled import Array
from survstream.wire.encoding import varint

Version = Mapping[str, Column]  # of null, booleans, integers, floats and text
_NULL = b"\0"  # the first branch of every union, and the end of a map
_COVARIATE = {bool: b"\2", int: b"\4", float: b"\6", str: b"\x08"}
# The schema's own fields, with the branches for the values that go there and not in covariates.
_OWN: dict[str, dict[type, bytes]] = {
    "time": {float: b"\2"},
    "event": {bool: b"\2", int: b"\4", str: b"\6"},
}


class CaseColumns(Fields):
    def __init__(
        self,
        ids: arrow.Texts,
        columns: Version,
        source_rows: Array,
        earlier: tuple[Array, Version] | None = None,
    ) -> None:
        """`source_rows` has NaN for none. `earlier` is some rows, and the versions they replace."""
        super().__init__(len(source_rows))
        self.ids, self.columns, self.source_rows, self.earlier = ids, columns, source_rows, earlier

    def identifiers(self, name: str, outermost: bool = False) -> arrow.Texts:
        if name in self.columns and not outermost:
            return self[name].identifiers()
        if name == "source_row":
            return arrow.numerals(*self._source_rows())
        return self.ids if name == "case_id" else pa.nulls(len(self), arrow.BINARY)

    def previous(self) -> tuple[Array, Fields] | None:
        if not self.earlier:
            return None
        rows, columns = self.earlier
        return rows, CaseColumns(arrow.take(self.ids, rows), columns, self.source_rows[rows])

    def records(self) -> list[Record]:
        names = self.ids.cast(pa.large_string()).to_pylist()
        versions = zip(names, _versions(self.columns), strict=True)
        records = [{"case_id": name, **version} for name, version in versions]
        numbers, is_numbered = self._source_rows()
        for row in np.flatnonzero(is_numbered).tolist():
            records[row]["source_row"] = int(numbers[row])
        if self.earlier:
            for row, version in zip(self.earlier[0], _versions(self.earlier[1]), strict=True):
                records[row]["previous"] = version
        return records

    def as_json(self) -> arrow.Texts:
        return arrow.texts(list(map(msgspec.json.encode, self.records())))

    def as_avro(self) -> arrow.Texts:
        """A test holds it to what fastavro makes of `records`."""
        sizes = _longs(np.diff(arrow.to_bytes(self.ids)[1]))
        numbers, is_numbered = self._source_rows()
        numbered = arrow.take(_longs(numbers[is_numbered]), _places(is_numbered))
        previous = pa.nulls(len(self), arrow.BINARY)
        if self.earlier:
            amends = np.isin(np.arange(len(self)), self.earlier[0])
            previous = arrow.take(_avro_version(self.earlier[1]), _places(amends))
        named = _optional(arrow.joined(sizes, self.ids))
        version = _avro_version(self.columns)
        return arrow.joined(named, version, _optional(numbered), _optional(previous))

    def _column(self, name: str) -> Column:
        return self.columns[name]

    def _source_rows(self) -> tuple[Array, Array]:
        is_numbered = ~np.isnan(self.source_rows) & ~arrow.is_valid(self.ids)
        return np.where(is_numbered, self.source_rows, 0).astype(np.int64), is_numbered


def _versions(columns: Version) -> list[Record]:
    versions = []
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        covariates = dict(zip(columns, values, strict=True))
        time = covariates.pop("time") if type(covariates.get("time")) in _OWN["time"] else None
        event = covariates.pop("event") if type(covariates.get("event")) in _OWN["event"] else None
        versions.append({"time": time, "event": event, "covariates": covariates})
    return versions


def _avro_version(columns: Version) -> arrow.Texts:
    own: dict[str, Any] = dict.fromkeys(_OWN, _NULL)
    entries, counts = [], np.zeros(len(next(iter(columns.values()))), np.int64)
    for name, column in columns.items():
        entry = arrow.joined(_plain(name), _or(_branches(column, _COVARIATE), _NULL))
        if name in _OWN:
            placed = _branches(column, _OWN[name])
            own[name] = _or(placed, _NULL)
            entry = _or(arrow.take(entry, _rows(~arrow.is_valid(placed))), b"")
            counts -= arrow.is_valid(placed)
        entries.append(entry)
    counts += len(columns)
    ending = _or(arrow.take(arrow.texts([_NULL]), np.where(counts > 0, 0, -1)), b"")
    return arrow.joined(*own.values(), _longs(counts), *entries, ending)


def _branches(column: Column, branches: Mapping[type, bytes]) -> arrow.Texts:
    """Each value in its branch of a union, or null if it has none there."""
    listed = [branches[type(v)] + _plain(v) if type(v) in branches else None for v in column.values]
    parts, places = [arrow.texts(listed)], np.maximum(column.index, -1)
    for kind, mark in ((int, INTEGER), (float, FLOAT)):
        if kind in branches and len(rows := np.flatnonzero(column.index == mark)):
            places[rows] = sum(map(len, parts)) + np.arange(len(rows))
            numbers = column.numbers[rows]
            doubles = numbers.astype("<f8"), 8 * np.arange(len(rows) + 1)
            plain = _longs(numbers.astype(np.int64)) if kind is int else arrow.from_bytes(*doubles)
            parts.append(arrow.joined(branches[kind], plain))
    return arrow.take(pa.concat_arrays(parts), places)


def _plain(value: bool | int | float | str) -> bytes:
    if isinstance(value, str):
        return _plain(len(text := value.encode())) + text
    if isinstance(value, bool | float):
        return pack("<?" if isinstance(value, bool) else "<d", value)
    return varint(value)


def _longs(integers: Array) -> arrow.Texts:
    """Zigzag varints: seven bits to a byte, whose top bit says that another follows."""
    zigzag = (integers << 1 ^ integers >> 63).view(np.uint64)
    width = max((int(zigzag.max(initial=0)).bit_length() + 6) // 7, 1)
    rests = zigzag[:, None] >> np.arange(0, 7 * width, 7, dtype=np.uint64)
    is_needed = (rests > 0) | (np.arange(width) == 0)
    spelt = (rests & 0x7F).astype(np.uint8) | (rests > 0x7F).view(np.uint8) << 7
    return arrow.from_bytes(spelt[is_needed], np.append(0, is_needed.sum(axis=1).cumsum()))


def _optional(values: arrow.Texts) -> arrow.Texts:
    return _or(arrow.joined(b"\2", values), _NULL)


def _or(values: arrow.Texts, otherwise: bytes) -> arrow.Texts:
    return pc.coalesce(values, arrow.constant(otherwise)) if values.null_count else values


def _rows(flags: Array) -> Array:
    return np.where(flags, np.arange(len(flags)), -1)


def _places(flags: Array) -> Array:
    return np.where(flags, flags.cumsum() - 1, -1)
