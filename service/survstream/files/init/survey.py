"""What each column of a file holds, as far as its first rows show."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from survstream.errors import InputError
from survstream.files.conventions.decimals import Thousands, detect_mark, is_unclear, plain_number
from survstream.files.conventions.labels import is_missing, misleading_labels
from survstream.files.conventions.redcap import by_record, visit_columns
from survstream.files.conventions.unknowns import is_unknown
from survstream.files.formats import open_table
from survstream.files.tables import Coding, Table, as_text
from survstream.records.columnar import arrow, cells
from survstream.records.quality.placeholders import placeholders
from survstream.records.quality.sample import RECURRING
from survstream.records.reading.dates import read_date
from survstream.records.spec.file import FileOptions
from survstream.records.values import ALWAYS_MISSING, code, fold, identifier, number
from survstream.stats.compiled import Array

SAMPLED_ROWS = 100_000
MOST_LEVELS = 12
_MOST_CODES = 8
_FEWEST_STEPS = 6  # of a score in fives or tens, such as Karnofsky's
_YEAR_LAST = re.compile(r"\d\d?([./-])\d\d?\1(\d\d){1,2}([ T]\d\d?:.*)?")
_DATED = re.compile(r"(?!.*\b(age|days)\b).*(date|diagnos|dx|contact|seen|death|died|entry|exit)")
_SERIAL_DATES = (10_000, 80_000)


@dataclass(frozen=True, eq=False)
class ColumnSurvey:
    name: str
    labels: list[str]  # the commonest first
    missing: list[str]
    places: Array  # each row's among the labels, or -1
    numbers: Array  # each row's, or NaN
    is_coded: bool  # a factor, or a few whole numbers
    is_duration: bool

    @property
    def known(self) -> int:
        """The rows that have one of `labels`."""
        return int(np.count_nonzero(self.places >= 0))

    @property
    def rows(self) -> int:
        return len(self.places)

    @cached_property
    def distinct(self) -> Array:
        """Its numbers, increasing."""
        return np.unique(self.numbers[~np.isnan(self.numbers)])

    @cached_property
    def words(self) -> str:
        """The name as lower-case words, without the table that GDC writes before it."""
        bare = re.sub(r"^(cases|demographic|diagnoses|follow_ups)\.(\d\.)?", "", self.name)
        return " ".join(re.findall(r"[^\W_]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", bare))))

    @property
    def is_numeric(self) -> bool:
        """A few stray texts are left for `fit` to name."""
        return bool(self.labels) and len(self.distinct) >= 0.9 * len(self.labels)

    @cached_property
    def is_date(self) -> bool:
        if self.is_numeric and _DATED.match(self.words):
            low, high = _SERIAL_DATES
            if low < self.distinct[0] and self.distinct[-1] < high:
                return True
        some = self.labels[:200]
        dates = sum(bool(_YEAR_LAST.fullmatch(one) or read_date(one, [])) for one in some)
        return any(len(label) >= 8 for label in some) and dates >= 0.9 * len(some)


class Survey(NamedTuple):
    columns: list[ColumnSurvey]
    needs: dict[str, str]  # the keys of [file] without which `fit` might not read it so
    doubts: dict[str, str]  # by key, why the user should confirm it


def survey(path: Path, options: FileOptions) -> Survey:
    with open_table(path, options) as table:
        visits = visit_columns(table)
        found = _sample(by_record(table) if visits else table, visits)
    if not any(len(one.places) for one in found.values()):
        raise InputError(f"{path} needs a header, rows under it, and a time and an event column")
    codings = {
        name: Coding({}, coding.missing)
        if options.labelled == "codes" and misleading_labels(coding)
        else coding
        for name, coding in table.codings.items()
    }
    texts = {name: _as_texts(list(one.values), codings.get(name)) for name, one in found.items()}
    guessed = {guess.matter: guess.choice for guess in table.guesses}
    needs, doubts = {}, {}
    if any(map(misleading_labels, codings.values())):
        needs["labelled"] = "labels"
    if "sheet" in guessed:
        needs["sheet"], doubts["sheet"] = guessed["sheet"], "the longest of several"
    if not guessed.get("encoding", "utf").startswith("utf"):
        needs["encoding"] = guessed["encoding"]
        doubts["encoding"] = "if names or levels look wrong, run init again with --encoding"
    written = [texts[name] for name, one in found.items() if one.is_text]
    mark, example = (options.decimal, None) if options.decimal else _mark(written, table.delimiter)
    if example:
        doubts["decimal"] = f"the file does not show whether {example} is a whole number"
    if example or mark == ",":
        needs["decimal"] = mark
    columns = [_describe(name, one, texts[name], mark) for name, one in found.items()]
    return Survey(columns, needs, doubts)


class _Cells:
    """A column as its distinct values, and each row's place among them."""

    def __init__(self) -> None:
        self.values: dict[Any, int] = {None: 0}
        self.places = np.zeros(0, np.int32)
        self.is_text = self.is_factor = self.is_duration = False

    def add(self, chunk: pa.ChunkedArray) -> None:
        array = cells.whole(chunk)
        self.is_text |= cells.is_text(array)
        self.is_factor |= pa.types.is_dictionary(chunk.type)
        self.is_duration |= pa.types.is_duration(array.type)
        if pa.types.is_nested(array.type) or pa.types.is_null(array.type):
            array = pa.nulls(len(array), pa.string())
        found, places = arrow.distinct(array)
        known = [self.values.setdefault(value, len(self.values)) for value in found.to_pylist()]
        self.places = np.append(self.places, np.array([*known, 0], np.int32)[places])


