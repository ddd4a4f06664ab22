"""A record's time: what its fields say of it, and then a point within what they leave open."""

import math
from typing import Any

import numpy as np

from survstream.records.columns import ABSENT, Fields
from survstream.records.dates import DAYS_IN, Day, days_in, read_date, read_serial
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.readers import (
    LARGEST_NUMBER,
    is_boolean,
    missing_codes,
    within,
    without_unit,
)
from survstream.records.rules import Reading, Rule, required
from survstream.records.spec import TimeSpec
from survstream.records.values import code, number
from survstream.stats.compiled import Array


class TimeReader:
    """A stated time is one number, or the six of two Days."""

    def __init__(self, spec: TimeSpec) -> None:
        self._spec, self._unit = spec, DAYS_IN[spec.unit or "days"]
        self.resolution = spec.resolution or (1 / self._unit if spec.start else None)
        self._start = _date_rule(spec, spec.start) if spec.start else None
        rule = _date_rule if spec.start else _duration_rule
        self._ends = {field: rule(spec, field) for field in spec.ends}
        self._no_end = LeftOut("missing_time", ", ".join(spec.ends))

    def stated(self, fields: Fields, events: Array) -> Reading:
        end, source = self._first_known(fields, events)
        if not (self._start and self._spec.start):
            return end
        start = self._start(fields[self._spec.start])
        both = Reading.beside([start, end])
        (_, first_start, _), (_, _, last_end) = start.numbers.T, end.numbers.T
        if len(early := np.flatnonzero(last_end < first_start)):
            remedy = f"it is before {self._spec.start!r}; correct one of the dates"
            names = (self._spec.ends[place] for place in source[early])
            faults = [
                Rejected.for_value("invalid_date", name, fields[name].value(row), remedy)
                for name, row in zip(names, early.tolist(), strict=True)
            ]
            both = both.failing(early, faults)
        return both

    def spread(self, stated: Array, fractions: Array | None, spreads_dates: bool) -> Array:
        """Each case's fraction places its time. Without fractions, it is as it was stated."""
        if self._start:
            start, end = stated[:, 0], stated[:, 3]
            times: Array = np.maximum(end - start, 0) / self._unit
        else:
            times = stated[:, 0]
        if fractions is None or not self.resolution:
            return times
        if self._spec.rounding == "down":
            times = times + self.resolution * fractions
        else:
            low = np.maximum(times - self.resolution / 2, 0)
            times = low + (times + self.resolution / 2 - low) * fractions
        if self._start and spreads_dates:
            partial = (stated[:, 1] < stated[:, 2]) | (stated[:, 4] < stated[:, 5])
            times[partial] = _days_apart(stated[partial], fractions[partial]) / self._unit
        return times

    def _first_known(self, fields: Fields, events: Array) -> tuple[Reading, Array]:
        """With the place of each record's field among the ends."""
        readings = [rule(fields[field]) for field, rule in self._ends.items()]
        source = np.zeros(len(fields), np.int64)
        if len(readings) == 1:
            return readings[0], source
        absent = np.array([fields[field].holds(lambda v: v is ABSENT) for field in self._ends])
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
        return Reading(numbers, faults), source


def _days_apart(days: Array, fractions: Array) -> Array:
    """From a day within the start to one within the end, and some way into that day."""
    _, first_start, last_start, _, first_end, last_end = days.T
    last_start, first_end = np.minimum(last_start, last_end), np.maximum(first_end, first_start)
    apart, rows = np.empty(len(days)), np.arange(len(days))
    bits = (fractions * 2**48).astype(np.uint64)
    while len(rows):  # at least half of the draws are in order
        bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's
        u, v = (bits >> np.uint64(48)) / 2**16, (bits >> np.uint64(32)) % 2**16 / 2**16
        start = first_start[rows] + np.floor(u * (last_start - first_start + 1)[rows])
        end = first_end[rows] + np.floor(v * (last_end - first_end + 1)[rows])
        apart[rows] = end - start
        rows, bits = rows[end < start], bits[end < start]
    spread: Array = apart + fractions
    return spread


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

    def read(value: Any) -> Day:
        if code(required(value, field)) in missing:
            raise LeftOut("missing_time", field)
        if found := read_date(value, spec.format) or (not spec.format and read_serial(value)):
            return found
        remedy = (
            "it is not a date in ISO, YYYYMMDD or a declared form; set time.format, such as "
            "'%d/%m/%Y', or add it to time.missing"
        )
        raise Rejected.for_value("invalid_date", field, value, remedy)

    return Rule(read, len(Day._fields))
