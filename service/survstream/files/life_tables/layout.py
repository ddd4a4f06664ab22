"""Finds what each figure of a sheet is for, by its row, its heading or the titles above it."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from survstream.errors import InputError
from survstream.records.values import code, loose_name, number

Sheet = Sequence[Sequence[Any]]
_T = TypeVar("_T")
_KEYS = {
    "age": ("age", "x", "agegroup", "agex", "ageyears", "agegrp"),
    "year": ("year", "years", "period", "calendaryear"),
    "sex": ("sex", "gender"),
    "measure": ("indicator", "measure"),
}
_MEASURES = {  # in order of preference
    "rate": ("rate", "mx", "nmx", "haz", "hazard", "deathrate", "mortalityrate"),
    "dying": ("qx", "nqx"),
    "surviving": ("prob", "px"),
}
_SEXES = {
    "male": r"\b(males?|men)\b",
    "female": r"\b(females?|women)\b",
    "both": r"\b(both|total|persons|all)\b",
}
_AGE = re.compile(
    r"(?:ages? |\u2265 ?|>= ?)?(\d+(?:\.\d+)?) ?(?:[-\u2013\u2014] ?\d+|to \d+|\+)? ?"
    r"(?:years?(?: old)?)? ?(?:\+|(?:and|or|&) (?:over|older|above|more))?",
    re.ASCII,
)
_PERIOD = r"([12]\d{3}) ?(?:[-\u2013]|to) ?([12]\d{3})"


class Labelled(NamedTuple):
    """A cell of a Stata, SAS or SPSS file. Its label tells a sex, and its code anything else."""

    code: str
    label: str

    def __str__(self) -> str:
        return self.code


class Figure(NamedTuple):
    sex: str  # "male", "female", "both", or a code
    sex_code: str
    period: tuple[int, int]  # its first and last year
    age: float
    measure: str  # a key of _MEASURES
    value: float
    others: dict[str, str]  # the rest of its row


def header_row(sheet: Sheet) -> int | None:
    """The first row that names the age, and beside it a measure or a sex."""
    for place, row in enumerate(sheet[:200]):
        if "age" in map(_key, row) and any(_measure(cell) or _sex(cell) for cell in row):
            return place
    return None


def figures_in(sheet: Sheet) -> list[Figure]:
    """Of the best measure that it has. A sheet of notes has none."""
    if (start := header_row(sheet)) is None:
        return []
    names = list(sheet[start])
    if any(map(_measure, below := sheet[start + 1] if sheet[start + 1 :] else [])) and (
        "measure" not in map(_key, names)
    ):  # a header of two rows
        above = [*names, *[""] * len(below)]
        names, start = [a if _key(a) else b for a, b in zip(above, below, strict=False)], start + 1
    titles, body = sheet[:start], [row for row in sheet[start + 1 :] if len(row) > 1]
    if body and len(body[0]) == len(names) + 1 and code(body[0][-1]):
        names.insert(0, "")  # R's write.table gives its row names no heading
    if re.search(r"\bcohort\b", _text(titles)):
        raise InputError("it is by year of birth, and a table by calendar year is needed")
    columns = {place: _measure(name) for place, name in enumerate(names)}
    if "nx" in map(_name, names):  # beside N(x), M(x) is an actuary's sum and no rate
        columns = {place: one for place, one in columns.items() if _name(names[place]) != "mx"}
    if best := next((one for one in _MEASURES if one in columns.values()), None):
        places = [place for place, measure in columns.items() if measure == best]
    else:
        places = [place for place, name in enumerate(names) if _sex(name)]
        best = "rate" if re.search("(death|mortality) rates", _text(titles)) else None
    figures = [one for place in places for one in _column(titles, names, body, place, best)]
    best = next((one for one in _MEASURES if any(f.measure == one for f in figures)), None)
    return [figure for figure in figures if figure.measure == best]


def _column(
    titles: Sheet, names: list[Any], body: Sheet, place: int, measure: str | None
) -> Iterator[Figure]:
    # Of tables that lie side by side, the nearest key on the left is this one's.
    order = [*range(len(names) - 1, place, -1), *range(place)]
    keys = {key: j for j in order if (key := _key(names[j]))}
    others = {str(n).strip(): j for j, n in enumerate(names) if not (_key(n) or _measure(n))}
    others = {name: j for name, j in others.items() if name and not _sex(name)}
    sex = _sex(names[place]) or _above(titles, place, _sex_in) or _sex_in(_text(titles))
    period = _above(titles, place, _period) or _period_in(_text(titles))
    for key, stated in (("sex", sex), ("year", period), ("measure", measure)):
        if key not in keys and not stated:
            raise InputError(f"nothing tells the {key} of its column {str(names[place])!r}")
    for cells in body:
        row = [*cells, *[""] * (len(names) - len(cells))]
        age, value = _age(row[keys["age"]]), _number(row[place])
        of_row = _measure(row[keys["measure"]]) if "measure" in keys else measure
        if value is None or not of_row:
            continue  # a note, or a gap, which the table then names
        if age is None:
            if re.search(r"\d", text := code(row[keys["age"]])):  # the oldest would not be missed
                raise InputError(f"{text!r} is no age, nor a group such as 5-9 or 85+")
            continue
        stated = row[keys["sex"]] if "sex" in keys else sex
        sex = _sex(stated.label if isinstance(stated, Labelled) else stated) or code(stated)
        period = _period(row[keys["year"]]) if "year" in keys else period
        if not period and sex == "both":
            continue  # a row of totals
        if not period:
            raise InputError(f"{row[keys['year']]!r} is no year, nor a period such as 2000-2002")
        rest = {name: code(row[j]) for name, j in others.items()}
        yield Figure(sex, code(stated), period, age, of_row, value, rest)


def _above(titles: Sheet, place: int, read: Callable[[Any], _T | None]) -> _T | None:
    """A title stands over the columns to its right, as far as the next title."""
    for row in reversed(titles):
        if (cells := [one for one in row[: place + 1] if code(one)]) and (found := read(cells[-1])):
            return found
    return None


def _text(titles: Sheet) -> str:
    return " ".join(code(cell) for row in titles for cell in row)


def _name(cell: Any) -> str:
    return loose_name(str(cell))


def _key(cell: Any) -> str | None:
    return next((key for key, names in _KEYS.items() if _name(cell) in names), None)


@lru_cache(1024)
def _measure(cell: Any) -> str | None:
    """Its symbol may be followed by an explanation."""
    symbol = _name(re.split(r" [-\u2013\u2014] ", str(cell))[0])
    return next((measure for measure, names in _MEASURES.items() if symbol in names), None)


@lru_cache(1024)
def _sex(cell: Any) -> str | None:
    text = code(cell).removesuffix(" sexes")
    return next((sex for sex, words in _SEXES.items() if re.fullmatch(words, text)), None)


def _sex_in(title: Any) -> str | None:
    found = [sex for sex in ("male", "female") if re.search(_SEXES[sex], code(title))]
    is_joint = re.search(r"both sexes|(^|, )(total|persons)\b", code(title))
    return found[0] if len(found) == 1 else "both" if is_joint and not found else None


@lru_cache(1024)
def _period(cell: Any) -> tuple[int, int] | None:
    text = cell.isoformat() if isinstance(cell, date) else code(cell)
    if year := re.fullmatch(r"([12]\d{3})(-01-01([t ]00:00:00)?)?", text, re.IGNORECASE):
        return int(year[1]), int(year[1])
    return _period_in(text) if re.fullmatch(_PERIOD, text) else None


def _period_in(title: str) -> tuple[int, int] | None:
    """A single year in a title may be that of the report, so it is not taken."""
    found = {(int(first), int(last)) for first, last in re.findall(_PERIOD, title)}
    return found.pop() if len(found) == 1 and min(found)[0] <= min(found)[1] else None


@lru_cache(1024)
def _age(cell: Any) -> float | None:
    if re.match(r"(< ?|under |less than )1\b", text := code(cell)):
        return 0.0
    return float(found[1]) if (found := _AGE.fullmatch(text)) else None


def _number(cell: Any) -> float | None:
    """No rate has a thousands separator, so a comma is a decimal mark."""
    return number(code(cell).replace(",", "."))
