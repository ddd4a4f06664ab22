"""The survival table as a library object."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import DataWarning, InputError, NotAvailable
from survstream.stats.archive import read_archive, write_archive
from survstream.stats.compiled import Array
from survstream.stats.inputs import require_aligned
from survstream.stats.life_table import Demography, LifeTable
from survstream.stats.tables._inputs import follow_up, in_order, levels, one_each, variables
from survstream.stats.tables._intervals import table_edges
from survstream.stats.tables._measures import Estimates
from survstream.stats.tables._report import CAUSE, Group, Tabulation, doubts
from survstream.stats.tables._settings import PER_YEAR, Standard, read_standard, read_times
from survstream.stats.tables._sums import DEATHS, FIRST_CAUSE, FollowedCases, Sums
from survstream.stats.tables.estimate import TableEstimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS, _MOST_CAUSES = 5_000, 50


class _Columns(TypedDict, total=False):
    group: Any
    age: Any
    sex: Any
    date: Any
    by: Any
    exact_age: bool
    entry: Any
    weights: Any
    cause: Any


class _Cell(NamedTuple):
    group: Group
    age: float  # at which its age group starts; -1 if it is in none of the standard's


class _Part(NamedTuple):
    """Sums, with what their cells and causes stand for."""

    variables: tuple[str, ...]
    cells: tuple[_Cell, ...]
    causes: tuple[str, ...] | None  # None if they were not given
    sums: Sums


class SurvivalTable:
    """Observed and net survival and cumulative incidence, from sums that are exact in any order.

    A call that raises leaves the table as it was. Two tables of the same settings add with `+`.

    Parameters
    ----------
    at : array_like, optional
        The times to report. By default they are 1, 5 and 10 years.
    unit : {"days", "weeks", "months", "years"}, optional
        Of all times. It is needed with a life table, or without `at`.
    life_table : LifeTable, optional
        Adds Pohar Perme's net survival.
    standard : {"ICSS1", "ICSS2", "ICSS3"} or mapping, optional
        Adds net survival standardised for age. A mapping has `cuts`, the ages at which the groups
        start, and their `weights`.
    groups : list of list of str, optional
        The groupings to report besides all cases, each a list of the columns of `update`'s
        `group`. By default there is one, by all the columns.

    Examples
    --------
    >>> table = SurvivalTable(at=[5]).update(np.arange(1, 21), np.ones(20))
    >>> print(table.estimate().summary())
    Observed survival, % (95% limits)
         cases               time 5
    all     20  75.0 (50.0 to 88.7)
    """

    def __init__(
        self,
        at: ArrayLike | None = None,
        unit: str | None = None,
        life_table: LifeTable | None = None,
        *,
        standard: str | Mapping[str, Sequence[float]] | None = None,
        groups: Sequence[str | Sequence[str]] | None = None,
    ) -> None:
        if life_table is not None and not isinstance(life_table, LifeTable):
            raise InputError("life_table must be a LifeTable, such as LifeTable.read(path) gives")
        if life_table and not unit:
            raise InputError('a life table needs the unit of time, such as unit="months"')
        if standard is not None and not life_table:
            raise InputError("a standard is for net survival, so it needs a life_table")
        self.at, self.unit, self.life_table = read_times(at, unit), unit, life_table
        self.standard = None if standard is None else read_standard(standard)
        listed = [groups] if isinstance(groups, str) else groups
        self.groups = listed and [[g] if isinstance(g, str) else list(g) for g in listed]
        self._edges = table_edges(self.at, unit)
        self._held: _Part | None = None

    def __repr__(self) -> str:
        count = self._held.sums.n_cases.sum() if self._held else 0
        return f"SurvivalTable(at={list(self.at)}, unit={self.unit!r}; {count:,.0f} cases)"

    def update(self, time: ArrayLike, event: ArrayLike, **columns: Unpack[_Columns]) -> Self:
        """Add cases.

        Parameters
        ----------
        time : array_like
            From the start of follow-up to the death or the censoring.
        event : array_like
            1 for a death, and 0 for censoring. Net survival needs the deaths of every cause.
        group : data frame, mapping or array_like, optional
            The columns to tabulate by, or one column.
        age, sex, date : array_like, optional
            At time zero, for the life table: the age in years, the sex, and a date or a year.
        by : data frame or mapping, optional
            The life table's further columns. By default they are sought in `group`.
        exact_age : bool, default False
            Whether a whole age is exact. Otherwise half a year is added to it.
        entry : array_like, optional
            The time after which a case is at risk.
        weights : array_like, optional
            Sampling weights.
        cause : array_like, optional
            Of each death, for cumulative incidence. It is ignored for the censored.

        Returns
        -------
        SurvivalTable
            This table.
        """
        self._held = _joined(self._held, self._read(1, time, event, **columns))
        return self

    def retract(self, time: ArrayLike, event: ArrayLike, **columns: Unpack[_Columns]) -> Self:
        """Take back cases that were given earlier.

        The table holds no rows, so it refuses a case that it never had only if a count would
        fall below zero.

        Parameters
        ----------
        time, event, **columns : array_like
            Exactly as `update` was given them.

        Returns
        -------
        SurvivalTable
            This table.
        """
        held = _joined(self._held, self._read(-1, time, event, **columns))
        counts = held.sums.n_cases, held.sums.observed[:, DEATHS:, 0]
        if any((one < 0).any() for one in (*counts, Estimates(held.sums).n_at_risk)):
            raise InputError("some of these cases are not in the table: give them as they were")
        self._held = held
        return self

    def __add__(self, other: "SurvivalTable") -> Self:
        """The table of the cases of both."""
        if not isinstance(other, SurvivalTable):
            return NotImplemented
        for name in ("at", "unit", "life_table", "standard"):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine != theirs:
                raise InputError(f"the tables differ in {name}: {mine} and {theirs}")
        self._require_columns(other._held.variables if other._held else None)
        total = copy.copy(self)
        total._held = _joined(self._held, other._held) if other._held else self._held
        return total

    def estimate(self) -> TableEstimate:
        """Each measure of each group, from the cases so far.

        Returns
        -------
        TableEstimate
            Its rows and curves, which stay as they are when the table takes more cases.
        """
        if not self._held or not self._held.sums.n_cases.any():
            raise NotAvailable("there is no estimate yet: call update with some cases first")
        names, cells, causes, sums = self._held
        members: dict[Group, Array] = {}
        for grouping in [[], *([list(names)] if self.groups is None else self.groups)]:
            own = [tuple((n, dict(cell.group)[n]) for n in grouping) for cell in cells]
            for place in sorted(np.flatnonzero(sums.n_cases), key=lambda i: _in_order(own[i])):
                members.setdefault(own[place], np.zeros(len(cells)))[place] = 1
        table = Tabulation(sums, list(members), np.array(list(members.values())), causes or ())
        ages = np.array([cell.age for cell in cells])
        rows = table.rows(self.at, {}, {}, self.standard, ages, {})
        gone = {cause for cause in causes or () if not table.counts()[((CAUSE, cause),)][1]}
        measures = ["observed", "net"] if self.life_table else ["observed"]
        curves = [c for name in measures for c in table.curves(name, self.unit, {}, len(names))]
        notes = sums.notes(self.life_table) + doubts(rows) if self.life_table else []
        for warning in notes:
            warnings.warn(warning, DataWarning, stacklevel=2)
        rows = [row for row in rows if row["cause"] not in gone]
        return TableEstimate(rows, curves, self.unit, tuple(notes))

    def summary(self) -> str:
        """Short for `estimate().summary()`.

        Returns
        -------
        str
            Each measure in percent, with its 95% limits.
        """
        return self.estimate().summary()

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Short for `estimate().plot()`.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty one to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            That figure, or a new one.
        """
        return self.estimate().plot(figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sums and the life table to one file of numbers and JSON. It holds no rows.

        Parameters
        ----------
        path : str or path
            The file to write or replace.
        """
        options = {"at": self.at, "unit": self.unit, "groups": self.groups}
        header = {
            "table": options,
            "standard": self.standard,
            "held": self._held and self._held[:3],
            "takes_sex_codes": not self.life_table or self.life_table.takes_sex_codes,
        }
        rates = self.life_table.columns() if self.life_table else {}
        arrays = {f"life_table/{name}": column for name, column in rates.items()}
        write_archive(Path(path), header, arrays | (self._held.sums.arrays() if self._held else {}))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a table that `save` wrote.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        SurvivalTable
            The table, ready for more cases.
        """
        with read_archive(Path(path), "SurvivalTable") as (header, arrays):
            rates = {name.partition("/")[2]: a for name, a in arrays.items() if "/" in name}
            table = cls(
                **header["table"], life_table=LifeTable(rates, check=False) if rates else None
            )
            if table.life_table:
                table.life_table.takes_sex_codes = header["takes_sex_codes"]
            table.standard = header["standard"] and Standard(*map(tuple, header["standard"]))
            if header["held"]:
                names, cells, causes = header["held"]
                cells = tuple(_Cell(tuple(map(tuple, group)), age) for group, age in cells)
                sums = Sums.zeros(table._edges, 0, 0, False, False).restore(arrays)
                table._held = _Part(tuple(names), cells, causes and tuple(causes), sums)
        return table

    def _read(
        self,
        sign: int,
        time: Any,
        event: Any,
        *,
        group: Any = None,
        age: Any = None,
        sex: Any = None,
        date: Any = None,
        by: Any = None,
        exact_age: bool = False,
        entry: Any = None,
        weights: Any = None,
        cause: Any = None,
    ) -> _Part:
        named = variables(group)
        given = {"time": time, "event": event, "entry": entry, "weights": weights, "cause": cause}
        given |= {"age": age, "sex": sex, "date": date}
        require_aligned(given | {f"group[{name!r}]": column for name, column in named.items()})
        self._require_columns(tuple(named))
        times, events, entries, w = follow_up(time, event, entry, weights, self.unit)
        people = None
        if self.life_table:
            by = named if by is None else by
            found = self.life_table.demography(age, sex, date, by, exact_age=exact_age)
            people = Demography(*(one_each(column, "age", len(times)) for column in found))
        elif any(column is not None for column in (age, sex, date, by)):
            raise InputError("age, sex and date are for net survival, which needs a life_table")
        cells, cell = self._cells(named, people, len(times))
        causes, number = _causes(cause, events)
        kept = slice(None) if w.all() else w > 0
        people = people and Demography(*(column[kept] for column in people))
        zeros = Sums.zeros(
            self._edges, len(cells), len(causes or ()), weights is not None, bool(people)
        )
        columns = times, events, entries, w, number, cell[:, None]
        cases = FollowedCases._make([*(column[kept] for column in columns), people])
        sums = zeros.holding(0, len(self._edges) - 1)
        sums = sums.add(cases, sign, self.life_table, PER_YEAR[self.unit or "years"])
        return _Part(tuple(named), cells, causes, sums)

    def _require_columns(self, given: tuple[str, ...] | None) -> None:
        for name in (name for grouping in self.groups or () for name in grouping):
            if given is not None and name not in given:
                raise InputError(f"groups names {name!r}, which is no column of group")

    def _cells(
        self, named: dict[str, Any], people: Demography | None, count: int
    ) -> tuple[tuple[_Cell, ...], Array]:
        """The combinations that occur, and each case's place among them."""
        starts, cell = [-1.0], np.zeros(count, np.int64)
        if self.standard and people:
            starts += self.standard.cuts
            cell = np.searchsorted(self.standard.cuts, people.age, "right")
        cells = [_Cell((), start) for start in starts]
        for name in sorted(named):
            own, index = levels(named[name], f"group[{name!r}]", count)
            if "" in own:
                raise InputError(
                    f"group[{name!r}] is missing in row {index.argmin()}: give such cases a level, "
                    'such as "unknown"'
                )
            _require_few(len(own))
            cell = cell * len(own) + index
            occurs = np.bincount(cell) > 0
            pairs = (divmod(place, len(own)) for place in np.flatnonzero(occurs).tolist())
            cells = [_Cell((*cells[i].group, (name, own[j])), cells[i].age) for i, j in pairs]
            _require_few(len(cells))
            cell = (occurs.cumsum() - 1)[cell]
        return tuple(cells), cell


def _causes(cause: Any, events: Array) -> tuple[tuple[str, ...] | None, Array]:
    number = np.zeros(len(events), np.int64)
    if cause is None:
        return None, number
    deaths = one_each(np.asarray(cause), "cause", len(events))[events == 1]
    own, index = levels(deaths, "cause", len(deaths))
    names = sorted({name or "unknown" for name in own})
    if len(names) > _MOST_CAUSES:
        raise InputError(f"cause has over {_MOST_CAUSES} values: put the codes into a few groups")
    number[events == 1] = np.array([names.index(name or "unknown") for name in own])[index]
    return tuple(names), number


def _joined(first: _Part | None, second: _Part) -> _Part:
    parts = [first, second] if first else [second]
    forms: dict[str, set[Any]] = {
        "the columns of group": {tuple(sorted(part.variables)) for part in parts},
        "cause=": {part.causes is None for part in parts},
        "weights=": {part.sums.observed.shape[2] for part in parts},
    }
    for what, found in forms.items():
        if len(found) > 1:
            raise InputError(f"give {what} for all of a table's cases or for none")
    cells = sorted({cell for part in parts for cell in part.cells})
    causes = sorted({cause for part in parts for cause in part.causes or ()}, key=in_order)
    _require_few(len(cells))
    place, like = {cell: i for i, cell in enumerate(cells)}, second.sums
    observed = np.zeros((len(cells), FIRST_CAUSE + len(causes), *like.observed.shape[2:]))
    n_cases, net = np.zeros(len(cells)), np.zeros((len(cells), *like.net.shape[1:]))
    for part in parts:
        own = np.array([place[cell] for cell in part.cells], int)
        kinds = [*range(FIRST_CAUSE), *(FIRST_CAUSE + causes.index(c) for c in part.causes or ())]
        n_cases[own] += part.sums.n_cases
        observed[own[:, None], kinds] += part.sums.observed
        net[own] += part.sums.net
    years = np.sum([part.sums.follow_up for part in parts], axis=0)
    sums = replace(like, n_cases=n_cases, observed=observed, net=net, follow_up=years)
    named = None if second.causes is None else tuple(causes)
    return _Part(parts[0].variables, tuple(cells), named, sums)


def _require_few(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(
            f"group divides the cases into over {_MOST_CELLS:,} cells: use fewer columns, and cut "
            "a number into groups"
        )


def _in_order(group: Group) -> list[tuple[float, str]]:
    return [in_order(level) for _, level in group]
