"""The pass over a file: every row is checked and counted before any is fitted or sent.

What is kept of a row is its model row, its id and a few numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from survstream.errors import InputError
from survstream.files.cases import CaseReader, Portion, declared_words
from survstream.files.census import Census
from survstream.files.formats import open_table
from survstream.files.growing import GrowingArray
from survstream.files.order import Numbering, shuffled
from survstream.model.model import Model
from survstream.model.strays import StrayGuard
from survstream.records.columnar import arrow, ids
from survstream.records.columnar.digests import digests
from survstream.records.mapping import Mapper
from survstream.records.outcomes import LeftOut, Outcome, Rejected
from survstream.records.quality.monitor import signs
from survstream.records.quality.sample import Sample, stated_values
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.records.spec.file import FileOptions
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows
from survstream.wire.columns_out import CaseColumns

_MANY_ROWS = 10


@dataclass(frozen=True)
class Source:
    path: Path
    options: FileOptions
    seed: int | None  # None keeps the file's order
    keep: Sequence[str] = ()
    streams: bool = True  # else nothing may depend on the order of the rows


@dataclass
class Intake:
    """The rows that are neither rejected nor replaced, in the file's order.

    Unless the source streams, those that change no model are left out too.
    """

    reports: Reports
    times: dict[str, Array]  # what the time's fields stated; see Sample
    is_kept: Array  # for each case that was read
    source_rows: Array  # they stand in for missing ids, so it is empty if none is missing
    census: Census

    @cached_property
    def positions(self) -> Array:
        """Among all the cases that were read."""
        return np.flatnonzero(self.is_kept)

    def forget_ids(self) -> None:
        """To make room for a fit, once no case will be named or put in order."""
        self.reports = replace(self.reports, ids=pa.nulls(len(self.reports)))
        pa.default_memory_pool().release_unused()

    def order(self, seed: int | None) -> Array:
        return shuffled(
            ids.or_else(self.reports.ids, lambda: arrow.numerals(self.source_rows)), seed
        )


def take_in(source: Source, mapper: Mapper, on_read: Callable[[CaseColumns], None]) -> Intake:
    """`on_read` is given all the cases, some at a time, as they would be sent."""
    spec, census = mapper.spec, Census()
    reports, stated, lines, source_rows = _read(source, mapper, census, on_read)
    pa.default_memory_pool().release_unused()
    strays = StrayGuard(spec).refusals(reports, Model.new(spec).estimator)
    for position in sorted(strays):
        census.reject(strays[position], f"line {lines[position]}", reports.rows.event[position])
    reports = reports.refusing(strays)
    kept, displaced = _last_versions(reports, spec, census)
    judged = kept | reports.rejected
    sample = Sample(spec, reports.take(judged), _take(stated, judged), is_whole=True)
    census.warnings[:0] = [sign.words for sign in signs(sample, displaced)]
    used, unused = kept & reports.has_row, kept & ~reports.has_row
    census.used = int(used.sum())
    census.leave_out(reports.faults[unused], reports.rows.event[unused])
    _require_usable(source.path, spec, census, reports.rows.event[used], displaced)
    census.warnings += _warnings(reports, used, spec, census)
    if not source.streams:  # so that the fit can use these very rows
        kept &= used | reports.has_previous
    times = {name: stated_values(spec, stated)[name][kept] for name in spec.time.fields}
    del sample, stated, lines  # to make room for the copy
    reports = reports.take(kept)
    if not reports.faults.any():
        reports = replace(reports, faults=np.broadcast_to(np.array(None), len(reports)))
    source_rows = source_rows[kept] if len(source_rows) else source_rows
    pa.default_memory_pool().release_unused()
    return Intake(reports, times, kept, source_rows, census)


def unusable(path: Path, census: Census) -> InputError:
    warnings = (f"Warning: {warning}" for warning in census.warnings)
    lines = [f"{path} has no row that the model can use", *census.lines(), *warnings]
    lines += [f"Assumed {guess}" for guess in census.guesses]
    return InputError("\n".join(lines))


def _read(
    source: Source, mapper: Mapper, census: Census, on_read: Callable[[CaseColumns], None]
) -> tuple[Reports, Array, Array, Array]:
    """With what each report stated, its line and its source_row."""
    spec, numbering = mapper.spec, None if source.streams else Numbering()
    parts, no_row = [Reports.blank(0, mapper.layout)], Rows.blank(mapper.layout, 1).table
    rows, stated = (
        GrowingArray(float, mapper.layout.width),
        GrowingArray(float, mapper.stated.width),
    )
    lines, source_rows = GrowingArray(np.uint32), GrowingArray(np.int64)
    with open_table(source.path, source.options, spec.fields, declared_words(spec)) as table:
        reader = CaseReader(table, spec, source.options, source.keep)
        for portion in reader:
            cases = portion.cases
            reports = mapper.read_columns(cases, partial(_places, portion, numbering))
            stated.add(mapper.stated.read(cases))
            _count_rejections(portion, reports, census)
            given = cases.source_rows
            cases.source_rows = np.where(np.isnan(given), portion.counts, given)
            on_read(cases)
            rows.add(reports.rows.table)
            blank = Rows.of(mapper.layout, np.broadcast_to(no_row, reports.rows.table.shape))
            parts.append(replace(reports, ids=cases.ids, rows=blank))
            lines.add(portion.lines)
            source_rows.add(cases.source_rows)
        census.warnings += table.warnings
        census.guesses = table.guesses
    if not reader.id_columns and "id" in spec.model_fields_set:
        census.warnings.append(f"the file has no column {spec.id!r}, so its cases have no ids")
    joined = Reports.joined(parts, Rows.of(mapper.layout, rows.whole()))
    stand_ins = source_rows.whole() if joined.ids.null_count else np.arange(0)
    return joined, stated.whole(), lines.whole(), stand_ins


def _count_rejections(portion: Portion, reports: Reports, census: Census) -> None:
    """Each may quote a value of its own, so the reports keep only the first fault of each kind."""
    events, kinds = reports.rows.event, dict[tuple[str, str], Rejected]()
    faulty = [(line, why, np.nan) for line, why in portion.rejected]
    for at, why in reports.rejections().items():
        if (kind := (why.reason, why.field)) not in kinds:
            kinds[kind] = portion.as_written(at, why)
        reports.faults[at] = kinds[kind]
        faulty.append((portion.lines[at], kinds[kind], events[at]))
    for line, why, event in sorted(faulty, key=lambda one: one[0]):
        census.reject(why, f"line {line}", event)


def _take(table: Array, chosen: Array) -> Array:
    return table if chosen.all() else table[chosen]


def _places(portion: Portion, numbering: Numbering | None) -> arrow.Texts:
    if not numbering:
        return arrow.numerals(portion.counts)
    cases, places = portion.cases, portion.counts.copy()
    rows = np.flatnonzero(~arrow.is_valid(cases.ids) & np.isnan(cases.source_rows))
    places[rows] = numbering.numbers({name: c.take(rows) for name, c in cases.columns.items()})
    return arrow.numerals(places)


def _last_versions(reports: Reports, spec: ModelSpec, census: Census) -> tuple[Array, int]:
    """Flags those that count. With the number of cases whose last row is outside the cohort."""
    sound = ~reports.rejected
    if not spec.track_cases:
        return sound, 0
    names, case = arrow.distinct(reports.ids)
    last = np.full(len(names), -1)
    np.maximum.at(last, case[sound], np.flatnonzero(sound))
    kept = np.zeros(len(reports), bool)
    kept[last[last >= 0]] = True
    replaced, why = sound & ~kept, LeftOut("replaced_by_a_later_row", ", ".join(spec.id_fields))
    census.leave_out(np.full(replaced.sum(), why), reports.rows.event[replaced])
    faults = reports.faults[last[np.unique(case[replaced & reports.has_row])]]
    return kept, [fault.reason for fault in faults if fault].count("outside_cohort")


def _require_usable(
    path: Path, spec: ModelSpec, census: Census, flags: Array, displaced: int
) -> None:
    key = Outcome.REJECTED, "undeclared_event_code", spec.event.field
    # A whole outcome is missing: in an undeclared 1/2 coding, the 1s would pass as events.
    is_one_outcome = flags.all() or not flags.any()
    if is_one_outcome and census.unused[key] >= (_MANY_ROWS if spec.event.is_declared else 1):
        raise InputError(f"{path}, {census.examples[key]}")
    # With tracking, a file may serve only to take cases out of the service's model.
    removes = spec.track_cases and census.totals()[Outcome.LEFT_OUT] and not displaced
    if not (census.used or removes):
        raise unusable(path, census)


def _warnings(reports: Reports, used: Array, spec: ModelSpec, census: Census) -> list[str]:
    found = []
    if census.totals()[Outcome.REJECTED] >= max(census.used / 20, _MANY_ROWS):
        found.append("so many rows were rejected that the rest may give a biased fit")
    if spec.track_cases:
        return found
    # An amendment repeats its id on purpose.
    named = reports.ids.filter(arrow.from_numpy(used & ~reports.has_previous)).drop_null()
    hashes = np.sort(digests(named, 8).view(np.uint64)[:, 0])  # far smaller than a table of ids
    if repeats := int((hashes[1:] == hashes[:-1]).sum()):
        found.append(
            f"{repeats:,} rows have a repeated id, and each counts as a case of its own; if they "
            "are follow-up reports, set model.track_cases = true; if they are other tumours or "
            "endpoints, choose among them with model.where, or give model.id several fields"
        )
    return found
