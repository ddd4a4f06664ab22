"""From a change feed's events, and from tombstones, to the reports that any record gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from survstream.records.columnar import arrow, ids
from survstream.records.columnar.change_events import DELETE, UPDATE, ChangeEvents
from survstream.records.columnar.columns import ABSENT, Column, Fields, RecordFields
from survstream.records.epochs import MOST_DAYS
from survstream.records.mapping import Mapper, Texts
from survstream.records.outcomes import Outcome, Rejected
from survstream.records.reading.readers import missing_codes
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.stats.compiled import Array

_MANY_UNMATCHED, _UNMATCHED_SHARE = 10, 0.2
_LAST_YYYYMMDD = 99_999_999
_NO_BEFORE = Rejected(
    "partial_before",
    "the change event does not hold the whole earlier row, so that cannot be taken back: "
    "set model.track_cases, or send the envelope of a table with REPLICA IDENTITY FULL",
)
_OTHER_ID = Rejected(
    "changed_id",
    "the update changes the case's id, so the case of the old id stays: make model.id the "
    "table's primary key, or name it in the connector's message.key.columns",
)


def read_changes(mapper: Mapper, events: ChangeEvents, places: Texts, keys: Texts) -> Reports:
    spec, deletes = mapper.spec, events.ops == DELETE
    reports = mapper.read_columns(events, places, keys)
    refusals = unexplained_dates(spec, events, lambda: ~events.has_schema)
    if spec.track_cases:  # a delete needs only its id
        refusals = {row: why for row, why in refusals.items() if not deletes[row]}
        is_sound = deletes & arrow.is_valid(reports.ids)
    else:
        is_sound = deletes & ~reports.rejected
        lacking = np.flatnonzero((deletes | (events.ops == UPDATE)) & ~_has_before(spec, events))
        refusals |= dict.fromkeys(lacking.tolist(), _NO_BEFORE)
    if earlier := events.previous():
        at, before = earlier
        old, new = (mapper.ids_of(before).to_pylist(), arrow.take(reports.ids, at).to_pylist())
        for row, one, other in zip(at.tolist(), old, new, strict=True):
            if one and other and one != other:
                refusals[row] = _OTHER_ID
    reports.rows.table[is_sound], reports.faults[is_sound] = np.nan, None
    reports.rejected[is_sound] = False
    return reports.refusing(refusals)


def read_tombstones(mapper: Mapper, keys: Sequence[Any]) -> Reports:
    """Of their decoded keys, for a model that tracks its cases."""
    case_ids, wanted = ids_in_keys(mapper, keys, whole=True), mapper.spec.id_fields
    refusals = {}
    for row in np.flatnonzero(~arrow.is_valid(case_ids)).tolist():
        detail, key = "a tombstone needs its case's id as the message key", keys[row]
        if isinstance(key, Rejected):
            detail += f", which cannot be read: {key.detail}"
        elif isinstance(key, dict):
            detail += f", which has the fields {list(key)[:10]}, while model.id is {wanted}"
        refusals[row] = Rejected("missing_id", detail)
    return replace(Reports.blank(len(keys), mapper.layout), ids=case_ids).refusing(refusals)


def ids_in_keys(mapper: Mapper, keys: Sequence[Any], whole: bool) -> arrow.Texts:
    """From their fields. With `whole`, a key that has no fields is itself the id."""
    fielded = mapper.ids_of(RecordFields([key if type(key) is dict else {} for key in keys]))
    single = [None if isinstance(key, dict | Rejected) or not whole else key for key in keys]
    return ids.or_else(fielded, lambda: ids.of_values(single))


def unexplained_dates(
    spec: ModelSpec, fields: Fields, lacks_schema: Callable[[], Array]
) -> dict[int, Rejected]:
    """Without a schema, 2010 may be a year, or the count of days that stands for 4 July 1975."""
    time, population = spec.time, spec.population
    formats = dict.fromkeys(time.fields if time.start else (), time.format)
    for one in filter(None, (population.date, population.birth) if population else ()):
        formats[one.field] = one.format or time.format
    found, (_, sentinels) = {}, missing_codes(time)
    for name, own in reversed(formats.items()):
        if {"%Y", "epoch_days"} & {*own}:
            continue
        size = abs(numbers := fields[name].numbers)
        is_count = (size < MOST_DAYS) | ((size > _LAST_YYYYMMDD) & (not own))
        if not (is_count := is_count & ~np.isin(numbers, list(sentinels))).any():
            continue
        key = "time.format" if name in time.fields else "its format in [population]"
        remedy = (
            f'the feed has no schema to tell what it counts; set {key}, such as ["epoch_days", '
            '"epoch_micros"] for a date and a timestamp, or "%Y" for a year'
        )
        for row in np.flatnonzero(is_count & lacks_schema()).tolist():
            found[row] = Rejected.for_value("invalid_date", name, fields[name].value(row), remedy)
    return found


def unmatched_warning(earlier: Mapping[str, int], later: Mapping[str, int]) -> str | None:
    """From the counts of outcomes. It comes once such deletes are many, and as they double."""

    def level(counts: Mapping[str, int]) -> int:
        unmatched, removed = counts.get(Outcome.UNMATCHED, 0), counts.get(Outcome.REMOVED, 0)
        is_common = unmatched >= _UNMATCHED_SHARE * (unmatched + removed)
        return (unmatched // _MANY_UNMATCHED).bit_length() if is_common else 0

    if level(later) <= level(earlier):
        return None
    return (
        f"{later[Outcome.UNMATCHED]:,} deletes matched no case, so deleted patients may still be "
        "in the model: see that a delete's key spells the id as the fields of model.id do"
    )


def _has_before(spec: ModelSpec, events: ChangeEvents) -> Array:
    """For a column that the database did not send, Debezium puts null, or else its type's zero."""
    is_whole = np.zeros(len(events), bool)
    if earlier := events.previous():
        at, before = earlier
        names = spec.time.fields if spec.time.start else {*spec.fields} - {*spec.id_fields}
        is_whole[at] = ~np.all([_is_blank(before[name]) for name in names], axis=0)
    return is_whole


def _is_blank(column: Column) -> Array:
    def is_zero(value: Any) -> bool:
        return value is ABSENT or not value or str(value).startswith("1970-01-01")

    blank: Array = (column.numbers == 0) | column.holds(is_zero)
    return blank
