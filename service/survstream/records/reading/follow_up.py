"""The follow-up that counts: from the entry or the period's start, up to the closing date."""

from typing import Any

import numpy as np

from survstream.records.columnar.columns import Fields
from survstream.records.epochs import MOST_DAYS, names_epoch
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.dates import DAYS_IN, read_date, read_serial
from survstream.records.reading.readers import (
    LARGEST_NUMBER,
    is_boolean,
    missing_codes,
    numbers_among,
    within,
    without_unit,
)
from survstream.records.reading.rules import Parsed, Rule, required
from survstream.records.reading.times import Placed, TimeReader
from survstream.records.spec import ModelSpec, TimeSpec
from survstream.records.spec.fields import EntrySpec
from survstream.records.values import code, number
from survstream.stats.compiled import Array
from survstream.stats.rows import from_landmark

_FIRST_YEAR = 1800  # no lower number is a date


class FollowUp:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec, self._unit = spec, DAYS_IN[spec.time.unit or "days"]
        self.time = TimeReader(spec.time, spec.event.field)
        self._entry = _entry_rule(spec.entry, spec.time) if spec.entry else None
        self._outside = LeftOut("outside_follow_up", "")

    def read(
        self, fields: Fields, events: Array, fractions: Array | None, spreads_dates: bool
    ) -> tuple[Parsed, Array, Array]:
        """Each record's time, its event flag, and its entry."""
        spec, stated = self._spec, self.time.stated(fields, events)
        placed = self.time.place(stated.numbers, fractions, spreads_dates)
        time, entry, readings = placed.time, np.zeros(len(fields)), [stated]
        if self._entry and spec.entry:
            entries = self._entries(self._entry, spec.entry.field, fields, placed, fractions)
            readings.append(entries)
            # Those that come out in the wrong order share a unit of time, so can change places.
            entry, time = np.fmin(time, entries.numbers[:, 0]), np.fmax(time, entries.numbers[:, 0])
        if (last_day := spec.time.last_day) and fractions is not None:
            is_late = placed.end > last_day.toordinal()
            closing = (last_day.toordinal() - placed.start + fractions) / self._unit
            time, events = np.where(is_late, closing, time), np.where(is_late, 0 * events, events)
        if spec.time.period:
            entry = np.maximum(entry, (spec.time.period[0].toordinal() - placed.start) / self._unit)
        if spec.landmark:
            time, entry = from_landmark(spec.landmark, time, entry)
        faulty = Parsed.beside(readings) if len(readings) > 1 else stated
        reading = Parsed(np.where(faulty.failed, np.nan, time)[:, None], faulty.faults)
        if (is_outside := reading.numbers[:, 0] <= entry).any():
            reading = reading.failing(is_outside, self._outside)
        return reading, events, entry

    def _entries(
        self, rule: Rule, field: str, fields: Fields, placed: Placed, fractions: Array | None
    ) -> Parsed:
        """An entry in whole units is spread as a time is, but zero stays zero."""
        stated, resolution = rule(fields[field]), self.time.resolution
        first, last, is_date = stated.numbers.T
        if fractions is None or not resolution:
            entry, is_after = first, first > placed.longest
        else:
            units = first / resolution + 0.5 * (self._spec.time.rounding == "midpoint")
            is_rounded = (abs(units - units.round()) < 1e-9) & (first > 0)
            low, high = (np.where(is_rounded, one, first) for one in self.time.bounds(first))
            if (dated := is_date == 1).any():
                days = np.where(first > placed.earliest, [first, last + 1] - placed.start, 0)
                low, high = np.where(dated, np.maximum(days, 0) / self._unit, [low, high])
                first = np.where(dated, (first - placed.earliest) / self._unit, first)
            entry = low + (high - low) * (fractions * 2**24 % 1)  # the later half of its 48 bits
            is_after = np.where(dated, first, low) >= placed.longest
        reading = Parsed(entry[:, None], stated.faults)
        if not len(late := np.flatnonzero(is_after)):
            return reading
        remedy = "it is after the end of the case's follow-up; correct one of them"
        values = map(fields[field].value, late.tolist())
        faults = [Rejected.for_value("invalid_entry", field, value, remedy) for value in values]
        return reading.failing(late, faults)


def _entry_rule(spec: EntrySpec, time: TimeSpec) -> Rule:
    """It gives a number twice, or the first and the last day of a date, and which it is."""
    field, missing = spec.field, missing_codes(spec)[0] | missing_codes(time)[0]
    may_be_date = bool(time.start) and spec.dates is not False
    has_serials = not names_epoch(time.format)
    is_unclear = may_be_date and not spec.dates and "epoch_days" in time.format

    def read(value: Any) -> tuple[float, float, bool]:
        spelling = code(required(value, field))
        if spelling in missing:
            raise LeftOut("missing_entry", field)
        x = None if is_boolean(value) else number(without_unit(spelling, time.unit))
        day = may_be_date and (
            read_date(value, time.format) or (has_serials and read_serial(value))
        )
        if day and x and is_unclear and abs(x) < MOST_DAYS:
            remedy = (
                "it could be days since 1970 or since the start; set entry.dates to true or false"
            )
        elif day and x and x < 10_000 and not spec.dates and (time.unit or "days") == "days":
            remedy = "it could be a year or a count of days; set entry.dates to true or false"
        elif day:
            return day.earliest, day.latest, True
        elif x is not None and 0 <= x <= LARGEST_NUMBER and not spec.dates:
            return x, x, False
        elif time.start:
            remedy = "an entry is a date, or a time from 0 up; add a sentinel to entry.missing"
        else:
            remedy = (
                "an entry is a number from 0 up on the time's scale, and a date needs time.start "
                "and time.end; add a sentinel to entry.missing"
            )
        raise Rejected.for_value("invalid_entry", field, value, remedy)

    largest = LARGEST_NUMBER  # of the numbers that are surely no dates
    if may_be_date:
        largest = -1 if spec.dates else 0 if is_unclear else _FIRST_YEAR - 1

    def plain(x: Array) -> Array:
        x = within(x, 0, largest, numbers_among(missing))
        return np.column_stack([x, x, np.zeros(len(x))])

    return Rule(read, 3, plain)
