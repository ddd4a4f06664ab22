"""Dates as registries write them, some with only a month or a year, and durations."""

import re
from calendar import monthrange
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from survstream.records.epochs import names_epoch, read_epoch
from survstream.records.values import code, identifier, number
from survstream.stats.compiled import Array

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_YEARS = range(1800, 2200)  # keeps a sentinel such as 99999999 from passing for a date
_DATES = {date, datetime}
_YEAR_FIRST = re.compile(
    r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ]\d\d?:.*)?)?|(\d\d)(\d\d)?)?", re.ASCII
)
_NAMED_MONTH = ("%d %b %Y", "%d%b%Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
_THREE_PARTS = re.compile(
    r"(\d{4}|\d\d?)([-/. ]*)(\d\d?|[a-z]{3,})([-/. ]*)(\d{4}|\d\d?)( \d\d?(?::\d\d){1,2})?",
    re.ASCII | re.IGNORECASE,
)
_UNKNOWN_PART = (0, 99)
_UNKNOWN_MARK = re.compile(r"unk|uuu|xxx|\?\?\?|(?<!j)un|uk|nk|uu|xx|\?\?", re.IGNORECASE)
# Fixed, and not reckoned from today, so that a replay reads a record as it was first read.
_TWO_DIGIT_YEARS = range(1950, 2050)
_SERIAL_ZERO = date(1899, 12, 30).toordinal()
# 1970 to 2049. The day counts of SAS, Stata and R, which start elsewhere, are lower.
_SERIALS = (25_569, 54_789)
_SECONDS = r"(\d+(?:\.\d+)?)"
_DURATIONS = (
    re.compile(rf"(\d+(?:\.\d+)?) days?(?:,? (\d+):(\d\d):{_SECONDS})?", re.ASCII),
    re.compile(rf"p(?=.*\d)(?:(\d+)d)?(?:t(?:(\d+)h)?(?:(\d+)m)?(?:{_SECONDS}s)?)?", re.ASCII),
)


class Day(NamedTuple):
    """Day numbers: the middle (the 15th, or 1 July), first and last that the date allows."""

    assumed: int
    earliest: int
    latest: int


def read_date(value: object, formats: Sequence[str]) -> Day | None:
    """Try the declared formats, then ISO, YYYYMMDD and dates whose month is named in English.

    >>> date.fromordinal(read_date("201503", []).assumed)
    datetime.date(2015, 3, 15)
    """
    if isinstance(value, date):
        return _day(value.year, value.month, value.day)
    text = identifier(value) or ""
    if names_epoch(formats) and (count := number(text.lower())) is not None:
        return read_date(day, ()) if (day := read_epoch(count, formats)) else None
    parts = _parts(text, formats) or _known_parts(text, formats)
    return _day(*parts) if parts else None


def day_numbers(values: Sequence[Any]) -> Array:
    """As `read_date` gives them, of the values that are dates already. The others have NaN."""
    days = np.array([one.toordinal() if type(one) in _DATES else 0 for one in values], float)
    first, last = date(_YEARS[0], 1, 1).toordinal(), date(_YEARS[-1], 12, 31).toordinal()
    return np.where((days >= first) & (days <= last), days, np.nan)


def has_date_form(value: object, formats: Sequence[str]) -> bool:
    """Whether it is written as a date is, even if there is no such day."""
    return isinstance(value, date) or bool(_parts(identifier(value) or "", formats))


def fitting_formats(value: object) -> list[str]:
    """Each usual order of day, month and year in which the value is a real date.

    >>> fitting_formats("12/31/2019"), fitting_formats("01.02.98")
    (['%m/%d/%Y'], ['%d.%m.%y', '%m.%d.%y'])
    """
    text = identifier(value) or ""
    if text.isdigit() or not (match := _THREE_PARTS.fullmatch(text)):
        return []
    first, gap, middle, second_gap, last, clock = match.groups("")
    month = "%m" if middle.isdigit() else "%b" if len(middle) == 3 else "%B"
    year = "%Y" if 4 in (len(first), len(last)) else "%y"
    hour = ("", " %H:%M", " %H:%M:%S")[clock.count(":")]
    orders = [("%d", month, year), ("%m", "%d", year), (year, month, "%d")]
    patterns = [f"{a}{gap}{b}{second_gap}{c}{hour}" for a, b, c in orders]
    return [pattern for pattern in patterns if read_date(text, [pattern])]


def century_note(formats: Sequence[str]) -> str:
    """To end a message about a date, if its century was not written."""
    if not any("%y" in pattern for pattern in formats):
        return ""
    first, last = _TWO_DIGIT_YEARS[0], _TWO_DIGIT_YEARS[-1]
    return f"; two-digit years are read as {first} to {last}, so write the century of any other"


def read_serial(value: object) -> Day | None:
    """A date that a spreadsheet has left as its count of days.

    >>> date.fromordinal(read_serial("41880.5").assumed)
    datetime.date(2014, 8, 29)
    """
    serial = number(code(value))
    if serial is None or not _SERIALS[0] <= serial < _SERIALS[1]:
        return None
    return Day(*[_SERIAL_ZERO + int(serial)] * 3)


def days_in(duration: object) -> float | None:
    """Of a duration, or of its text as pandas, Python or ISO 8601 writes it.

    >>> days_in("3 days 12:00:00"), days_in("P3DT12H"), days_in("P3M")
    (3.5, 3.5, None)
    """
    if isinstance(duration, timedelta):
        return duration / timedelta(days=1)
    for form in _DURATIONS:
        if match := form.fullmatch(code(duration)):
            days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
            return days + (3600 * hours + 60 * minutes + seconds) / 86_400
    return None


def _parts(text: str, formats: Sequence[str]) -> tuple[int, int, int] | None:
    """The year, month and day, with 0 for a part that is not given."""
    match = _YEAR_FIRST.fullmatch(text)
    for pattern in formats if match else [*formats, *_NAMED_MONTH]:
        try:
            moment = datetime.strptime(text, pattern)
        except (ValueError, re.error):
            continue
        has_month, has_day = (re.search(part, pattern) for part in ("%[mbBj]", "%[dj]"))
        year = moment.year - 100 * ("%y" in pattern and moment.year not in _TWO_DIGIT_YEARS)
        return year, moment.month if has_month else 0, moment.day if has_day else 0
    # Under a declared format, bare digits that do not fit it are an error, not another order.
    if not match or (formats and len(text) > 4 and not match[2]):
        return None
    return int(match[1]), int(match[2] or match[4] or 0), int(match[3] or match[5] or 0)


def _known_parts(text: str, formats: Sequence[str]) -> tuple[int, int, int] | None:
    """Of a date such as UN-APR-2010. It is filled in two ways, and what differs is unknown."""

    def filled(short: str, long: str) -> tuple[int, int, int] | None:
        return _parts(_UNKNOWN_MARK.sub(lambda m: long if m[0][2:] else short, text), formats)

    for first, second in (("Jan", "Feb"), ("01", "02")) if _UNKNOWN_MARK.search(text) else ():
        if (one := filled("01", first)) and (other := filled("02", second)):
            year, month, day = (a if a == b else 0 for a, b in zip(one, other, strict=True))
            return year, month, day
    return None


def _day(year: int, month: int, day: int) -> Day | None:
    if year not in _YEARS:
        return None
    try:
        if month in _UNKNOWN_PART:
            parts = [(7, 1), (1, 1), (12, 31)]
        elif day in _UNKNOWN_PART:
            parts = [(month, 15), (month, 1), (month, monthrange(year, month)[1])]
        else:
            parts = [(month, day)] * 3
        return Day(*(date(year, *part).toordinal() for part in parts))
    except ValueError:
        return None
