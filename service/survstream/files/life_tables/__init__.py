"""Life tables, from the files in which they are published."""

from collections import defaultdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.files.life_tables.layout import Figure, figures_in
from survstream.files.life_tables.sheets import read_sheets
from survstream.stats.life_table import LifeTable

_TIDY_FORM = """\
A life table of any layout can be given in the tidy form, with a row for each sex, year and age.
The rate is deaths for each person-year, and any further column, such as a region, divides it:
  sex,year,age,rate
  female,2020,0,0.0031
  female,2020,1,0.0002"""


def read_life_table(paths: list[str | PathLike[str]]) -> LifeTable:
    figures: list[Figure] = []
    for path in map(Path, paths):
        sheets = read_sheets(path)
        try:
            if not (found := [figure for sheet in sheets for figure in figures_in(sheet)]):
                raise InputError("no column of ages with death rates beside it was found")
        except InputError as error:
            raise InputError(f"{path}: {error}.\n{_TIDY_FORM}") from None
        figures += found
    try:
        return _assembled([figure for figure in figures if figure.sex != "both"])
    except InputError as error:
        raise InputError(f"{', '.join(map(str, paths))}: {error}.\n{_TIDY_FORM}") from None


def _assembled(figures: list[Figure]) -> LifeTable:
    if not figures:
        raise InputError("it has no rates for males and for females apart")
    years, by = _years_of({figure.period for figure in figures}), _dividing(figures)
    rows = [(one, year) for one in figures for year in years[one.period]]
    columns: dict[str, Any] = {name: [one.others[name] for one, _ in rows] for name in by}
    columns |= {"sex": [one.sex for one, _ in rows], "year": [year for _, year in rows]}
    columns |= {"age": [one.age for one, _ in rows], "rate": _hazards([one for one, _ in rows])}
    if (codes := set(columns["sex"])) == {"0", "1"}:
        columns["sex"] = _told_by_mortality(columns)
    table = LifeTable(columns)
    if codes == {"1", "2"} and _gap(table) < -1:
        raise InputError("its sex 1 outlives its sex 2, so 1 may not be male: name the sexes")
    table.takes_sex_codes = not any(figure.sex_code == "0" for figure in figures)
    return table


def _years_of(periods: set[tuple[int, int]]) -> dict[tuple[int, int], list[int]]:
    """Where periods overlap, a year goes to the one whose middle is nearest."""
    years = defaultdict(list)
    for year in {year for first, last in periods for year in range(first, last + 1)}:
        covering = [period for period in sorted(periods) if period[0] <= year <= period[1]]
        years[min(reversed(covering), key=lambda period: abs(sum(period) / 2 - year))].append(year)
    return years


def _dividing(figures: list[Figure]) -> list[str]:
    """The other columns that tell apart whole runs of ages, unlike a count or a row's number."""
    keys: list[Any] = [(figure.sex, figure.period, figure.age) for figure in figures]
    ages, by = len({figure.age for figure in figures}), list[str]()
    for name in figures[0].others:
        if (distinct := len(set(keys))) == len(keys):
            break
        values = [figure.others.get(name) for figure in figures]
        spans = set(zip(values, (figure.age for figure in figures), strict=True))
        finer = list(zip(keys, values, strict=True))
        is_whole = None not in values and 2 * len(spans) > ages * len(set(values))
        if is_whole and len(set(finer)) > distinct:
            keys, by = finer, [*by, name]
    return by


def _hazards(figures: list[Figure]) -> Any:
    """A chance of dying is over the whole of its age group, and one of surviving over a year."""
    values, measures = np.array([f.value for f in figures]), np.array([f.measure for f in figures])
    if np.any(values[measures != "rate"] > 1):
        raise InputError("it has a probability above 1: divide a figure that is per 1,000 or more")
    ages, place = np.unique([figure.age for figure in figures], return_inverse=True)
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2] if len(ages) > 1 else ages[0] + 1)[place]
    with np.errstate(all="ignore"):
        chances = [-np.log1p(-values) / widths, -np.log(values)]
    hazards = np.select([measures == "dying", measures == "surviving"], chances, values)
    return np.where(np.isinf(hazards), np.nan, hazards)  # all die in the last, open age group


def _told_by_mortality(columns: dict[str, Any]) -> Any:
    """0 and 1 follow no convention, but women outlive men."""
    is_one = np.array(columns["sex"]) == "1"
    gap = _gap(LifeTable(columns | {"sex": np.where(is_one, "female", "male")}))
    if abs(gap) < 1:
        raise InputError("its sexes are 0 and 1, and it does not show which is which: name them")
    return np.where(is_one == (gap > 0), "female", "male")


def _gap(table: LifeTable) -> float:
    """The years by which its women outlive its men."""
    left = table.life_expectancy(int(table.ages[0]))
    is_female = np.array([group[0] == "female" for group in table.groups])
    return float(left[is_female].mean() - left[~is_female].mean())
