"""The rows of survival tables, arranged for print: a table for each measure, with times across."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from survstream.stats.tables._settings import PER_YEAR

Row = dict[str, Any]
TITLES = {
    "observed": "Observed survival",
    "net": "Net survival",
    "net_standardised": "Net survival, standardised for age",
    "incidence": "Cumulative incidence",
}


@dataclass
class PrintedTable:
    title: str
    by: list[str]  # the fields of the strata
    lines: dict[tuple[str, ...], dict[float, Row]] = field(default_factory=dict)  # by labels, time

    @property
    def times(self) -> list[float]:
        return sorted({time for cells in self.lines.values() for time in cells})

    @property
    def reasons(self) -> list[str]:
        """Why cells are blank. Each cell refers to its own by number."""
        rows = (row for cells in self.lines.values() for row in cells.values())
        return list(dict.fromkeys(row["blank"] for row in rows if row["blank"]))


def printed_tables(rows: Iterable[Row]) -> list[PrintedTable]:
    tables: dict[str, PrintedTable] = {}
    for row in sorted(rows, key=lambda row: list(TITLES).index(row["measure"])):
        title = TITLES[row["measure"]] + (f" of {row['cause']}" if row["cause"] else "")
        table = tables.setdefault(title, PrintedTable(title, list(row["stratum"])))
        labels = (*row["stratum"].values(), group_name(row["group"]))
        table.lines.setdefault(labels, {})[row["time"]] = row
    return list(tables.values())


def group_name(group: dict[str, str]) -> str:
    return ", ".join(f"{name} {level}" for name, level in group.items()) or "all"


def time_name(time: float, unit: str | None) -> str:
    """
    >>> time_name(60, "months"), time_name(365.25, "days"), time_name(6, "months")
    ('5 years', '1 year', '6 months')
    """
    if not unit:
        return f"time {time:g}"
    years = time / PER_YEAR[unit]
    if round(years) and abs(years - round(years)) < 1e-4:
        time, unit = round(years), "years"
    return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}"
