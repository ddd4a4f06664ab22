"""Guesses of which columns are the id, the time and the event, by their names and their values.

Each pattern is matched against a whole name, as lower-case words. The likeliest comes first.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from survstream.files.init.survey import MOST_LEVELS, ColumnSurvey
from survstream.records.quality.design import separates
from survstream.records.values import fold

_ENDPOINT = r"(?:os|dss|css|pfs|pfi|dfs|dfi|rfs|efs)"
_IDS = [
    r"usubjid|patient id number|bcr patient barcode|(case )?submitter id",
    r"(patient|subject|case|person|record) ?(id|identifier|number|no)|(subj|pat|pt|p)?id",
    r"patient|subject|person|pt ?num",
    r"(?!(study|site|registry|hospital|centre|center|project) id).*\b(id|identifier)\b.*",
]
_TUMOUR_NUMBERS = [r"tumor record number|record number recode|sequence number( central)?"]
_KINDS_OF_ROW = [r"param|end ?point|etype|diagnosis is primary disease"]
_QUALIFIER = (
    rf"(?:{_ENDPOINT}|overall|survival|surv|patient|follow|followup|up|fu|last|final|current|life"
    r"|at|of|disease|progression|recurrence|relapse|free|specific|contact|\d+)"
)
_EVENTS = [
    r"cnsr|d",  # ADaM, and Stata's _d
    r"(os|overall survival) ?(status|event)|os",
    r".*vital.*",
    rf"({_QUALIFIER} ?)*(status|f?stat)( {_QUALIFIER})*",
    rf"({_QUALIFIER} ?)*event( (observed|indicator|flag|status|occurred))?",
    r"(?!.*\b(cause|cod|date|days|age|place|certificate)\b).*(death|dead|died|deceased).*",
    r".*\bcens(or.*)?\b.*|.*alive.*|delta|outcome|fail(ed|ure)?",
    r".*(cause of death|death classification).*|cause|cod",
]
_MOST_STATUSES = 4
_FATES = re.compile(r"\b(alive|living|dead|deceased|died|censored)\b")
_TIMES = [
    r"aval|t|surv mos (active followup|presumed alive)",
    r"(os|overall survival) ?(time|months?|days?|years?)",
    r".*surv\w* ?(in )?(month|day|year|time).*|srv time mon",
    rf"{_ENDPOINT} ?(time|months?|days?|years?)",
    r"time|t?stop|time2",
    r".*(futime|follow|duration|survival).*|len ?fol",
    r".*time.*",
    r".*(months|days|weeks).*|years|hours",
]
_ENTRIES = {"_t": "_t0", "stop": "start", "tstop": "tstart", "time2": "time1"}  # by the time
_UNTIL_DEATH = [r"(days|months|years|time) (to|until) death|death days to"]
_UNTIL_CONTACT = [
    r"((days|months|years|time) (to |until )?)last (follow ?up|contact)",
    r"last contact days to|days to (follow ?up|last known alive)",
]
_STARTS = [r"startdt", r".*(diagnos|\bdx|\bdiag).*", r".*(rand|entry|enrol|index|baseline|start).*"]
_DEATH_DATES = [r".*(death|died|\bdod\b|dthdt).*"]
_LAST_DATES = [r"adt", r".*(last|follow|contact|\bfu\b).*", r".*(\bend|exit|censor|stop).*"]
_NOT_FOLLOW_UP = re.compile(
    r"birth|\bdob\b|brth|\bage\b|flag|treat|\btrt|\brx|\btx|therap|surg|chemo|radi|\bdos(e|ing)"
    r"|collect|\bform\b|\bstay\b|smok|symptom|\b(year|month) of\b|to (initial|diagnosis)|updated"
)
_FOLLOW_UP = re.compile(r"surviv|\bto (death|event|last)")
_OUTCOMES = re.compile(
    rf"\b{_ENDPOINT}\b|surviv|\bsurv\b|vital|death|\bdead|\bdied|\bcod\b|follow|censor|recur|relapse"
    r"|(?<!full )(?<!part )time$|^t?stop$|\bexit\b|^[a-z]?stat(us)?$|^(event|outcome|cause)\b"
    r"|last (contact|known)|progress|disease free|tumor status|new tumor|^(evnt|cns|src|aval|param)"
)


class Family(NamedTuple):
    name: str
    marks: str  # a name that only this family has
    coding: str
    has_coded_categories: bool = False
    repeats_cases: bool = False


_FAMILIES = [
    Family("CDISC ADaM", "cnsr", "CNSR is 0 for the event, and any other number is censored"),
    Family(
        "cBioPortal",
        rf"{_ENDPOINT} status|overall survival status",
        "a status that starts with 1:, or DECEASED, is the event",
    ),
    Family(
        "GDC and TCGA",
        "bcr patient (barcode|uuid)|(case )?submitter id|death days to",
        "Dead is the event, and Alive is censored",
        repeats_cases=True,  # once for each treatment
    ),
    Family(
        "NAACCR",
        "surv mos .*|patient id number|tumor record number",
        "vitalStatus is 0 for dead and 1 for alive",
        has_coded_categories=True,
    ),
    Family(
        "SEER*Stat",
        "vital status recode.*|seer cause specific .*",
        "Dead is the event; exported as codes, 1 is alive and 0 (once 4) is dead",
    ),
]


class Roles(NamedTuple):
    family: Family | None
    ids: list[ColumnSurvey]
    event: ColumnSurvey | None
    times: list[ColumnSurvey]  # the first that is not missing counts
    start: ColumnSurvey | None  # if so, `times` are dates
    endpoint: ColumnSurvey | None  # tells a case's rows apart: by endpoint, or in GDC by diagnosis
    entry: ColumnSurvey | None
    may_be_event: list[ColumnSurvey]  # by their values, if no name tells
    may_be_time: list[ColumnSurvey]


def guess_roles(columns: Sequence[ColumnSurvey]) -> Roles:
    family = next((one for one in _FAMILIES if _first(columns, [one.marks])), None)
    few = [c for c in columns if 0 < len(c.labels) <= MOST_LEVELS]
    event = _surv_status(columns) or _event(few)
    rest = [c for c in columns if c is not event and c.labels]
    case_id = _first([c for c in rest if len(c.labels) > min(MOST_LEVELS, c.rows / 2)], _IDS)
    ids = [case_id] if case_id else []
    endpoint = _first(rest, ["paramcd"])
    if case_id and len(case_id.labels) < case_id.known:
        ids += filter(None, [_first(rest, _TUMOUR_NUMBERS)])
        endpoint = endpoint or _first([c for c in few if c in rest], _KINDS_OF_ROW)
    timely = [
        c
        for c in rest
        if c not in ids and (not _NOT_FOLLOW_UP.search(c.words) or _FOLLOW_UP.search(c.words))
    ]
    times, start = _times([c for c in timely if c.is_numeric and not c.is_date], event), None
    if not times:
        start, times = _dates([c for c in timely if c.is_date])
    entry = _entry(rest, times[0]) if times and not start else None
    others = [c for c in timely if c not in times and not is_an_id(c)]
    flags = [] if event else [c for c in others if _may_be_event(c)]
    spans = [] if times else [c for c in others if _may_be_time(c)]
    return Roles(family, ids, event, times, start, endpoint, entry, flags, spans)


def tells_the_outcome(column: ColumnSurvey, roles: Roles) -> bool:
    """Such a column was not known when follow-up began, so it is no covariate."""
    if _OUTCOMES.search(column.words) or _holds_fates(column):
        return True
    if roles.event and _follows_event(column, roles.event):
        return True
    return not roles.start and any(_follows_time(column, time) for time in roles.times)


def is_an_id(column: ColumnSurvey) -> bool:
    if _first([column], [*_IDS, *_TUMOUR_NUMBERS, ".*uuid|studyid|aseq"]):
        return True
    if len(column.labels) > MOST_LEVELS and _first([column], ["inst|cent(er|re)|site|hospital"]):
        return True
    return column.rows > MOST_LEVELS and bool((np.diff(column.numbers) == 1).mean() > 0.9)


def _may_be_event(column: ColumnSurvey) -> bool:
    is_blank_for_some = column.known < column.rows
    return 2 - is_blank_for_some <= len(column.labels) <= _MOST_STATUSES


def _may_be_time(column: ColumnSurvey) -> bool:
    if column.is_date or not column.is_numeric:
        return column.is_date
    return not column.is_coded and int((column.numbers < 0).sum()) <= column.known / 10


def _holds_fates(column: ColumnSurvey) -> bool:
    return all(_FATES.search(fold(label)) for label in column.labels)


def _follows_event(column: ColumnSurvey, event: ColumnSurvey) -> bool:
    """By the test that `fit` makes, for each of the event's codes. A blank may tell it too."""
    parts = [column.numbers] if column.is_numeric else []
    places = range(-1, len(column.labels)) if len(column.labels) <= MOST_LEVELS else [-1]
    parts += [1.0 * (column.places == place) for place in places]
    return any(
        separates(values[known], event.places[known] == place)
        for values in parts
        for known in [~np.isnan(values)]
        for place in range(len(event.labels))
    )


