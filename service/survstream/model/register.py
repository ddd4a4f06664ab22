"""The tracked cases that some batches name, as each of those batches in turn finds them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from survstream.records.columnar import arrow
from survstream.records.reports import Reports
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows


@dataclass(frozen=True)
class ChangedCases:
    """Tracked cases that have changed. One that is gone has NaN for its time."""

    keys: Array  # a row of bytes for each
    rows: Rows

    def __len__(self) -> int:
        return len(self.rows)


class Register:
    def __init__(
        self,
        batches: Sequence[Reports],
        hashed: Callable[[arrow.Texts], Array],
        stored: Callable[[Array], Rows],
    ) -> None:
        """`hashed` gives each id's key, and `stored` each key's row before the batches, or NaN."""
        self._batches, ids = batches, [reports.ids for reports in batches]
        distinct, cases = arrow.distinct(pa.concat_arrays(ids))
        self._keys = hashed(distinct)
        self._cases = np.split(cases, np.cumsum([len(own) for own in ids]))
        # A report without an id has the place -1, and so finds the last row.
        self._rows = (found := stored(self._keys)) + Rows.blank(found.layout, 1)
        self._is_changed = np.zeros(len(distinct), bool)

    def rows_of(self, batch: int) -> Rows:
        return self._rows.take(self._cases[batch])

    def enter(self, batch: int, decisive: Array) -> None:
        cases = self._cases[batch][decisive]
        self._rows.table[cases] = self._batches[batch].rows.table[decisive]
        self._is_changed[cases] = True

    def changed(self) -> ChangedCases:
        return ChangedCases(
            self._keys[self._is_changed], self._rows.take(np.flatnonzero(self._is_changed))
        )
