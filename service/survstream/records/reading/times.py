"""A record's time: what its fields say of it, and then a point within what they leave open."""

import math
import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from survstream.records.columnar.columns import ABSENT, Fields
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.dates import (
    DAYS_IN,
    Day,
    century_note,
    day_numbers,
    days_in,
    fitting_formats,
    has_date_form,
    read_date,
    read_serial,
)
from survstream.records.reading.readers import (
    LARGEST_NUMBER,
    flag_coder,
    is_boolean,
    missing_codes,
    within,
    without_unit,
)
from survstream.records.reading.rules import Parsed, Rule, required
from survstream.records.spec import TimeSpec
from survstream.records.spec.event_names import may_mean_death
from survstream.records.values import code, codes, number
from survstream.stats.compiled import Array

_SWAPPED = {"%d": "%m", "%m": "%d"}


class Placed(NamedTuple):
    """A time within what was stated. The days are NaN without dates."""

    time: Array
    longest: Array  # that it could have been
    start: Array
    end: Array
    earliest: Array  # that the start could have been


class TimeReader:
    """A stated time is one number, or the six of two Days."""

    def __init__(self, spec: TimeSpec, status: str) -> None:
        self._spec, self._status, self._unit = spec, status, DAYS_IN[spec.unit or "days"]
        self.resolution = spec.resolution or (1 / self._unit if spec.start else None)
        rule = _date_rule if spec.start else _duration_rule
        rules = {field: rule(spec, field) for field in spec.fields}
        # The checks ask again for the same records, whose earlier versions are read in between.
        self._parse = lru_cache(2)(lambda fields: {n: one(fields[n]) for n, one in rules.items()})
        self._no_end = LeftOut("missing_time", ", ".join(spec.ends))
        alive = codes(spec.presume_alive) if isinstance(spec.presume_alive, list) else ()
        spell = flag_coder([0, 1, *alive])
        self._is_alive = Rule(lambda value: (spell(value) in alive,))

    def stated(self, fields: Fields, events: Array) -> Parsed:
        end, source = self._first_known(fields, events)
        if not self._spec.start:
            return end
        if self._spec.presume_alive:
            end = self._carried_on(end, source, fields, events)
        start = self._parse(fields)[self._spec.start]
        both = Parsed.beside([start, end])
        (_, first_start, _), (_, _, last_end) = start.numbers.T, end.numbers.T
        if len(early := np.flatnonzero(last_end < first_start)):
            remedy = f"it is before {self._spec.start!r}; correct one of the dates"
            remedy += century_note(self._spec.format)
            names = (self._spec.ends[place] for place in source[early])
            faults = [
                Rejected.for_value("invalid_date", name, fields[name].value(row), remedy)
                for name, row in zip(names, early.tolist(), strict=True)
            ]
            both = both.failing(early, faults)
        return both

    def by_field(self, fields: Fields) -> dict[str, Array]:
        """Each field's own time, or the first day of its date. It is NaN if there is none."""
        column = Day._fields.index("earliest") if self._spec.start else 0
        return {name: one.numbers[:, column] for name, one in self._parse(fields).items()}

    def place(self, stated: Array, fractions: Array | None, spreads_dates: bool) -> Placed:
        """Each case's fraction places its time. Without fractions, it is as it was stated."""
        time, no_days = stated[:, 0], np.full(len(stated), np.nan)
        if fractions is None or not self.resolution:
            return Placed(time, time, no_days, no_days, no_days)
        if not self._spec.start:
            return Placed(self._spread(time, fractions), self.bounds(time)[1], *[no_days] * 3)
        start, earliest, _, end, _, latest = stated.T.copy()
        time = self._spread(np.maximum(end - start, 0) / self._unit, fractions)
        partial = (stated[:, 1] < stated[:, 2]) | (stated[:, 4] < stated[:, 5])
        if spreads_dates and (partial := partial & ~np.isnan(time)).any():
            start[partial], end[partial] = _days_within(stated[partial], fractions[partial])
            time[partial] = (end - start + fractions)[partial] / self._unit
        return Placed(time, (latest + 1 - earliest) / self._unit, start, end, earliest)

    def bounds(self, time: Array) -> tuple[Array, Array]:
        """Of the times that are rounded to these."""
        resolution = self.resolution or 0
        if self._spec.rounding == "down":
            return time, time + resolution
        return np.maximum(time - resolution / 2, 0), time + resolution / 2

    def _spread(self, time: Array, fractions: Array) -> Array:
        low, high = self.bounds(time)
        width = (self.resolution or 0) if self._spec.rounding == "down" else high - low
        spread: Array = low + width * fractions
        return spread

    def _carried_on(self, end: Parsed, source: Array, fields: Fields, events: Array) -> Parsed:
        """The living get an end past any closing date. Those who died of another cause do not."""
        ends, living = self._spec.ends, events == 0
        if self._spec.presume_alive is True:
            of_death = [may_mean_death(name) and len(ends) > 1 for name in ends]
            of_death = of_death if any(of_death) else [*[True] * (len(ends) - 1), False]
            living &= end.failed | ~np.array(of_death)[source]
        else:
            living &= self._is_alive(fields[self._status]).numbers[:, 0] == 1
        if end.faults is not None:
            living[end.failed] &= np.array(
                [type(f) is LeftOut for f in end.faults[end.failed]], bool
            )
        return Parsed(np.where(living[:, None], date.max.toordinal(), end.numbers), end.faults)

    def _first_known(self, fields: Fields, events: Array) -> tuple[Parsed, Array]:
        """With the place of each record's field among the ends."""
        ends = self._spec.ends
        readings = [self._parse(fields)[field] for field in ends]
        source = np.zeros(len(fields), np.int64)
        if len(readings) == 1:
            return readings[0], source
        absent = np.array([fields[field].holds(lambda v: v is ABSENT) for field in ends])
        # An event's time may be in the field that is absent, so only the censored may omit one.
        passed = absent & (events != 1) & ~absent.all(axis=0)
        numbers, faults = readings[0].numbers.copy(), np.full(len(fields), self._no_end, object)
        numbers[:], is_open = np.nan, np.ones(len(fields), bool)
        for place, reading in enumerate(readings):
            found = np.full(len(fields), None) if reading.faults is None else reading.faults
            is_missing = reading.failed
            is_missing[is_missing] = [type(fault) is LeftOut for fault in found[is_missing]]
            settled = is_open & ~is_missing & ~passed[place]
            numbers[settled], faults[settled] = reading.numbers[settled], found[settled]
            source[settled], is_open = place, is_open & ~settled
        return Parsed(numbers, faults), source