def _sample(table: Table, omitted: list[str]) -> dict[str, _Cells]:
    found = {name: _Cells() for name in table.columns if name and name not in omitted}
    rows = 0
    for chunk in table.chunks(list(found)) if len(found) > 1 else ():
        part = chunk.table.slice(0, SAMPLED_ROWS - rows)
        for name, column in found.items():
            column.add(part[name])
        if (rows := rows + len(part)) == SAMPLED_ROWS:
            break
    return found


def _mark(columns: list[list[str]], delimiter: str | None) -> tuple[str, str | None]:
    """The likelier decimal mark, and a cell that leaves it in doubt, if there is one."""
    shown = detect_mark(chain(*columns), delimiter)
    for mark, other in (",.", ".,"):
        for column in columns if shown != mark else ():
            thousands, swap = Thousands(), str.maketrans(other + mark, ".,")
            thousands.observe(cell.translate(swap) for cell in column)
            if cell := thousands.example("." if shown else shown):
                return mark, cell.replace(".", other)
    for cell in chain(*columns) if not shown else ():
        if is_unclear(cell, shown):
            return "," if "," in cell else ".", cell
    return shown or ".", None


def _as_texts(values: list[Any], coding: Coding | None) -> list[str]:
    """A column whose values all have labels shows those. Any other shows only its unknowns'."""
    labels = coding.labels if coding else {}
    absent = {v for v in values if v is None or v != v or (coding and is_missing(coding, v))}
    is_labelled = bool(labels) and all(code(v) in labels for v in values if v not in absent)
    renumbered = misleading_labels(coding) if coding else {}
    texts = []
    for value in values:
        label = labels.get(code(value)) if labels else None
        if value in absent:
            text = ""
        elif label and (is_labelled or is_unknown(label) or code(value) in renumbered):
            text = label
        else:
            text = as_text(value / timedelta(1) if isinstance(value, timedelta) else value)
        texts.append(identifier(cells.scalar(text)) or "")
    return texts


def _describe(name: str, column: _Cells, texts: list[str], mark: str) -> ColumnSurvey:
    counts, codes = np.bincount(column.places, minlength=len(texts)), list(map(code, texts))
    spellings: dict[str, str] = {}  # by code, the commonest
    totals = Counter[str]()
    for at in np.argsort(-counts, kind="stable").tolist():
        if codes[at] not in ALWAYS_MISSING:
            spellings.setdefault(codes[at], texts[at])
            totals[codes[at]] += int(counts[at])
    values = {one: number(code(plain_number(text, mark, name))) for one, text in spellings.items()}
    numbers = np.array(list(map(values.get, codes)), float)[column.places]
    is_coded = column.is_factor or _are_few_codes(numbers)
    heaps = _missing_codes(numbers, is_coded)
    missing = {one for one, x in values.items() if x in heaps or (x is None and is_unknown(one))}
    ranked = sorted(spellings.keys() - missing, key=lambda one: (-totals[one], one))
    rank = {one: place for place, one in enumerate(ranked)}
    places = np.array([rank.get(one, -1) for one in codes], np.int32)[column.places]
    numbers[places < 0] = np.nan
    return ColumnSurvey(
        name,
        labels=[spellings[one] for one in ranked],
        missing=sorted(spellings[one] for one in missing),
        places=places,
        numbers=numbers,
        is_coded=is_coded or _are_few_codes(numbers),
        is_duration=column.is_duration,
    )


def _missing_codes(numbers: Array, is_coded: bool) -> set[float]:
    """Any other heap may be real, as a study's end is. `fit` warns of it, and keeps its cases."""
    heaps = {x: n for x, n in placeholders(numbers).items() if re.match("-|77|88|99", str(x))}
    if sum(heaps.values()) < RECURRING:
        return set()
    return {x for x in heaps if not (is_coded and 0 <= x < 999)}  # a stage of 9 is a level


def _are_few_codes(numbers: Array) -> bool:
    known = numbers[~np.isnan(numbers)]
    found = np.unique(known)
    is_scale = len(found) >= _FEWEST_STEPS and set(np.diff(found).tolist()) in ({5}, {10})
    is_few = 0 < len(found) <= min(_MOST_CODES, len(known) / 3)
    return is_few and not is_scale and not (found % 1).any()
