"""What each column of a file holds, as far as its first rows show."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from survstream.errors import InputError
from survstream.files.conventions.decimals import detect_mark, plain_number
from survstream.files.conventions.labels import is_missing, misleading_labels
from survstream.files.conventions.unknowns import is_unknown
from survstream.files.formats import open_table
from survstream.files.tables import Coding, as_text
from survstream.records.quality.monitor import SENTINELS
from survstream.records.reading.dates import read_date
from survstream.records.spec.file import FileOptions
from survstream.records.values import ALWAYS_MISSING, code, fold, identifier, number

SAMPLED_ROWS = 100_000
MOST_LEVELS = 12
_YEAR_LAST = re.compile(r"\d\d?([./-])\d\d?\1(\d\d){1,2}([ T]\d\d?:.*)?")
_EXCEL_TEXT = re.compile(r'^="(.*)"$')
_DATED = re.compile(r"(?!.*\b(age|days)\b).*(date|diagnos|contact|seen|death|died|entry|exit)")
_SERIAL_DATES = (10_000, 80_000)


@dataclass(frozen=True, eq=False)
class ColumnSurvey:
    name: str
    labels: list[str]  # the commonest first
    missing: list[str]
    numbers: list[float]  # of the labels that are numbers
    known: int  # the rows that have one of `labels`
    rows: int

    @cached_property
    def words(self) -> str:
        """The name as lower-case words, without the table that GDC writes before it."""
        bare = re.sub(r"^(cases|demographic|diagnoses|follow_ups)\.(\d\.)?", "", self.name)
        return " ".join(re.findall(r"[^\W_]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", bare))))

    @property
    def is_numeric(self) -> bool:
        """A few stray texts are left for `fit` to name."""
        return bool(self.labels) and len(self.numbers) >= 0.9 * len(self.labels)

    @cached_property
    def is_date(self) -> bool:
        if self.is_numeric and _DATED.match(self.words):
            low, high = _SERIAL_DATES
            if all(low < x < high for x in self.numbers):
                return True
        some = self.labels[:200]
        dates = sum(bool(_YEAR_LAST.fullmatch(one) or read_date(one, [])) for one in some)
        return any(len(label) >= 8 for label in some) and dates >= 0.9 * len(some)


class Survey(NamedTuple):
    columns: list[ColumnSurvey]
    has_numbers_as_labels: bool


def survey(path: Path, options: FileOptions) -> Survey:
    with open_table(path, options) as table:
        seen = {name: Counter[Any]() for name in table.columns if name}
        rows = 0
        for chunk in table.chunks(list(seen)) if len(seen) > 1 else ():
            part = chunk.table.slice(0, SAMPLED_ROWS - rows)
            for name, counts in seen.items():
                counts.update(_counts(part[name]))
            if (rows := rows + len(part)) == SAMPLED_ROWS:
                break
    if not rows:
        raise InputError(f"{path} needs a header, rows under it, and a time and an event column")
    codings = {
        name: Coding({}, coding.missing)
        if options.labelled == "codes" and misleading_labels(coding)
        else coding
        for name, coding in table.codings.items()
    }
    texts = {name: _as_texts(counts, codings.get(name)) for name, counts in seen.items()}
    mark = options.decimal or detect_mark(set().union(*texts.values()), table.delimiter) or "."
    columns = [_describe(name, counts, mark) for name, counts in texts.items()]
    return Survey(columns, any(map(misleading_labels, codings.values())))


def _counts(cells: pa.ChunkedArray) -> dict[Any, int]:
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type):
        return {None: len(cells)}
    values, counts = pc.value_counts(cells).flatten()
    return dict(zip(values.to_pylist(), counts.to_pylist(), strict=True))


def _as_texts(counts: Counter[Any], coding: Coding | None) -> Counter[str]:
    """A column whose values all have labels shows those. Any other shows only its unknowns'."""
    labels = coding.labels if coding else {}
    absent = {v for v in counts if v is None or (coding and is_missing(coding, v))}
    is_labelled = bool(labels) and all(code(v) in labels for v in counts if v not in absent)
    renumbered = misleading_labels(coding) if coding else {}
    texts = Counter[str]()
    for value, count in counts.items():
        label = labels.get(code(value)) if labels else None
        if value in absent or value != value:
            text = ""
        elif label and (is_labelled or is_unknown(label) or code(value) in renumbered):
            text = label
        else:
            text = as_text(value / timedelta(1) if isinstance(value, timedelta) else value)
        texts[identifier(_EXCEL_TEXT.sub(r"\1", text)) or ""] += count
    return texts


def _describe(name: str, counts: Counter[str], mark: str) -> ColumnSurvey:
    spellings: dict[str, str] = {}
    totals = Counter[str]()
    for label, count in counts.most_common():
        totals[spellings.setdefault(code(label), label)] += count
    ranked = sorted(totals, key=lambda label: (-totals[label], code(label)))
    labels = [label for label in ranked if code(label) not in ALWAYS_MISSING]
    values = {label: number(code(plain_number(label, mark, name))) for label in labels}
    usual = max((x for x in values.values() if x and x not in SENTINELS), default=0)
    missing = [
        label
        for label, x in values.items()
        if (is_unknown(label) if x is None else x in SENTINELS and x > 1.5 * usual)
    ]
    kept = {label: x for label, x in values.items() if label not in missing}
    numbers = [x for x in kept.values() if x is not None]
    rows = counts.total()
    known = rows - sum(totals[label] for label in ["", *missing])
    return ColumnSurvey(name, list(kept), sorted(missing), numbers, known, rows)