def _days_within(days: Array, fractions: Array) -> tuple[Array, Array]:
    """A day within the start and one within the end. Each pair that is in order is as likely."""
    _, first_start, last_start, _, first_end, last_end = days.T
    last_start, first_end = np.minimum(last_start, last_end), np.maximum(first_end, first_start)
    (start, end), rows = np.empty((2, len(days))), np.arange(len(days))
    bits = (fractions * 2**48).astype(np.uint64)
    while len(rows):  # at least half of the draws are in order
        bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's
        u, v = (bits >> np.uint64(48)) / 2**16, (bits >> np.uint64(32)) % 2**16 / 2**16
        start[rows] = first_start[rows] + np.floor(u * (last_start - first_start + 1)[rows])
        end[rows] = first_end[rows] + np.floor(v * (last_end - first_end + 1)[rows])
        is_reversed = end[rows] < start[rows]
        rows, bits = rows[is_reversed], bits[is_reversed]
    return start, end


def _duration_rule(spec: TimeSpec, field: str) -> Rule:
    missing, sentinels = missing_codes(spec)

    def read(value: Any) -> tuple[float]:
        spelling = code(required(value, field))
        if spelling in missing:
            raise LeftOut("missing_time", field)
        time = None if is_boolean(value) else number(without_unit(spelling, spec.unit))
        days = days_in(value) if time is None else None
        if days is not None and spec.unit:
            time = days / DAYS_IN[spec.unit]
        if time is None and days is not None:
            remedy = 'a duration needs time.unit, such as "days", to be counted in'
        elif time is None:
            remedy = "a time must be a finite number; if this means unknown, add it to time.missing"
        elif time == 0 and spec.resolution is None:
            remedy = "set time.resolution to the unit that times are counted in, such as 1"
        elif not 0 <= time <= LARGEST_NUMBER:
            remedy = f"a time lies from 0 to {LARGEST_NUMBER:g}; add a sentinel to time.missing"
        else:
            return (time,)
        raise Rejected.for_value("invalid_time", field, value, remedy)

    lowest = 0 if spec.resolution else math.ulp(0)
    return Rule(read, plain=lambda x: within(x, lowest, LARGEST_NUMBER, sentinels))


def _date_rule(spec: TimeSpec, field: str) -> Rule:
    missing, _ = missing_codes(spec)
    unknown = [day.assumed for one in missing if (day := read_date(one, ()))]

    def whole_days(values: Sequence[Any]) -> Array:
        days = day_numbers(values)
        return np.where(np.isin(days, unknown), np.nan, days)[:, None]

    def read(value: Any) -> Day:
        if code(required(value, field)) in missing:
            raise LeftOut("missing_time", field)
        if found := read_date(value, spec.format) or (not spec.format and read_serial(value)):
            return found
        remedy = _date_remedy(value, spec.format)
        remedy += ", or if it means unknown, add it to time.missing"
        if (x := number(code(value))) is not None and 0 <= x < 10_000:
            remedy += (
                f". If these are times of entry and exit, write time = {spec.ends[0]!r} and "
                f"entry = {spec.start!r} for delayed entry"
            )
        raise Rejected.for_value("invalid_date", field, value, remedy)

    return Rule(read, len(Day._fields), listed=whole_days)


def _date_remedy(value: Any, formats: Sequence[str]) -> str:
    if has_date_form(value, formats) and number(code(value)) is None:
        return "there is no such date; correct it"
    known = f"in time.format {list(formats)}" if formats else "YYYYMMDD"
    fault = f"it is not a date in ISO or {known}"
    if not (fitting := fitting_formats(value)):
        remedy = f"{fault}; correct it, or give its form in time.format"
        if not formats and type(value) is int:
            remedy += " ('epoch_days' for a count of days since 1970)"
        return remedy
    # With both orders declared, every day up to the 12th would be read in the first of them.
    if any(re.sub("%[dm]", lambda m: _SWAPPED[m[0]], one) in formats for one in fitting):
        return f"{fault}, unless the day and the month change places; see which comes first"
    choice = " or ".join(map(repr, fitting)) + ", whichever is meant" * (len(fitting) > 1)
    advice = f"add to time.format {choice}" if formats else f"set time.format to {choice}"
    return f"{fault}; {advice}{century_note(fitting)}"
