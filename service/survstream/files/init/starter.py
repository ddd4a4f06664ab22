"""A commented starting configuration, from a file's columns."""

import json
import re
import unicodedata
from itertools import pairwise
from pathlib import Path

from survstream.files.init.roles import Roles, guess_roles, is_an_id, tells_the_outcome
from survstream.files.init.survey import MOST_LEVELS, SAMPLED_ROWS, ColumnSurvey, survey
from survstream.records.spec.file import FileOptions
from survstream.records.values import fold

_MOST_COVARIATES = 6
_WITH_UNIT = re.compile(r"(\d+)(\+?) ?([a-z]+)")
_REPEATS = r"birth|^trt\w|^agegr|^(race|sex)n$|^(act)?arm"  # these say again what another does
_USUAL_COVARIATES = [r"\bage\b", r"\b(sex|gender)\b", r"\b(arm|trt(\d*p)?)\b", "stage", "grade"]


def starting_configuration(path: Path, options: FileOptions) -> str:
    columns, has_numbers_as_labels = survey(path, options)
    roles = guess_roles(columns)
    taken = {*roles.ids, *roles.times, roles.event, roles.start, roles.endpoint}
    name = re.sub(r"\W+", "_", path.name.split(".")[0]) or "model"
    lines = [
        f"# A starting point, from at most the first {SAMPLED_ROWS:,} rows. Check every line.",
        "[release]  # withholds groups of under 30 cases or 16 events; delete it to see them all",
        "",
        "[model]",
        f"name = {_quote(name)}",
        "tau_max = 0.5  # quantiles up to the median",
        *_case_lines(roles),
        *_time_lines(roles),
        "",
        *_event_lines(roles),
        "",
        "[model.covariates]",
        "# Keep what was known when follow-up began. A category's first level is its reference.",
        *_covariate_lines([c for c in columns if c not in taken and not c.is_date], roles),
    ]
    stated = options.model_dump(exclude_none=True)
    if has_numbers_as_labels:
        stated.setdefault("labelled", "labels")
    if stated:
        lines += ["", "[file]", *(f"{key} = {_quote(value)}" for key, value in stated.items())]
    return "\n".join(lines) + "\n"


def _case_lines(roles: Roles) -> list[str]:
    ids, endpoint = roles.ids, roles.endpoint
    lines = [f"id = {_names(ids)}" if ids else '# id = "..."  # the case identifier, if any']
    kinds = endpoint.labels if endpoint else []
    if endpoint and len(kinds) > 1:
        chosen = next((one for one in kinds if fold(one) in ("os", "true")), kinds[0])
        lines.append(
            f"where = {{ {_quote(endpoint.name)} = {_quote([chosen])} }}"
            f"  # CONFIRM one of {_quote(sorted(kinds)[:MOST_LEVELS])}"
        )
    if len(ids) == 1 and len(ids[0].labels) < ids[0].known:
        if roles.family and roles.family.repeats_cases:
            lines.append("track_cases = true  # CONFIRM: of a repeated id, the last row counts")
        elif len(kinds) < 2:
            lines.append("# track_cases = true  # ids repeat: this counts the last row of each")
    return lines


def _time_lines(roles: Roles) -> list[str]:
    times, notes = roles.times, []
    if not times:
        return ['time = { field = "" }  # CONFIRM: name the column of follow-up times']
    if len(times) > 1:
        notes.append("# Of several columns, the first that is not missing counts.")
    if roles.start:
        options = [f"start = {_quote(roles.start.name)}", f"end = {_names(times)}", 'unit = "days"']
        options += _missing_option(roles.start, *times)
    else:
        options = [f"field = {_names(times)}", *_missing_option(*times)]
        numbers = sorted({x for column in times for x in column.numbers})
        if all(x.is_integer() for x in numbers):
            options.append("resolution = 1")
            notes.append("# Times are whole numbers, so ties and zeros are spread over one unit.")
        elif 0 in numbers:
            options.append(f"resolution = {min(b - a for a, b in pairwise(numbers)):.3g}")
            notes.append("# Some times are 0, so times are spread over the smallest step.")
    return [*notes, f"time = {{ {', '.join(options)} }}  # CONFIRM: guessed from the names"]