def _follows_time(column: ColumnSurvey, time: ColumnSurvey) -> bool:
    """Whether it rises, or falls, all but whenever the time does."""
    known = ~np.isnan(column.numbers + time.numbers)
    values, times = column.numbers[known], time.numbers[known]
    steps = np.sign(values - np.roll(values, 1)) * np.sign(times - np.roll(times, 1))
    return bool(abs(steps.sum()) >= max(0.95 * np.count_nonzero(steps), MOST_LEVELS))


def _entry(columns: list[ColumnSurvey], time: ColumnSurvey) -> ColumnSurvey | None:
    """As R's Surv(start, stop, event) and Stata's stset have it."""
    frame, dot, name = time.name.rpartition(".")
    names = [frame + dot + _ENTRIES.get(name, "entry"), "entry"]
    found = (c for c in columns if c.name in names and (c.numbers > 0).any())
    return next((c for c in found if (c.numbers <= time.numbers).mean() > 0.9), None)


def _surv_status(columns: Sequence[ColumnSurvey]) -> ColumnSurvey | None:
    """Of an R column that Surv made."""
    names = {re.sub(r"\.(time|stop)$", ".status", c.name) for c in columns if c.name[-1] != "s"}
    return next((c for c in columns if c.name.endswith(".status") and c.name in names), None)


