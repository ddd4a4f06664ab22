"""Every check in one list, and their turns on a stream."""

import json
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from survstream.records.columnar import arrow
from survstream.records.columnar.columns import Fields
from survstream.records.quality.coherence import contradictions
from survstream.records.quality.design import outcome_signs, reference_signs
from survstream.records.quality.linkage import linkage_signs
from survstream.records.quality.losses import loss_signs
from survstream.records.quality.placeholders import date_signs, placeholder_signs
from survstream.records.quality.sample import RECURRING, Sample, Sign, StatedReader
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.records.spec.event_names import is_event_flag
from survstream.stats._demography import OLDEST
from survstream.stats.compiled import Array

_ENOUGH_RECORDS = 100
_FIRST_RECORDS, _LATEST_RECORDS, _SECONDS_BETWEEN = 1000, 20_000, 60


def signs(sample: Sample, displaced: int = 0) -> Iterator[Sign]:
    """`displaced` counts the tracked cases that a record from outside the cohort has removed."""
    yield from loss_signs(sample)
    yield from (dates := list(date_signs(sample)))
    yield from contradictions(sample)
    yield from _settings(sample, displaced)
    if sample.is_whole or sample.used.sum() >= _ENOUGH_RECORDS:
        yield from placeholder_signs(sample)
        yield from outcome_signs(sample)
        yield from _misreadings(sample)
    if sample.is_whole:  # a stream's latest records are no cohort
        yield from reference_signs(sample)
        yield from () if dates else linkage_signs(sample)


class QualityMonitor:
    """Checks a stream's latest records: at first after each read, and then now and again."""

    def __init__(self, spec: ModelSpec, reader: StatedReader) -> None:
        self._spec, self._reader = spec, reader
        self._parts = deque[tuple[Reports, Array]]()
        self._held = self._seen = self._due = 0
        self._due_at, self._told = 0.0, set[tuple[str, str]]()
        self.displaced = 0

    def observe(self, fields: Fields, reports: Reports) -> None:
        nameless = replace(reports, ids=pa.nulls(len(reports), arrow.BINARY), previous=None)
        self._parts.append((nameless, self._reader.read(fields)))
        self._held, self._seen = self._held + len(reports), self._seen + len(reports)
        while self._held - len(self._parts[0][0]) >= _LATEST_RECORDS:
            self._held -= len(self._parts.popleft()[0])

    def news(self) -> list[tuple[str, str]]:
        """The kind and the words of each warning that has not been given yet."""
        if not self._parts or (self._seen < self._due and time.monotonic() < self._due_at):
            return []
        wait = min(self._seen, _LATEST_RECORDS) if self._seen >= _FIRST_RECORDS else 0
        self._due, self._due_at = self._seen + wait, time.monotonic() + _SECONDS_BETWEEN
        reports, stated = zip(*self._parts, strict=True)
        sample = Sample(self._spec, Reports.joined(reports), np.concatenate(stated), False)
        fresh = [one for one in signs(sample, self.displaced) if one[:2] not in self._told]
        self._told.update(one[:2] for one in fresh)
        return [(one.kind, one.words) for one in fresh]


def _settings(sample: Sample, displaced: int) -> Iterator[Sign]:
    spec, event, used = sample.spec, sample.spec.event, sample.used.sum()
    if used and not event.is_declared and not is_event_flag(event.field):
        words = (
            f"true in field {event.field!r} was read as the event, and false as censored; "
            "to confirm or reverse that, declare event = [...] and censored = [...]"
        )
        yield Sign("event_name", event.field, words)
    if used and spec.time.presume_alive is True and len(spec.time.ends) == 1 < len(event.censored):
        words = (
            "presume_alive carried on every censored case; if one of the censored codes is a "
            'death of another cause, list those that mean alive: presume_alive = ["Alive"]'
        )
        yield Sign("presumed", event.field, words)
    if displaced >= (1 if sample.is_whole else max(RECURRING, used / 100)):
        apart = json.dumps([*spec.id_fields, *spec.where], ensure_ascii=False)
        words = (
            f"{displaced:,} cases were removed by a later record with the same id that "
            "is outside model.where. If those are other tumours or endpoints, and not "
            f"corrections, give model.id the fields that tell them apart, such as {apart}"
        )
        yield Sign("displaced", "", words)


def _misreadings(sample: Sample) -> Iterator[Sign]:
    spec, event = sample.spec.time, sample.spec.event
    if spec.resolution and not spec.start and "rounding" not in spec.model_fields_set:
        units = sample.first_filled(spec.ends)[sample.used] / spec.resolution
        if np.count_nonzero(abs(units - np.floor(units) - 0.5) < 1e-6) > 0.9 * len(units):
            words = (
                "the times lie halfway between whole units, but were taken as rounded down, which "
                'makes them half a unit too long; set time.rounding = "midpoint"'
            )
            yield Sign("midpoints", "", words)
    age = sample.spec.population and sample.spec.population.age
    if age and sample.used.any():
        stated, years = (
            sample.values[age.field][sample.used],
            sample.reports.rows["age"][sample.used],
        )
        if years.max() < 2 or (age.unit != "years" and stated.max() <= OLDEST):
            words = (
                f"no case is older than {years.max():.1f} years, so field {age.field!r} may not "
                f"be in {age.unit}; see the unit of population.age"
            )
            yield Sign("age_unit", age.field, words)
    if event.otherwise and sample.events.any() != sample.censored.any():
        words = (
            f"every case is {'an event' if sample.events.any() else 'censored'}: see that "
            f"model.event spells its codes as field {event.field!r} does"
        )
        yield Sign("one_outcome", event.field, words)