def _event_lines(roles: Roles) -> list[str]:
    event, family = roles.event, roles.family
    found = f"The column holds {_quote(sorted(event.labels))}." if event else "Name the column too."
    options = [f"field = {_quote(event.name if event else '')}"]
    options += ['event = ["CONFIRM"]', 'censored = ["CONFIRM"]']
    return [
        "# CONFIRM the column, and which codes mean the event and which censored: registries",
        f"# differ, and the wrong way round gives wrong curves with no error. {found}",
        *([f"# In {family.name} files, {family.coding}."] if family and event else []),
        f"event = {{ {', '.join(options + (_missing_option(event) if event else []))} }}",
    ]


def _covariate_lines(columns: list[ColumnSurvey], roles: Roles) -> list[str]:
    are_codes = bool(roles.family and roles.family.has_coded_categories)
    kinds = {column: _kind_options(column, are_codes) for column in columns}
    doubts = {column: _doubt(column, kinds[column]) for column in columns}
    active = _likeliest([column for column in columns if not doubts[column]])
    lines, keys = [], {"intercept"}
    for column in columns:
        plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(column.name)))
        key = "_".join(re.findall("[a-z0-9]+", plain)[:3]) or "x"
        while key in keys:
            key += "_"
        keys.add(key)
        options = [f"field = {_quote(column.name)}", *(kinds[column] or [])]
        line = f"{key} = {{ {', '.join(options + _missing_option(column))} }}"
        if doubts[column]:
            line += f"  # {doubts[column]}"
        lines.append(line if column in active else f"# {line}")
    return lines


def _doubt(column: ColumnSurvey, kind: list[str] | None) -> str | None:
    if len(column.labels) < 2:
        return "it does not vary"
    if kind is None:
        return f"text with {len(column.labels)} values"
    if tells_the_outcome(column):
        return "it may tell the outcome"
    if is_an_id(column):
        return "an identifier"
    if column.known < column.rows / 2:
        return f"missing in {1 - column.known / column.rows:.0%} of the rows"
    return None


def _likeliest(columns: list[ColumnSurvey]) -> list[ColumnSurvey]:
    """One of each usual kind, since a second would repeat it, and then the file's first."""
    usual, others = [], columns
    for pattern in _USUAL_COVARIATES:
        usual += [c for c in others if re.search(pattern, c.words)][:1]
        others = [c for c in others if not re.search(pattern, c.words)]
    fresh = usual + [c for c in others if not re.search(_REPEATS, c.words)]
    return (fresh or others)[:_MOST_COVARIATES]


def _kind_options(column: ColumnSurvey, are_codes: bool) -> list[str] | None:
    """None for a column that makes no covariate as it stands."""
    if len(column.labels) < 2:
        return None
    if column.is_numeric and not (are_codes and len(column.labels) <= MOST_LEVELS):
        return []
    measures = [m for label in column.labels if (m := _WITH_UNIT.fullmatch(fold(label)))]
    if len(measures) == len(column.labels) and len({m[3].rstrip("s") for m in measures}) == 1:
        open_ended = ", ".join(f"{_quote(m[0])} = {int(m[1])}" for m in measures if m[2])
        unit = f"unit = {_quote(max(m[3] for m in measures))}"
        return [unit, f"labels = {{ {open_ended} }}"] if open_ended else [unit]
    return [f"levels = {_quote(column.labels)}"] if len(column.labels) <= MOST_LEVELS else None


def _missing_option(*columns: ColumnSurvey) -> list[str]:
    missing = sorted({label for column in columns for label in column.missing})
    return [f"missing = {_quote(missing)}"] if missing else []


def _names(columns: list[ColumnSurvey]) -> str:
    return _quote([column.name for column in columns] if len(columns) > 1 else columns[0].name)


def _quote(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
