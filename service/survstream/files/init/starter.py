"""A commented starting configuration, from a file's columns."""

import json
import math
import re
import unicodedata
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from survstream.files.init.roles import Roles, guess_roles, is_an_id, tells_the_outcome
from survstream.files.init.survey import MOST_LEVELS, SAMPLED_ROWS, ColumnSurvey, survey
from survstream.records.spec.file import FileOptions
from survstream.records.spec.release import ReleaseRules
from survstream.records.values import fold, number
from survstream.stats.limits import MAX_TERMS

_MOST_COVARIATES = 6
_WITH_UNIT = re.compile(r"(\d+)(\+?) ?([a-z]+)")
_SHORT_YEAR = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d\d)")
_REPEATS = r"birth|^trt\w|^agegr|^(race|sex)n$|^(act)?arm"  # these say again what another does
_USUAL_COVARIATES = [r"\bage\b", r"\b(sex|gender)\b", r"\b(arm|trt(\d*p)?)\b", "stage", "grade"]


def starting_configuration(path: Path, options: FileOptions) -> str:
    columns, needs, doubts = survey(path, options)
    roles = guess_roles(columns)
    taken = {*roles.ids, *roles.times, roles.event, roles.start, roles.endpoint, roles.entry}
    name = re.sub(r"\W+", "_", path.name.split(".")[0]) or "model"
    lines = [
        f"# A starting point, from at most the first {SAMPLED_ROWS:,} rows. Check every line.",
        _release_line(roles),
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
    if stated := needs | options.model_dump(exclude_none=True):
        lines += ["", "[file]"]
    for key, value in stated.items():
        note = f"  # CONFIRM: {doubts[key]}" if key in doubts else ""
        # A stated encoding is strict, and `fit` finds this one by itself.
        lines.append("# " * (key == "encoding" and key in needs) + f"{key} = {_quote(value)}{note}")
    return "\n".join(lines) + "\n"


def _release_line(roles: Roles) -> str:
    rules = ReleaseRules()
    rule = f"withholds groups of under {rules.min_cases} cases or {rules.min_events} events"
    if event := roles.event:
        places = event.places
        if endpoint := roles.endpoint:
            places = places[endpoint.places == endpoint.labels.index(_chosen(endpoint))]
        # The lowest code, such as 0 or Alive, is usually the censored one.
        events = (places >= 0) & (places != event.labels.index(min(event.labels)))
        has_few_events = len(event.labels) > 1 and events.sum() < rules.min_events
        if len(places) < rules.min_cases or has_few_events:
            return f"# [release]  # CONFIRM: it {rule}, so perhaps this whole file"
    return f"[release]  # {rule}; delete it to see them all"


def _chosen(endpoint: ColumnSurvey) -> str:
    return next((x for x in endpoint.labels if fold(x) in ("os", "true")), endpoint.labels[0])


def _case_lines(roles: Roles) -> list[str]:
    ids, endpoint = roles.ids, roles.endpoint
    kinds = endpoint.labels if endpoint else []
    repeats = len(ids) == 1 and len(ids[0].labels) < ids[0].known
    tracks = repeats and roles.family and roles.family.repeats_cases
    if endpoint and len(kinds) > 1 and tracks:
        ids = [*ids, endpoint]  # else a later row of another kind would remove the case
    lines = [f"id = {_names(ids)}" if ids else '# id = "..."  # the case identifier, if any']
    if endpoint and len(kinds) > 1:
        lines.append(
            f"where = {{ {_quote(endpoint.name)} = {_quote([_chosen(endpoint)])} }}"
            f"  # CONFIRM one of {_quote(sorted(kinds)[:MOST_LEVELS])}"
        )
    if tracks:
        lines.append("track_cases = true  # CONFIRM: of a repeated id, the last row counts")
    elif repeats and len(kinds) < 2 and not roles.entry:
        lines.append("# track_cases = true  # ids repeat: this counts the last row of each")
    return lines


def _time_lines(roles: Roles) -> list[str]:
    times, notes = roles.times, []
    if not times:
        return [
            *_candidate_lines("time", roles.may_be_time),
            "# For whole numbers add resolution = 1. For two dates write start and end, not field.",
            'time = { field = "" }  # CONFIRM: name the column of follow-up times',
        ]
    if len(times) > 1:
        notes.append("# Of several columns, the first that is not missing counts.")
    if roles.start:
        options = [f"start = {_quote(roles.start.name)}", f"end = {_names(times)}", 'unit = "days"']
        options += _missing_option(roles.start, *times)
        if formats := _short_year_formats([roles.start, *times]):
            options.append(f"format = {_quote(formats)}")
            notes.append("# Years have two digits: check which part is the day, and the century.")
    else:
        options = [f"field = {_names(times)}", *_missing_option(*times)]
        options += ['unit = "days"'] * any(column.is_duration for column in times)
        numbers = sorted({x for column in times for x in column.distinct.tolist()})
        if all(x.is_integer() for x in numbers):
            options.append("resolution = 1")
            notes.append("# Times are whole numbers, so ties and zeros are spread over one unit.")
        elif 0 in numbers:
            options.append(f"resolution = {min(b - a for a, b in pairwise(numbers)):.3g}")
            notes.append("# Some times are 0, so times are spread over the smallest step.")
    lines = [*notes, f"time = {{ {', '.join(options)} }}  # CONFIRM: guessed from the names"]
    if roles.entry:
        lines.append(
            f"entry = {_quote(roles.entry.name)}  # CONFIRM: a row is at risk from then on"
        )
    return lines


def _short_year_formats(columns: list[ColumnSurvey]) -> list[str]:
    """`fit` reads no such dates unless told. None is given if day and month could be swapped."""
    dates = [m for c in columns for label in c.labels if (m := _SHORT_YEAR.fullmatch(label))]
    if not dates:
        return []
    # 99/99/99 must not settle the order.
    first, middle, last = np.quantile([[*map(int, d.group(1, 3, 4))] for d in dates], 0.9, axis=0)
    varies_more_at_the_end = len({d[4] for d in dates}) > len({d[1] for d in dates})
    if middle > 12:
        parts = "%m %d %y"
    elif first > 31 or (last <= 31 and first > 12 and varies_more_at_the_end):
        parts = "%y %m %d"
    elif first > 12:
        parts = "%d %m %y"
    else:
        return []
    return sorted({parts.replace(" ", date[2]) for date in dates})


def _candidate_lines(role: str, columns: list[ColumnSurvey]) -> list[str]:
    lines = [f"# No name tells the {role}. By their values, it may be one of these:"] * bool(
        columns
    )
    for column in columns:
        if column.is_date:
            holds = f"dates such as {_quote(column.labels[0])}"
        elif len(column.labels) > MOST_LEVELS:
            holds = f"{column.distinct[0]:g} to {column.distinct[-1]:g}"
        else:
            holds = _quote(sorted(column.labels))
        lines.append(f"#   {_quote(column.name)}: {holds}")
    return lines


def _event_lines(roles: Roles) -> list[str]:
    event, family = roles.event, roles.family
    found = f"The column holds {_quote(sorted(event.labels))}." if event else "Name the column too."
    has_blanks = event and not event.missing and event.known < event.rows
    options = [f"field = {_quote(event.name if event else '')}"]
    options += ['event = ["CONFIRM"]', 'censored = ["CONFIRM"]']
    return [
        "# CONFIRM the column, and which codes mean the event and which censored: registries",
        f"# differ, and the wrong way round gives wrong curves with no error. {found}",
        *(
            ['# Some are blank. If those are the living, list "" as censored.']
            if has_blanks
            else []
        ),
        *_candidate_lines("event", roles.may_be_event),
        *([f"# In {family.name} files, {family.coding}."] if family and event else []),
        f"event = {{ {', '.join(options + (_missing_option(event) if event else []))} }}",
    ]


def _covariate_lines(columns: list[ColumnSurvey], roles: Roles) -> list[str]:
    are_codes = bool(roles.family and roles.family.has_coded_categories)
    kinds = {column: _kind_options(column, are_codes) for column in columns}
    doubts = {column: _doubt(column, kinds[column], roles) for column in columns}
    active = _likeliest([column for column in columns if not doubts[column]])
    lines, keys = [], {"intercept"}
    for column in columns:
        key = _key(column.name)
        while key in keys:
            key += "_"
        keys.add(key)
        options = [f"field = {_quote(column.name)}", *(kinds[column] or [])]
        options += _missing_option(column)
        line = f"{key if key.isascii() else _quote(key)} = {{ {', '.join(options)} }}"
        if doubts[column]:
            line += f"  # {doubts[column]}"
        lines.append(line if column in active else f"# {line}")
    return lines


def _key(name: str) -> str:
    """
    >>> _key("Région (code)"), _key("年龄"), _key("Стадия опухоли"), _key("%")
    ('region_code', '年龄', 'стадия_опухоли', 'x')
    """
    plain = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", fold(name)))
    words = "".join(one if unicodedata.category(one)[0] in "LMN" else " " for one in plain).split()
    return unicodedata.normalize("NFC", "_".join(words[:3])) or "x"


def _doubt(column: ColumnSurvey, kind: list[str] | None, roles: Roles) -> str | None:
    if len(column.labels) < 2:
        return "it does not vary"
    if kind is None:
        return f"{'a category' if column.is_coded else 'text'} with {len(column.labels)} values"
    if is_an_id(column):
        return "an identifier"
    if column in roles.may_be_time or column in roles.may_be_event:
        return f"it may be the {'time' if column in roles.may_be_time else 'event'}"
    if tells_the_outcome(column, roles):
        return "it may tell the outcome"
    is_usual = any(re.search(pattern, column.words) for pattern in _USUAL_COVARIATES)
    if column.known < column.rows * (0.5 if is_usual else 0.8):  # those cases would be left out
        return f"missing in {1 - column.known / column.rows:.0%} of the rows"
    return None


def _likeliest(columns: list[ColumnSurvey]) -> list[ColumnSurvey]:
    """One of each usual kind, since a second would repeat it, and then the file's first."""
    usual, others = [], columns
    for pattern in _USUAL_COVARIATES:
        usual += [c for c in others if re.search(pattern, c.words)][:1]
        others = [c for c in others if not re.search(pattern, c.words)]
    fresh = usual + [c for c in others if not re.search(_REPEATS, c.words)]
    chosen = (fresh or others)[:_MOST_COVARIATES]
    terms = accumulate(len(c.labels) - 1 if len(c.labels) <= MOST_LEVELS else 1 for c in chosen)
    return [column for column, count in zip(chosen, terms, strict=True) if count < MAX_TERMS]


def _kind_options(column: ColumnSurvey, are_codes: bool) -> list[str] | None:
    """None for a column that makes no covariate as it stands."""
    if len(column.labels) < 2:
        return None
    is_few, is_flag = len(column.labels) <= MOST_LEVELS, column.distinct.tolist() == [0, 1]
    if column.is_duration:
        return ['unit = "days"', *_scale_option(column)]
    if column.is_numeric and not ((column.is_coded and not is_flag) or (are_codes and is_few)):
        return _scale_option(column)
    measures = [m for label in column.labels if (m := _WITH_UNIT.fullmatch(fold(label)))]
    if len(measures) == len(column.labels) and len({m[3].rstrip("s") for m in measures}) == 1:
        open_ended = ", ".join(f"{_quote(m[0])} = {int(m[1])}" for m in measures if m[2])
        unit = f"unit = {_quote(max(m[3] for m in measures))}"
        return [unit, f"labels = {{ {open_ended} }}"] if open_ended else [unit]
    return [f"levels = {_quote(_levels(column))}"] if is_few else None


def _levels(column: ColumnSurvey) -> list[str]:
    """In order, after the reference: the commonest word, or the lowest code that is not rare."""
    if not column.is_numeric:
        return [column.labels[0], *sorted(column.labels[1:], key=fold)]
    ordered = sorted(column.labels, key=lambda label: number(label) or 0)
    counts = (np.count_nonzero(column.places == column.labels.index(one)) for one in ordered)
    first = next(at for at, count in enumerate(counts) if count >= column.known / 20)
    return [ordered.pop(first), *ordered]


def _scale_option(column: ColumnSurvey) -> list[str]:
    """A power of ten near the number's spread, where the effect of one unit would be unreadable."""
    low, middle, high = np.nanquantile(column.numbers, [0.25, 0.5, 0.75])
    spread = high - low or float(np.nanstd(column.numbers))
    if not spread or 0.1 <= spread <= 30:
        return []
    digits = -math.floor(math.log10(1.5 * spread))
    return [f"centre = {round(middle, digits):.15g}", f"scale = {10.0**-digits:.15g}"]


def _missing_option(*columns: ColumnSurvey) -> list[str]:
    missing = sorted({label for column in columns for label in column.missing})
    return [f"missing = {_quote(missing)}"] if missing else []


def _names(columns: list[ColumnSurvey]) -> str:
    return _quote([column.name for column in columns] if len(columns) > 1 else columns[0].name)


def _quote(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
