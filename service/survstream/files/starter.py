"""A commented starting configuration, from a file's columns."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from survstream.errors import InputError
from survstream.files.decimals import detect_mark, plain_number
from survstream.files.formats import open_table
from survstream.files.intake import SENTINELS
from survstream.records.dates import read_date
from survstream.records.file_options import FileOptions
from survstream.records.mapping import flatten
from survstream.records.values import ALWAYS_MISSING, code, fold, identifier, number

_SAMPLED_ROWS = 100_000
_MOST_LEVELS = 12
_MOST_COVARIATES = 6
_UNKNOWN = re.compile(r"unknown|blank\(s\)|missing|not known|not stated|nan")
_WITH_UNIT = re.compile(r"(\d+)(\+?) ?([a-z]+)")
_ROLES = {  # patterns for a column's name, the likeliest first
    "id": [r"(\b|_)id(\b|_)", "identifier"],
    "time": [r"surv\w* ?(month|day|year|time)", "futime|follow|duration", "time", "months|days"],
    "event": ["vital", "status", "event", "death|dead|died", "censor"],
}


@dataclass(frozen=True)
class Column:
    name: str
    labels: list[str]  # the commonest first
    missing: list[str]
    numbers: list[float]  # of the labels that are numbers

    @property
    def is_numeric(self) -> bool:
        """A few stray texts are left for `fit` to name."""
        return bool(self.labels) and len(self.numbers) >= 0.9 * len(self.labels)

    @property
    def is_date(self) -> bool:
        return any(len(label) >= 8 for label in self.labels) and all(
            read_date(label, []) for label in self.labels
        )


def starting_configuration(path: Path, options: FileOptions) -> str:
    columns = _survey(path, options)
    case_id = _take(columns, "id", [c for c in columns if len(c.labels) > _MOST_LEVELS])
    event = _take(columns, "event", [c for c in columns if 0 < len(c.labels) <= _MOST_LEVELS])
    time = _take(columns, "time", [c for c in columns if c.is_numeric and not c.is_date])
    name = re.sub(r"\W+", "_", path.name.split(".")[0]) or "model"
    lines = [
        f"# A starting point, from at most the first {_SAMPLED_ROWS:,} rows. Check every line.",
        "[model]",
        f"name = {_quote(name)}",
        "tau_max = 0.5  # quantiles up to the median",
        f"id = {_quote(case_id.name)}"
        if case_id
        else '# id = "..."  # the case identifier, if any',
        *_time_lines(time, [column for column in columns if column.is_date]),
        "",
        *_event_lines(event),
        "",
        "[model.covariates]",
        "# Keep what was known when follow-up began. A category's first level is its reference.",
        *_covariate_lines([column for column in columns if not column.is_date]),
    ]
    if stated := options.model_dump(exclude_none=True):
        lines += ["", "[file]", *(f"{key} = {_quote(value)}" for key, value in stated.items())]
    return "\n".join(lines) + "\n"


def _survey(path: Path, options: FileOptions) -> list[Column]:
    with open_table(path, options) as table:
        seen = {name: Counter[str]() for name in table.columns if name}
        for _, row in islice(table.records, _SAMPLED_ROWS):
            fields = flatten(row) if isinstance(row, dict) else {}
            for name, counts in seen.items():
                counts[identifier(fields.get(name)) or ""] += 1
    if len(seen) < 2 or not any(seen.values()):
        raise InputError(f"{path} needs a header, rows under it, and a time and an event column")
    mark = options.decimal or detect_mark(set().union(*seen.values()), table.delimiter) or "."
    return [_describe(name, counts, mark) for name, counts in seen.items()]


def _describe(name: str, counts: Counter[str], mark: str) -> Column:
    spellings: dict[str, str] = {}
    for label, _ in counts.most_common():
        spellings.setdefault(code(label), label)
    labels = [label for spelling, label in spellings.items() if spelling not in ALWAYS_MISSING]
    values = {label: number(code(plain_number(label, mark, name))) for label in labels}
    usual = max((x for x in values.values() if x and x not in SENTINELS), default=0)
    missing = [
        label
        for label, x in values.items()
        if _UNKNOWN.fullmatch(fold(label)) or (x and x in SENTINELS and x > 1.5 * usual)
    ]
    kept = {label: x for label, x in values.items() if label not in missing}
    return Column(name, list(kept), sorted(missing), [x for x in kept.values() if x is not None])


def _take(columns: list[Column], role: str, candidates: list[Column]) -> Column | None:
    for pattern in _ROLES[role]:
        for column in candidates:
            if re.search(pattern, fold(column.name)):
                columns.remove(column)
                return column
    return None


def _time_lines(time: Column | None, dates: list[Column]) -> list[str]:
    if time is None and len(dates) >= 2:
        start, end = (_quote(column.name) for column in dates[:2])
        return [f'time = {{ start = {start}, end = {end}, unit = "days" }}']
    if time is None:
        return ['time = { field = "" }  # CONFIRM: name the column of follow-up times']
    options, note = [f"field = {_quote(time.name)}", *_missing_option(time)], []
    if all(x.is_integer() for x in time.numbers):
        options.append("resolution = 1")
        note = ["# Times are whole numbers, so ties and zeros are spread over one unit."]
    return [*note, f"time = {{ {', '.join(options)} }}"]


def _event_lines(event: Column | None) -> list[str]:
    found = f"The column holds {_quote(sorted(event.labels))}." if event else "Name the column too."
    options = [f"field = {_quote(event.name if event else '')}"]
    options += ['event = ["CONFIRM"]', 'censored = ["CONFIRM"]']
    return [
        "# CONFIRM which codes mean the event and which mean censored: registries differ, and the",
        f"# wrong way round gives wrong curves with no error. {found}",
        f"event = {{ {', '.join(options + (_missing_option(event) if event else []))} }}",
    ]


def _covariate_lines(columns: list[Column]) -> list[str]:
    lines, keys, active = [], {"intercept"}, 0
    for column in columns:
        key = "_".join(re.findall("[a-z0-9]+", fold(column.name))[:3]) or "x"
        while key in keys:
            key += "_"
        keys.add(key)
        kind = _kind_options(column)
        options = [f"field = {_quote(column.name)}", *(kind or []), *_missing_option(column)]
        line = f"{key} = {{ {', '.join(options)} }}"
        if kind is None:
            line = f"# {line}  # text with {len(column.labels)} values"
        elif (active := active + 1) > _MOST_COVARIATES:
            line = f"# {line}"
        lines.append(line)
    return lines


def _kind_options(column: Column) -> list[str] | None:
    """None for a column that makes no covariate as it stands."""
    if len(column.labels) < 2:
        return None
    if column.is_numeric:
        return []
    measures = [m for label in column.labels if (m := _WITH_UNIT.fullmatch(fold(label)))]
    if len(measures) == len(column.labels) and len({m[3].rstrip("s") for m in measures}) == 1:
        open_ended = ", ".join(f"{_quote(m[0])} = {int(m[1])}" for m in measures if m[2])
        unit = f"unit = {_quote(max(m[3] for m in measures))}"
        return [unit, f"labels = {{ {open_ended} }}"] if open_ended else [unit]
    return [f"levels = {_quote(column.labels)}"] if len(column.labels) <= _MOST_LEVELS else None


def _missing_option(column: Column) -> list[str]:
    return [f"missing = {_quote(column.missing)}"] if column.missing else []


def _quote(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
