"""Records as columns, whatever they were decoded from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from survstream.records.columnar import arrow, ids
from survstream.stats.compiled import Array

Record = dict[str, Any]
ABSENT = object()  # the value of a field that a record does not have
UNAVAILABLE = "__debezium_unavailable_value"  # in place of one that the database did not send
FLOAT, INTEGER = -1, -2
LARGEST_INTEGER = 2**53  # that a float holds exactly
_PLAIN = {float: FLOAT, int: INTEGER}
_OWN_KEYS = {str, bool, date, type(None), object}  # none of these equals a value of another


@dataclass(frozen=True)
class Column:
    """One field's values. Plain numbers are in an array, and any other value is listed once."""

    index: Array  # each row's place in `values`, or else FLOAT or INTEGER
    values: Sequence[Any]
    numbers: Array  # NaN in the other rows

    @classmethod
    def listing(cls, values: Sequence[Any], index: Array) -> "Column":
        return cls(index, values, np.full(len(index), np.nan))

    @classmethod
    def of(cls, values: Sequence[Any]) -> "Column":
        count, types = len(values), set(map(type, values))
        if types == {float} or (types == {int} and _are_exact(values)):
            return cls(np.full(count, _PLAIN[types.pop()]), [], np.array(values, np.float64))
        if types == {datetime}:  # they seldom repeat
            return cls.listing(values, np.arange(count))
        if types <= _OWN_KEYS:
            places = {value: place for place, value in enumerate(dict.fromkeys(values))}
            return cls.listing(list(places), np.fromiter(map(places.get, values), np.int64, count))
        index, numbers = [0] * count, [np.nan] * count
        listed: dict[Any, tuple[int, Any]] = {}
        for row, value in enumerate(values):
            kind = type(value)
            if kind is float or (kind is int and abs(value) <= LARGEST_INTEGER):
                index[row], numbers[row] = _PLAIN[kind], value
            else:
                key = value if kind in _OWN_KEYS else (row,)
                index[row] = listed.setdefault(key, (len(listed), value))[0]
        others = [value for _, value in listed.values()]
        return cls(np.array(index), others, np.array(numbers, np.float64))

    def __len__(self) -> int:
        return len(self.index)

    def value(self, row: int) -> Any:
        place, number = self.index[row], float(self.numbers[row])
        return self.values[place] if place >= 0 else number if place == FLOAT else int(number)

    def tolist(self) -> list[Any]:
        listed = np.fromiter([*self.values, None, None], object)[self.index]
        for kind, rows in ((np.int64, self.index == INTEGER), (np.float64, self.index == FLOAT)):
            listed[rows] = self.numbers[rows].astype(kind)
        return list(listed.tolist())

    def holds(self, test: Callable[[Any], bool]) -> Array:
        """Whether each row has a value, other than a plain number, that passes."""
        passes: Array = np.array([*map(test, self.values), False, False])[self.index]
        return passes

    def take(self, rows: Array) -> "Column":
        return Column(self.index[rows], self.values, self.numbers[rows])

    def where(self, kept: Array, other: "Column") -> "Column":
        """The other's values in the rows that are not kept."""
        moved = np.where(other.index < 0, other.index, other.index + len(self.values))
        numbers = np.where(kept, self.numbers, other.numbers)
        return Column(np.where(kept, self.index, moved), [*self.values, *other.values], numbers)

    def identifiers(self) -> arrow.Texts:
        whole = self.numbers == np.floor(self.numbers.clip(-LARGEST_INTEGER, LARGEST_INTEGER))
        odd = np.flatnonzero((self.index < 0) & ~whole)
        listed = [None if value is ABSENT else value for value in self.values]
        spelt = ids.of_values([*listed, *map(self.value, odd.tolist())])
        places = self.index.copy()
        places[odd] = len(listed) + np.arange(len(odd))
        if whole.any():
            places[whole] = len(spelt) + np.arange(whole.sum())
            spelt = pa.concat_arrays([spelt, arrow.numerals(self.numbers[whole].astype(np.int64))])
        return arrow.take(spelt, places)


class Fields(ABC):
    """Some records, read a field at a time. A field under `covariates` hides one beside it."""

    def __init__(self, count: int) -> None:
        self._count, self._columns = count, dict[str, Column]()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self._column(name)
        return self._columns[name]

    @abstractmethod
    def _column(self, name: str) -> Column: ...

    @abstractmethod
    def identifiers(self, name: str, outermost: bool = False) -> arrow.Texts:
        """The field as ids. With `outermost`, it is not looked for under `covariates`."""

    @abstractmethod
    def previous(self) -> "tuple[Array, Fields] | None":
        """The rows that carry an earlier version, if any do, and those versions."""


class RecordFields(Fields):
    def __init__(self, records: Sequence[Record]) -> None:
        super().__init__(len(records))
        self._records = records

    @cached_property
    def _flat(self) -> list[Record]:
        return list(map(flatten, self._records))

    def _column(self, name: str) -> Column:
        return Column.of(values_at(self._flat, name))

    def identifiers(self, name: str, outermost: bool = False) -> arrow.Texts:
        records = self._records if outermost else self._flat
        return ids.of_values([None if v is ABSENT else v for v in values_at(records, name)])

    def previous(self) -> tuple[Array, Fields] | None:
        return earlier_versions([record.get("previous") for record in self._records])


def earlier_versions(values: Sequence[Any]) -> tuple[Array, Fields] | None:
    """`Fields.previous`, from what each record has under that name."""
    if set(map(type, values)) <= {type(None), type(ABSENT)}:
        return None
    rows = [row for row, one in enumerate(values) if one is not None and one is not ABSENT]
    earlier = RecordFields([values[row] if isinstance(values[row], dict) else {} for row in rows])
    return np.array(rows), earlier


def flatten(record: Record) -> Record:
    """A record's fields in one mapping. Those under `covariates` come first."""
    nested = record.get("covariates")
    return record | nested if type(nested) is dict else record


def values_at(records: Iterable[Record], name: str) -> list[Any]:
    if "." in name:
        return [value_at(record, name) for record in records]
    return [record.get(name, ABSENT) for record in records]


def value_at(record: Record, name: str) -> Any:
    """A name with dots is a path, unless a field has that very name.

    >>> value_at({"a": {"b": 1}}, "a.b"), value_at({"a": {"b": 1}, "a.b": 2}, "a.b")
    (1, 2)
    """
    if name in record or "." not in name:
        return record.get(name, ABSENT)
    head, rest = name.split(".", 1)
    if type(inner := record.get(head, ABSENT)) is dict:
        return value_at(inner, rest)
    return inner if inner is None or inner == UNAVAILABLE else ABSENT


def with_heads(names: Iterable[str]) -> list[str]:
    """The names, and the fields in which those that are paths begin."""
    return list(dict.fromkeys(one for name in names for one in (name, name.partition(".")[0])))


def _are_exact(integers: Sequence[int]) -> bool:
    return min(integers) >= -LARGEST_INTEGER and max(integers) <= LARGEST_INTEGER
