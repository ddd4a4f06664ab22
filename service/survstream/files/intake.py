"""The pass over a file: every row is checked and counted before any is fitted or sent.

What is kept of a row is its model row, its id and a few numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from survstream.errors import InputError
from survstream.files.cases import CaseReader, Portion, declared_words
from survstream.files.census import Census
from survstream.files.formats import open_table
from survstream.files.order import Numbering, shuffled
from survstream.model.model import Model
from survstream.model.strays import StrayGuard
from survstream.records.columnar import arrow, ids
from survstream.records.columnar.digests import digests
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Outcome
from survstream.records.quality.linkage import Calendar
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.records.spec.file import FileOptions
from survstream.stats.compiled import Array
from survstream.wire.columns_out import CaseColumns

_MANY_ROWS = 10


@dataclass(frozen=True)
class Source:
    path: Path
    options: FileOptions
    seed: int | None  # None keeps the file's order
    keep: Sequence[str] = ()
    streams: bool = True  # else nothing may depend on the order of the rows


@dataclass(frozen=True)
class Intake:
    """The rows that are neither rejected nor replaced, in the file's order."""

    reports: Reports
    positions: Array  # among all the cases that were read
    source_rows: Array
    census: Census

    def order(self, seed: int | None) -> Array:
        return shuffled(
            ids.or_else(self.reports.ids, lambda: arrow.numerals(self.source_rows)), seed
        )


def take_in(source: Source, mapper: Mapper, on_read: Callable[[CaseColumns], None]) -> Intake:
    """`on_read` is given all the cases, some at a time, as they would be sent."""
    spec, census = mapper.spec, Census()
    reports, lines, source_rows = _read(source, mapper, census, on_read)
    pa.default_memory_pool().release_unused()
    strays = StrayGuard(spec).refusals(reports, Model.new(spec).estimator)
    for position in sorted(strays):
        census.reject(strays[position], f"line {lines[position]}")
    mapper.quality.strays.update(stray.field for stray in strays.values())
    kept = ~reports.rejected
    kept[list(strays)] = False
    if spec.track_cases:
        kept = _last_versions(reports, kept, mapper, census)
    reports = reports.take(kept)
    used = reports.has_row
    census.used = int(used.sum())
    census.leave_out(reports.faults[~used])
    census.warnings += mapper.quality.warnings(is_whole=True).values()
    _require_usable(source.path, mapper, census, reports.rows.event[used])
    census.warnings += _warnings(reports, spec, census)
    return Intake(reports, np.flatnonzero(kept), source_rows[kept], census)


def unusable(path: Path, census: Census) -> InputError:
    warnings = (f"Warning: {warning}" for warning in census.warnings)
    lines = [f"{path} has no row that the model can use", *census.lines(), *warnings]
    return InputError("\n".join(lines))


def _read(
    source: Source, mapper: Mapper, census: Census, on_read: Callable[[CaseColumns], None]
) -> tuple[Reports, Array, Array]:
    """With each report's line and source_row."""
    spec, numbering = mapper.spec, None if source.streams else Numbering()
    parts, lines, source_rows = [Reports.blank(0, mapper.layout)], [np.arange(0)], [np.arange(0)]
    calendar = Calendar(spec.time) if spec.time.start and not spec.time.presume_alive else None
    with open_table(source.path, source.options, spec.fields, declared_words(spec)) as table:
        reader = CaseReader(table, spec, source.options, source.keep)
        for portion in reader:
            cases = portion.cases
            reports = mapper.read_columns(cases, partial(_places, portion, numbering))
            mapper.quality.observe(cases, reports)
            if calendar:
                days, used = mapper.stated_days(cases, reports), reports.has_row
                calendar.observe(days[used], reports.rows.event[used])
            faulty = [(portion.lines[at], why) for at, why in reports.rejections().items()]
            for line, rejected in sorted([*portion.rejected, *faulty], key=lambda pair: pair[0]):
                census.reject(rejected, f"line {line}")
            reports.faults[reports.rejected] = None  # each may quote a value of its own
            stated = cases.source_rows
            cases.source_rows = np.where(np.isnan(stated), portion.counts, stated)
            on_read(cases)
            parts.append(replace(reports, ids=cases.ids))
            lines.append(portion.lines)
            source_rows.append(cases.source_rows.astype(np.int64))
        census.warnings += table.warnings + (calendar.warnings() if calendar else [])
    if not reader.id_columns and "id" in spec.model_fields_set:
        census.warnings.append(f"the file has no column {spec.id!r}, so its cases have no ids")
    return Reports.joined(parts), np.concatenate(lines), np.concatenate(source_rows)


def _places(portion: Portion, numbering: Numbering | None) -> arrow.Texts:
    if not numbering:
        return arrow.numerals(portion.counts)
    cases, places = portion.cases, portion.counts.copy()
    rows = np.flatnonzero(~arrow.is_valid(cases.ids) & np.isnan(cases.source_rows))
    places[rows] = numbering.numbers({name: c.take(rows) for name, c in cases.columns.items()})
    return arrow.numerals(places)


def _last_versions(reports: Reports, sound: Array, mapper: Mapper, census: Census) -> Array:
    names, case = arrow.distinct(reports.ids)
    last = np.full(len(names), -1)
    np.maximum.at(last, case[sound], np.flatnonzero(sound))
    kept = np.zeros(len(reports), bool)
    kept[last[last >= 0]] = True
    if replaced := int(sound.sum() - kept.sum()):
        name = ", ".join(mapper.spec.id_fields)
        census.unused[Outcome.LEFT_OUT, "replaced_by_a_later_row", name] = replaced
        faults = reports.faults[last[np.unique(case[sound & ~kept & reports.has_row])]]
        mapper.quality.displaced += [fault.reason for fault in faults if fault].count(
            "outside_cohort"
        )
    return kept


def _require_usable(path: Path, mapper: Mapper, census: Census, flags: Array) -> None:
    spec = mapper.spec
    key = Outcome.REJECTED, "undeclared_event_code", spec.event.field
    # A whole outcome is missing: in an undeclared 1/2 coding, the 1s would pass as events.
    is_one_outcome = flags.all() or not flags.any()
    if is_one_outcome and census.unused[key] >= (_MANY_ROWS if spec.event.is_declared else 1):
        raise InputError(f"{path}, {census.examples[key]}")
    # With tracking, a file may serve only to take cases out of the service's model.
    removes = (
        spec.track_cases and census.totals()[Outcome.LEFT_OUT] and not mapper.quality.displaced
    )
    if not (census.used or removes):
        raise unusable(path, census)


def _warnings(reports: Reports, spec: ModelSpec, census: Census) -> list[str]:
    found = []
    if census.totals()[Outcome.REJECTED] >= max(census.used / 20, _MANY_ROWS):
        found.append("so many rows were rejected that the rest may give a biased fit")
    if spec.track_cases:
        return found
    # An amendment repeats its id on purpose.
    named = reports.ids.filter(
        arrow.from_numpy(reports.has_row & ~reports.has_previous)
    ).drop_null()
    hashes = np.sort(digests(named, 8).view(np.uint64)[:, 0])  # far smaller than a table of ids
    if repeats := int((hashes[1:] == hashes[:-1]).sum()):
        found.append(
            f"{repeats:,} rows have a repeated id, and each counts as a case of its own; if they "
            "are follow-up reports, set model.track_cases = true; if they are other tumours or "
            "endpoints, choose among them with model.where, or give model.id several fields"
        )
    return found