def _event(columns: list[ColumnSurvey]) -> ColumnSurvey | None:
    """Of the many kinds of status, only a survival's own name or its values will do."""
    flags = [c for c in columns if c.words != "d" or c.name == "_d"]
    flags = [c for c in flags if c.words != "os" or len(c.labels) <= 2]
    fates = list(filter(_holds_fates, flags))
    return _first(flags, _EVENTS[:3]) or _first(fates, [*_EVENTS, ".*"]) or _first(flags, _EVENTS)


def _times(columns: list[ColumnSurvey], event: ColumnSurvey | None) -> list[ColumnSurvey]:
    own = []
    if event:  # PFS_MONTHS goes with PFS_STATUS, and dtime with death
        stem = re.escape(re.sub(r" ?(status|event)$", "", event.words))
        own = (
            [rf"{stem} ?(time|stop|months?|days?|years?)|{stem[:1]}time"]
            if stem[:1].isalnum()
            else []
        )
    columns = [c for c in columns if c.words != "t" or len(c.labels) > MOST_LEVELS]
    if whole := _first(columns, [_TIMES[0], *own, *_TIMES[1:3]]):
        return [whole]
    death, contact = _first(columns, _UNTIL_DEATH), _first(columns, _UNTIL_CONTACT)
    if death and contact:
        return [death, contact]
    return [time] if (time := _first(columns, _TIMES)) else []


def _dates(columns: list[ColumnSurvey]) -> tuple[ColumnSurvey | None, list[ColumnSurvey]]:
    start = _first(columns, _STARTS)
    rest = [c for c in columns if c is not start]
    death = _first(rest, _DEATH_DATES)
    ends = [c for c in (death, _first([c for c in rest if c is not death], _LAST_DATES)) if c]
    if len(columns) == 2:  # what the names leave open, the order settles
        start = start or next((c for c in columns if c not in ends), None)
        ends = [c for c in columns if c is not start]
    return (start, ends) if start and ends else (None, [])


def _first(columns: Sequence[ColumnSurvey], patterns: Iterable[str]) -> ColumnSurvey | None:
    found = (c for pattern in patterns for c in columns if re.fullmatch(pattern, c.words))
    return next(found, None)
