"""A rule for one value, applied to a column: once to each distinct value."""

from collections.abc import Callable, Sequence
from datetime import date
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from survstream.records.columnar.columns import ABSENT, INTEGER, Column
from survstream.records.outcomes import Fault, LeftOut, Rejected
from survstream.stats.compiled import Array

_MOST_REMEMBERED, _LONGEST_REMEMBERED = 50_000, 100
_REMEMBERED_TYPES = {bool, int, date, type(None), object}
_Result = tuple[Sequence[float], Fault | None]


class Parsed(NamedTuple):
    numbers: Array  # a row for each record, which starts with NaN if it has a fault
    faults: Array | None  # an entry for each record, which counts where it has failed

    @classmethod
    def beside(cls, readings: Sequence["Parsed"]) -> "Parsed":
        """With each record's first fault. Its first number tells that it has one."""
        numbers, faults = np.hstack([one.numbers for one in readings]), None
        for one in reversed(readings):
            if one.faults is not None:
                faults = one.faults if faults is None else np.where(one.failed, one.faults, faults)
                numbers[one.failed, 0] = np.nan
        return cls(numbers, faults)

    @property
    def failed(self) -> Array:
        return np.isnan(self.numbers[:, 0])

    def failing(self, rows: Array, faults: Any) -> "Parsed":
        """With these faults in place of what the rows had."""
        numbers = self.numbers.copy()
        found = np.full(len(numbers), None) if self.faults is None else self.faults.copy()
        numbers[rows], found[rows] = np.nan, faults
        return Parsed(numbers, found)


class Rule:
    """`read` gives `width` numbers for a value, or raises a Fault.

    `plain` is a short cut for an array of numbers, and `listed` for a list of other values. Each
    gives NaN for those that it leaves to `read`.
    """

    def __init__(
        self,
        read: Callable[[Any], Sequence[float]],
        width: int = 1,
        plain: Callable[[Array], Array] | None = None,
        listed: Callable[[Sequence[Any]], Array] | None = None,
    ) -> None:
        self.read, self._plain, self._listed = read, plain, listed
        self._nothing = (np.nan,) * width
        self._known: dict[Any, _Result] = {}

    def __call__(self, column: Column) -> Parsed:
        index, values, quick = column.index, column.values, None
        pending = index < 0
        if self._plain and pending.any():
            quick = self._plain(column.numbers).reshape(len(index), -1)
            if not (unread := np.isnan(quick[:, 0])).any():
                return Parsed(quick, None)
            pending &= unread
        if pending.any():
            index, values = _listing_numbers(column, pending)
        table, faults = self._table(values)
        numbers = table.take(index, axis=0)
        if quick is not None:
            numbers = np.where(index[:, None] < 0, quick, numbers)
        return Parsed(numbers, faults[index] if np.isnan(numbers[:, 0]).any() else None)

    def _table(self, values: Sequence[Any]) -> tuple[Array, Array]:
        """Each value's numbers and fault. FLOAT and INTEGER find two more rows, at the end."""
        table = np.full((len(values) + 2, len(self._nothing)), np.nan)
        faults, unread = np.full(len(table), None), np.arange(len(values))
        if self._listed:
            table[:-2] = self._listed(values)
            unread = unread[np.isnan(table[:-2, 0])]
        if len(unread):
            numbers, faults[unread] = zip(
                *(self._result(values[i]) for i in unread.tolist()), strict=True
            )
            table[unread] = np.fromiter(chain.from_iterable(numbers), float).reshape(
                len(unread), -1
            )
        return table, faults

    def _result(self, value: Any) -> _Result:
        kind = type(value)
        if not (len(value) <= _LONGEST_REMEMBERED if kind is str else kind in _REMEMBERED_TYPES):
            return self._attempt(value)
        if (result := self._known.get((kind, value))) is None:
            if len(self._known) >= _MOST_REMEMBERED:
                self._known.clear()
            result = self._known[kind, value] = self._attempt(value)
        return result

    def _attempt(self, value: Any) -> _Result:
        try:
            return self.read(value), None
        except (Rejected, LeftOut) as fault:
            return self._nothing, fault.with_traceback(None)


def required(value: Any, field: str) -> Any:
    if value is ABSENT:
        detail = f"the record has no field {field!r}: send it, as null if it is unknown"
        raise Rejected("absent_field", detail, field)
    return value


def _listing_numbers(column: Column, rows: Array) -> tuple[Array, list[Any]]:
    """The column's index and values, with the distinct numbers of those rows among the values."""
    index, values = column.index.copy(), list(column.values)
    integers = column.index == INTEGER
    for kind, chosen in ((int, rows & integers), (float, rows & ~integers)):
        if chosen.any():
            numbers = np.unique(own := column.numbers[chosen])
            index[chosen] = len(values) + numbers.searchsorted(own)
            values += map(kind, numbers.tolist())
    return index, values
