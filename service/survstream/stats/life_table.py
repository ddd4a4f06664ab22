"""A population's yearly hazards of death, by sex, further columns, calendar year and age."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from survstream.errors import DataWarning, InputError
from survstream.stats._demography import COLUMNS, ages_in_years, calendar_years, coded, sex_of
from survstream.stats._population_hazard import Hazards, along_cohorts, cumulative_hazards
from survstream.stats.compiled import Array
from survstream.stats.inputs import named_columns, numbers, require_aligned

_TIDY = ("sex", "year", "age", "rate")
_SPARSE_AGE = 95  # from here on, a year's rows may end sooner than another's
_HUMAN = {0: (15, 100), 65: (3, 35)}  # years left at an age; famine and war reach the lower ends


class Demography(NamedTuple):
    """What a life table needs to know of each case, at time zero."""

    age: Array  # exact, in years
    date: Array  # in years: 2002.5 is the middle of 2002
    group: Array  # a place in LifeTable.groups, as a float

    @classmethod
    def of(cls, rows: Any) -> "Demography":
        """From the `Rows` of a model that has a life table."""
        return cls(*(np.ascontiguousarray(rows[name]) for name in COLUMNS))


class LifeTable:
    """A population's death rates. `LifeTable.read` makes one from a published file.

    A year holds until the next that is given, and so does an age in a table of age groups.

    Parameters
    ----------
    columns : frame or mapping
        With sex, year, age and rate, the yearly hazard. Any other column, such as a region,
        divides the table further.
    check : bool
        Whether to refuse a life expectancy that cannot be human.

    Examples
    --------
    >>> ages = np.arange(100)
    >>> rates = 0.00005 * np.exp(0.09 * ages)
    >>> table = LifeTable({"sex": ["f"] * 100, "year": [2000] * 100, "age": ages, "rate": rates})
    >>> round(table.rate(sex="female", year=2002, age=67), 4)
    0.0208
    """

    by: tuple[str, ...]  # the further columns
    groups: tuple[tuple[str, ...], ...]  # each a sex, and then a value of each further column
    years: Array  # those that were given
    ages: Array
    takes_sex_codes = True  # 1 and 2; not where its own file had 0 and 1, as the cases may too
    _rates: Array  # by group, given year and given age

    def __init__(self, columns: Any, *, check: bool = True) -> None:
        named = named_columns(columns) or {}
        if absent := [name for name in _TIDY if name not in named]:
            raise InputError(f"a life table needs the columns {_TIDY}, and has no {absent[0]!r}")
        self.by = tuple(sorted(set(named) - set(_TIDY)))
        self.groups, group = _groups(named["sex"], [named[name] for name in self.by])
        self.years, year = _whole(named["year"], "year", 1500, 2200)
        self.ages, age = _whole(named["age"], "age", 0, 130)
        self._require_even_ages()
        self._rates = self._arranged((group, year, age), numbers(named["rate"], "rate"))
        if check:
            self._require_human()

    @classmethod
    def read(cls, path: str | PathLike[str] | Iterable[str | PathLike[str]]) -> "LifeTable":
        """Read the tidy form, or one of the usual published layouts.

        Parameters
        ----------
        path : path or list of paths
            One file, or several, such as one for each sex.

        Returns
        -------
        LifeTable
            Print its `summary`, to check that the file was read as it was meant.
        """
        from survstream.files.life_tables import read_life_table

        return read_life_table([path] if isinstance(path, str | PathLike) else list(path))

    def rate(self, sex: Any, year: float, age: float, **by: Any) -> float:
        """Look up one rate. Outside the table's years, and past its ages, the nearest holds.

        Parameters
        ----------
        sex : str
            "male" or "female".
        year, age : float
            The calendar year, and the age in years.
        **by
            A value of each further column, such as ``region="North"``.

        Returns
        -------
        float
            The yearly hazard.
        """
        group = int(self._places([sex], {name: [value] for name, value in by.items()})[0])
        self._require_ages(np.array([age]))
        return float(self._rates[group, _holding(self.years, year), _holding(self.ages, age)])

    def demography(
        self, age: Any, sex: Any, date: Any, by: Any = None, *, exact_age: bool = False
    ) -> Demography:
        """Check the cases' columns, and place each case in the table.

        Parameters
        ----------
        age, sex, date : array-like
            At time zero: the age in years, the sex, and a date or a year. A whole year stands for
            its middle.
        by : frame or mapping, optional
            With the table's further columns.
        exact_age : bool
            Unless it is set, a whole age gains half a year.

        Returns
        -------
        Demography
            Each case's exact age, date and group.
        """
        parts = {"age": age, "sex": sex, "date": date}
        if absent := [name for name, part in parts.items() if part is None]:
            raise InputError(f"a life table needs each case's {' and '.join(absent)}")
        named = (named_columns(by) if by is not None else None) or {}
        further = {name: named[name] for name in self.by if name in named}
        require_aligned(parts | further)
        columns = ages_in_years(age, exact_age), calendar_years(date), self._places(sex, further)
        if len({len(column) for column in columns} - {1}) > 1:
            raise InputError("age, sex and date must have one value for each case")
        cases = Demography(*(np.array(one, float) for one in np.broadcast_arrays(*columns)))
        self._require_ages(cases.age)
        if len(cases.age) >= 20 and cases.age.max() <= 1:
            warnings.warn("no age is above 1: give age in years", DataWarning, stacklevel=3)
        return cases

    def cumulative_hazard(self, cases: Demography, years: Array) -> Array:
        """Add up the rates that each case meets as it grows older.

        Parameters
        ----------
        cases : Demography
            From `demography`.
        years : array
            How long each is followed from its time zero.

        Returns
        -------
        array
            The cumulative hazards. Expected survival is ``exp(-hazard)``.
        """
        columns = (np.array(one, float) for one in np.broadcast_arrays(*cases, years))
        return cumulative_hazards(self.hazards, *columns)

    def outside(self, cases: Demography, entry: Array | float, years: Array) -> Array:
        """Measure the follow-up for which the table has no rates of its own.

        Parameters
        ----------
        cases : Demography
            From `demography`.
        entry, years : array
            When each case's follow-up begins and ends, in years from its time zero.

        Returns
        -------
        array
            For each case, its years before the table's first, after its last, and past its ages.
        """
        before = np.minimum(years, self.years[0] - cases.date) - entry
        after = years - np.maximum(entry, self.years[-1] + 1 - cases.date)
        older = years - np.maximum(entry, self.ages[-1] + 1 - cases.age)
        return np.column_stack([before, after, older]).clip(0)

    def notes(self, outside: Array, total: float) -> list[str]:
        """Word the warnings on follow-up outside the table.

        Parameters
        ----------
        outside : array
            The sums of the three columns of `outside`.
        total : float
            The years of follow-up in all.

        Returns
        -------
        list of str
            A sentence for each of the three that is more than a trace of the follow-up.
        """
        places = [
            f"before {self.years[0]}, the life table's first year",
            f"after {self.years[-1]}, the life table's last year",
            f"past {self.ages[-1]}, the life table's last age",
        ]
        return [
            f"{years / total:.1%} of follow-up lies {place}, whose rates stand in for it"
            for place, years in zip(places, outside, strict=True)
            if total > 0 and years >= 0.0005 * total
        ]

    def life_expectancy(self, age: int = 0) -> Array:
        """Give the period life expectancy, which uses each calendar year's own rates.

        Parameters
        ----------
        age : int
            In years.

        Returns
        -------
        array
            The years left, with a row for each of `groups` and a column for each of `years`.
        """
        rates = np.maximum(self._by_single_age(self.ages[-1] + 1)[:, :, age:], 1e-12)
        alive = np.exp(rates - rates.cumsum(axis=2))
        lived = alive * -np.expm1(-rates) / rates
        lived[:, :, -1] = alive[:, :, -1] / rates[:, :, -1]
        total: Array = lived.sum(axis=2)
        return total

    def summary(self) -> str:
        """Read the table back, to be compared with what its publisher says.

        Returns
        -------
        str
            Life expectancy at birth and at 65, by group, in up to five of its years.
        """
        ages = self._telling_ages()
        years = np.unique(np.linspace(0, len(self.years) - 1, 5).round().astype(int))
        left = np.stack([self.life_expectancy(age)[:, years] for age in ages], axis=2)
        rows = [["", *(str(year) for year in self.years[years])]]
        for group, figures in zip(self.groups, left, strict=True):
            rows.append([self._name(group), *(" / ".join(f"{x:.1f}" for x in f) for f in figures)])
        first, width = max(len(row[0]) for row in rows), max(len(c) for c in rows[1][1:]) + 3
        lines = [row[0].ljust(first) + "".join(c.rjust(width) for c in row[1:]) for row in rows]
        at = " / at ".join(str(age or "birth") for age in ages)
        return "\n".join([f"Life table of {self._extent()}. Life expectancy at {at}:", *lines])

    @cached_property
    def hazards(self) -> Hazards:
        """The form that the kernels of `_population_hazard` take.

        :meta private:
        """
        every_year = _holding(self.years, np.arange(self.years[0], self.years[-1] + 1))
        return along_cohorts(self._by_single_age(131)[:, every_year], int(self.years[0]))

    @cached_property
    def fingerprint(self) -> str:
        """The same for the same figures, whatever the layout and the order of their file."""
        axes = json.dumps([self.by, self.groups, self.years.tolist(), self.ages.tolist()])
        # Single precision hides the last bits, in which two processors' logarithms may differ.
        return hashlib.sha256(axes.encode() + self._rates.astype("<f4").tobytes()).hexdigest()[:16]

    def columns(self) -> dict[str, Array]:
        """Give the tidy form, from which `LifeTable` makes the same table again.

        Returns
        -------
        dict
            An array for each of sex, the further columns, year, age and rate.
        """
        group, year, age = np.indices(self._rates.shape).reshape(3, -1)
        labels = dict(zip(("sex", *self.by), np.array(self.groups)[group].T, strict=True))
        return labels | {
            "year": self.years[year],
            "age": self.ages[age],
            "rate": self._rates.ravel(),
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LifeTable) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<LifeTable of {self._extent()}, by {', '.join(('sex', *self.by))}>"

    def _extent(self) -> str:
        return f"{self.years[0]} to {self.years[-1]}, ages {self.ages[0]} to {self.ages[-1]}"

    def _name(self, group: Sequence[str]) -> str:
        return ", ".join([group[0], *(f"{n} {v}" for n, v in zip(self.by, group[1:], strict=True))])

    def _by_single_age(self, count: int) -> Array:
        return self._rates[:, :, _holding(self.ages, np.arange(count))]

    def _telling_ages(self) -> list[int]:
        return [age for age in _HUMAN if self.ages[0] <= age <= self.ages[-1]]

    def _places(self, sex: Any, by: Mapping[str, Any]) -> Array:
        if set(by) != set(self.by):
            needed = " and ".join(("sex", *self.by))
            raise InputError(f"the life table varies by {needed}, so each case needs just these")
        if not self.takes_sex_codes and any(map(str.isdigit, coded(sex)[0])):
            raise InputError("1 is male in some files and female in others: name each case's sex")
        groups, index = _groups(sex, [by[name] for name in self.by])
        places = {group: place for place, group in enumerate(self.groups)}
        if absent := [group for group in groups if group not in places]:
            raise InputError(f"the life table has no rates for {self._name(absent[0])}")
        found: Array = np.array([places[group] for group in groups], float)[index]
        return found

    def _require_ages(self, ages: Array) -> None:
        if len(ages) and ages.min() < self.ages[0]:
            raise InputError(
                f"the life table has no age {int(ages.min())}: it begins at {self.ages[0]}"
            )

    def _require_even_ages(self) -> None:
        """Single years, or groups of one width, of which the first may be split at age 1."""
        abridged = self.ages[:3].tolist() == [0, 1, 5]
        ages = np.delete(self.ages, 1) if abridged else self.ages
        steps = np.diff(ages)
        if len(steps) and len(gaps := np.flatnonzero(steps > steps.min())):
            raise InputError(f"the life table has no age {ages[gaps[0]] + steps.min()}")

    def _arranged(self, cells: tuple[Array, Array, Array], given: Array) -> Array:
        rates = np.full((len(self.groups), len(self.years), len(self.ages)), np.nan)
        rates[cells] = given

        def refuse(where: Array, fault: str) -> None:
            if len(where):
                group, year, age = where[0]
                cell = f"{self._name(self.groups[group])}, {self.years[year]}, age {self.ages[age]}"
                raise InputError(f"the life table has {fault} for {cell}")

        differs = ~np.isclose(rates[cells], given, rtol=1e-9, atol=0, equal_nan=True)
        refuse(np.column_stack(cells)[differs], "two different rates")
        refuse(np.argwhere((rates < 0) | np.isinf(rates)), "a negative or infinite rate")
        for age in np.flatnonzero(self.ages[1:] > _SPARSE_AGE) + 1:
            unknown = ~(rates[:, :, age] > 0)  # so few live this long that a year may see no death
            rates[:, :, age][unknown] = rates[:, :, age - 1][unknown]
        refuse(np.argwhere(np.isnan(rates)), "no rate")
        return rates

    def _require_human(self) -> None:
        if 65 not in (ages := self._telling_ages()):
            raise InputError(f"the life table has no age 65: it is of {self._extent()}")
        for age in ages:
            left, (least, most) = self.life_expectancy(age), _HUMAN[age]
            if len(odd := np.argwhere((left < least) | (left > most))):
                group, year = odd[0]
                raise InputError(
                    f"the life table gives a life expectancy at {age or 'birth'} of "
                    f"{left[group, year]:,.1f} years for {self._name(self.groups[group])} in "
                    f"{self.years[year]}, which cannot be human. A rate is deaths for each "
                    "person-year: not for a day, nor per 1,000, nor a chance of surviving"
                )


def _groups(sex: Any, further: list[Any]) -> tuple[tuple[tuple[str, ...], ...], Array]:
    """The combinations that occur, in order, and each row's place among them."""
    parts = [coded(sex, sex_of), *(coded(column) for column in further)]
    try:
        flat = np.ravel_multi_index([index for _, index in parts], [len(v) or 1 for v, _ in parts])
    except ValueError:
        raise InputError("sex and the further columns must have one value for each row") from None
    every = list(product(*(values for values, _ in parts)))
    occurs = np.bincount(flat, minlength=len(every)) > 0
    return tuple(every[place] for place in np.flatnonzero(occurs)), (occurs.cumsum() - 1)[flat]


def _whole(column: Any, name: str, least: int, most: int) -> tuple[Array, Array]:
    values = numbers(column, name)
    if not len(values):
        raise InputError("the life table has no rows")
    if len(odd := values[~((values >= least) & (values <= most) & (values % 1 == 0))]):
        raise InputError(
            f"the life table has the {name} {odd[0]:g}: give whole years from {least} to {most}"
        )
    return np.unique(values.astype(np.int64), return_inverse=True)


def _holding(starts: Array, values: Any) -> Any:
    """The last that has begun, or else the first."""
    return np.maximum(np.searchsorted(starts, values, "right") - 1, 0)
