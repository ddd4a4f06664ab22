"""The tracked cases that some batches name, as each of those batches in turn finds them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from survstream.records import arrow
from survstream.records.reports import Reports
from survstream.stats.compiled import Array


@dataclass(frozen=True)
class Cases:
    """Tracked cases that have changed. One that is gone has NaN for its time."""

    ids: arrow.Texts
    rows: Array

    def __len__(self) -> int:
        return len(self.rows)


class Register:
    def __init__(self, batches: Sequence[Reports], stored: Callable[[arrow.Texts], Array]) -> None:
        """`stored` gives the row of each id before the first batch, or NaN."""
        self._batches, ids = batches, [reports.ids for reports in batches]
        self._ids, cases = arrow.distinct(pa.concat_arrays(ids))
        self._cases = np.split(cases, np.cumsum([len(own) for own in ids]))
        # A report without an id has the place -1, and so finds the last row.
        self._rows = np.pad(stored(self._ids), ((0, 1), (0, 0)), constant_values=np.nan)
        self._is_changed = np.zeros(len(self._ids), bool)

    def rows_of(self, batch: int) -> Array:
        return self._rows.take(self._cases[batch], axis=0)

    def enter(self, batch: int, decisive: Array) -> None:
        cases = self._cases[batch][decisive]
        self._rows[cases], self._is_changed[cases] = self._batches[batch].rows[decisive], True

    def changed(self) -> Cases:
        places = np.flatnonzero(self._is_changed)
        return Cases(arrow.take(self._ids, places), self._rows.take(places, axis=0))
