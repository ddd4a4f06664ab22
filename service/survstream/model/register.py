"""The tracked cases that some batches name, as each of those batches in turn finds them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from survstream.model.settlement import Settlement
from survstream.model.versions import no_stamps
from survstream.records.columnar import arrow
from survstream.records.reports import Reports
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows


@dataclass(frozen=True)
class ChangedCases:
    """Tracked cases that have a new row or stamp. One that is absent has NaN for its time."""

    keys: Array  # a row of bytes for each
    rows: Rows
    stamps: Array

    def __len__(self) -> int:
        return len(self.rows)


class Register:
    def __init__(
        self,
        batches: Sequence[Reports],
        hashed: Callable[[arrow.Texts], Array],
        stored: Callable[[Array], tuple[Rows, Array]],
    ) -> None:
        """`hashed` gives each id's key, and `stored` each key's row and stamp, or NaN."""
        self._batches, ids = batches, [reports.ids for reports in batches]
        distinct, cases = arrow.distinct(pa.concat_arrays(ids))
        self._keys = hashed(distinct)
        self._cases = np.split(cases, np.cumsum([len(own) for own in ids]))
        # A report without an id has the place -1, and so finds the last row.
        rows, stamps = stored(self._keys)
        self._rows = rows + Rows.blank(rows.layout, 1)
        self._stamps = np.concatenate([stamps, no_stamps(1)])
        self._is_changed = np.zeros(len(distinct), bool)

    def rows_of(self, batch: int) -> Rows:
        return self._rows.take(self._cases[batch])

    def stamps_of(self, batch: int) -> Array:
        return self._stamps.take(self._cases[batch], axis=0)

    def enter(self, batch: int, settlement: Settlement) -> None:
        cases = self._cases[batch][settlement.decisive]
        self._rows.table[cases] = self._batches[batch].rows.table[settlement.decisive]
        self._stamps[cases], self._is_changed[cases] = settlement.stamps, True

    def changed(self) -> ChangedCases:
        places = np.flatnonzero(self._is_changed)
        return ChangedCases(self._keys[places], self._rows.take(places), self._stamps[places])
