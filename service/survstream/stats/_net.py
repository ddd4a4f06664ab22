"""What makes a model one of net survival. See docs/net-survival.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.stats.compiled import Array
from survstream.stats.life_table import Demography, LifeTable
from survstream.stats.rows import Rows
from survstream.stats.tables._settings import PER_YEAR, read_horizon


@dataclass(frozen=True)
class Net:
    life_table: LifeTable
    unit: str
    horizon: float  # where follow-up is cut, counted from before any landmark
    landmark: float = 0.0

    @classmethod
    def of(cls, life_table: Any, unit: Any, horizon: Any, landmark: float) -> "Net | None":
        """From a caller's arguments, checked. None without a life table."""
        if life_table is None:
            if unit is not None or horizon is not None:
                raise InputError("unit and horizon are for net survival, which needs a life_table")
            return None
        if not isinstance(life_table, LifeTable):
            raise InputError("life_table must be a LifeTable, such as LifeTable.read(path) gives")
        if unit not in tuple(PER_YEAR):
            raise InputError(f"a life table needs the unit of time: one of {list(PER_YEAR)}")
        return cls(life_table, unit, read_horizon(horizon, unit, landmark), landmark)

    @property
    def years(self) -> float:
        """In one unit of time."""
        return 1 / PER_YEAR[self.unit]

    def cut(self, rows: Rows) -> Rows:
        """With follow-up ending at the horizon."""
        cut, end = rows.take(np.arange(len(rows))), self.horizon - self.landmark
        cut["event"][cut.time > end] = 0
        cut.time[:], cut.entry[:] = np.minimum(cut.time, end), np.minimum(cut.entry, end)
        return cut

    def demography(self, rows: Rows) -> Demography:
        """At the landmark, from which the rows' times are counted."""
        (age, date, group), later = Demography.of(rows), self.landmark * self.years
        return Demography(age + later, date + later, group)

    def follow_up(self, rows: Rows) -> Array:
        """In years: before the life table's years, after them, past its ages, and all."""
        cut = self.cut(rows)
        entry, years = cut.entry * self.years, cut.time * self.years
        outside = self.life_table.outside(self.demography(cut), entry, years)
        return np.append(outside.sum(axis=0), (years - entry).sum())
