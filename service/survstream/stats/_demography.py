"""A case's age, sex and date, as the numbers by which a life table is entered."""

from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.stats.compiled import Array
from survstream.stats.inputs import numbers

COLUMNS = ("age", "date", "population")  # of a case's row, in the order of `Demography`
OLDEST = 125
YEARS = (1800, 2200)
SEXES = {
    "male": ("male", "males", "m", "man", "men", "1"),  # the digits are ISO 5218's
    "female": ("female", "females", "f", "woman", "women", "2"),
}


def label(value: Any) -> str:
    """One spelling for 1, 1.0 and "1", and for "North" and "north "."""
    text = str(value).strip().casefold()
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdigit() else text


def sex_of(value: Any) -> str:
    for sex, spellings in SEXES.items():
        if label(value) in spellings:
            return sex
    raise InputError(f"sex holds {value!r}: give 'male' and 'female', or 1 and 2 in that order")


def coded(column: Any, name_of: Callable[[Any], str] = label) -> tuple[list[str], Array]:
    """A column's names in order, and each row's place among them."""
    values = np.atleast_1d(np.asarray(column)).tolist()
    named = {value: name_of(value) for value in dict.fromkeys(values)}
    names = sorted(set(named.values()))
    order = {name: place for place, name in enumerate(names)}
    places = {value: order[name] for value, name in named.items()}
    return names, np.fromiter(map(places.__getitem__, values), np.int64, len(values))


def mid_year(years: Array) -> Array:
    """A whole number of years was rounded down, so on average it is half a year short."""
    return np.where(years % 1 == 0, years + 0.5, years)


def ages_in_years(age: Any, exact: bool) -> Array:
    raw = np.atleast_1d(np.asarray(age))
    if raw.dtype.kind == "m":
        raw, exact = raw.astype("m8[s]") / np.timedelta64(1, "D") / 365.25, True
    years = numbers(raw, "age")
    if len(odd := np.flatnonzero(~((years >= 0) & (years <= OLDEST)))):
        raise InputError(
            f"age is {years[odd[0]]:g} in row {odd[0]}, which cannot be in years: "
            "divide days by 365.25, and leave out a case whose age is unknown"
        )
    return years if exact else mid_year(years)


def years_of_days(days: Array) -> Array:
    """From days since 1970.

    >>> years_of_days(np.array([0, 365 + 73])).tolist()
    [1970.0, 1971.2]
    """
    year = days.astype(np.int64).astype("M8[D]").astype("M8[Y]")
    first, following = ((year + step).astype("M8[D]").astype(np.int64) for step in (0, 1))
    years: Array = 1970 + year.astype(np.int64) + (days - first) / (following - first)
    return years


def calendar_years(dates: Any) -> Array:
    raw = np.atleast_1d(np.asarray(dates))
    if raw.dtype.kind in "OUT":
        distinct, index = coded(
            raw, lambda one: str(one)[:10] if isinstance(one, date) else str(one)
        )
        years = np.array([_year_of_text(text) for text in distinct])[index]
    elif raw.dtype.kind == "M":
        years = _middles(raw)
    else:
        years = mid_year(numbers(raw, "date"))
    if len(odd := np.flatnonzero(~((years >= YEARS[0]) & (years < YEARS[1])))):
        raise InputError(
            f"date is {raw[odd[0]]} in row {odd[0]}: give dates, or years such as 2002. A count "
            "of days will not do, since programs count from different days"
        )
    return years


def _middles(dates: Array) -> Array:
    """Of the year or the month where only that is known."""
    first, following = ((dates + step).astype("M8[D]").astype(np.int64) for step in (0, 1))
    is_partial = np.datetime_data(dates.dtype)[0] in "YM"
    days = np.where(np.isnat(dates), 0, first + is_partial * (following - first) // 2)
    return np.where(np.isnat(dates), np.nan, years_of_days(days))


def _year_of_text(text: str) -> float:
    try:
        return float(mid_year(np.array(float(text))))
    except ValueError:
        try:
            return float(_middles(np.array([text], "M8"))[0])
        except ValueError:
            return np.nan
