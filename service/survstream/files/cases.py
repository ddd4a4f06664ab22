"""A table's rows as cases that hold the model's fields and nothing else."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survstream.errors import InputError
from survstream.files.conventions.date_order import DateOrder
from survstream.files.conventions.decimals import (
    OtherMark,
    Thousands,
    detect_mark,
    plain_number,
    unclear_mark,
)
from survstream.files.conventions.labels import as_declared
from survstream.files.conventions.redcap import by_record, visit_columns
from survstream.files.conventions.spreadsheet_dates import with_dates_checked
from survstream.files.tables import Chunk, Table, quoted
from survstream.records.columnar import arrow, cells, ids
from survstream.records.columnar.columns import FLOAT, INTEGER, Column
from survstream.records.outcomes import Rejected
from survstream.records.reading.dates import DAYS_IN
from survstream.records.spec import Interval, ModelSpec
from survstream.records.spec.file import FileOptions
from survstream.records.values import codes, fold, loose_name, number
from survstream.stats.compiled import Array
from survstream.wire.columns_out import CaseColumns

_SAMPLED_ROWS = 20_000
_EARLIER = "previous."


def declared_words(spec: ModelSpec) -> list[str]:
    words = [*spec.event.event, *spec.event.censored, *spec.event.missing, *spec.time.missing]
    for covariate in spec.covariates.values():
        levels = covariate.levels or {}
        words += [*levels, *chain(*levels.values()), *covariate.labels, *covariate.missing]
    words += spec.population.sex.meanings if spec.population else ()
    words += chain(*(rule for rule in spec.where.values() if not isinstance(rule, Interval)))
    return [str(word) for word in words]


class Portion(NamedTuple):
    cases: CaseColumns
    lines: Array
    counts: Array  # of the rows before each in the file
    rejected: list[tuple[int, Rejected]]
    written: dict[str, pa.ChunkedArray]  # by field: the cells before they were made plain

    def as_written(self, row: int, fault: Rejected) -> Rejected:
        """The fault of a case, quoting its value as the file spells it."""
        if (field := fault.field) not in self.written:
            return fault
        value, cell = self.cases.columns[field].value(row), self.written[field][row].as_py()
        opening = Rejected.for_value(fault.reason, field, value, "").detail
        if not isinstance(cell, str) or cell == str(value) or not fault.detail.startswith(opening):
            return fault
        return Rejected.for_value(fault.reason, field, cell, fault.detail.removeprefix(opening))


class CaseReader:
    """Yields cases in the form of schemas/case.avsc, so `fit` maps what `publish` would send."""

    def __init__(
        self, table: Table, spec: ModelSpec, options: FileOptions, keep: Sequence[str] = ()
    ) -> None:
        self._table, self._spec = table, spec
        self._mark: str | None = options.decimal
        self._is_mark_known = options.decimal is not None
        self._numbers = set(spec.number_fields)
        self._columns = {field: self._require(field) for field in [*spec.fields, *keep]}
        self.id_columns = self._find_ids()
        self._date_fields = dict.fromkeys(spec.date_fields)
        if spec.population:
            self._date_fields |= dict.fromkeys(
                d.field for d in spec.population.dates if not d.format
            )
        dates = [self._columns[field] for field in self._date_fields]
        table = self._one_row_a_case(as_declared(table, spec, self._columns, options))
        self._table = with_dates_checked(table, spec.time, dates)
        self._thousands = {self._columns[f]: Thousands() for f in self._numbers if not self._mark}
        self._other_marks: dict[str, OtherMark] = {}
        self._dates = DateOrder(spec.time, dates)
        units = {c.field: fold(c.unit or "") for c in spec.covariates.values()}
        units |= dict.fromkeys(
            [*spec.time.fields, *([spec.entry.field] if spec.entry else [])],
            spec.time.unit or "days",
        )
        if spec.population and (age := spec.population.age):
            units[age.field] = age.unit
        self._units = {field: unit for field, unit in units.items() if unit in DAYS_IN}
        self._amends = table.nested and not spec.track_cases and "previous" not in spec.fields

    def __iter__(self) -> Iterator[Portion]:
        table, count = self._table, 0
        names = [*self._columns.values(), *self.id_columns]
        names += ["source_row"] if table.nested or "source_row" in table.columns else []
        if self._amends:
            names += ["previous", *(_EARLIER + column for column in self._columns.values())]
        for chunk in self._dates.settled(table.chunks(list(dict.fromkeys(names)))):
            before = np.searchsorted(sorted(line for line, _ in chunk.rejected), chunk.lines)
            counts = count + np.arange(len(chunk.lines)) + before
            count += len(chunk.lines) + len(chunk.rejected)
            written = {field: chunk.table[column] for field, column in self._columns.items()}
            yield Portion(self._cases(chunk), chunk.lines, counts, chunk.rejected, written)
        for guess in self._dates.guesses():
            table.guess(*guess)
        for name, thousands in sorted(self._thousands.items()):
            if self._mark != "," and (cell := thousands.example(self._mark)):
                raise unclear_mark(f"column {name!r}", cell)

    def _one_row_a_case(self, table: Table) -> Table:
        """A configuration that names REDCap's visits has chosen among the rows itself."""
        visits, spec = visit_columns(table), self._spec
        if not visits or set(visits) & {*self._columns.values(), *self.id_columns}:
            return table
        status = self._columns[spec.event.field]
        latest = [status, *(self._columns[field] for field in spec.time.ends)]
        events = codes(spec.event.event if spec.event.is_declared else [1])
        return by_record(table, latest, status, events)

    def _cases(self, chunk: Chunk) -> CaseColumns:
        table, lines = chunk.table, chunk.lines
        if not self._is_mark_known and len(lines):
            self._mark, self._is_mark_known = self._detect_mark(table), True
            has_text = (cells.is_text(cells.whole(table[self._columns[f]])) for f in self._numbers)
            if self._mark and any(has_text):
                self._table.guess("decimal mark", "comma" if self._mark == "," else "point")
        for name, thousands in self._thousands.items():
            if not thousands.is_ruled_out and cells.is_text(array := cells.whole(table[name])):
                thousands.observe(cell.as_py() for cell in pc.unique(array).drop_null())
        parts = [cells.as_ids(cells.whole(table[column])) for column in self.id_columns]
        case_ids = ids.combined(parts) if parts else pa.nulls(len(lines), arrow.BINARY)
        numbered, earlier = Column.of([None]).take(np.zeros(len(lines), np.int64)), None
        if case_ids.null_count and "source_row" in table.column_names:
            numbered = self._column(cells.whole(table["source_row"]), "source_row", lines, True)
        if self._amends and pa.types.is_boolean((flags := cells.whole(table["previous"])).type):
            rows = np.flatnonzero(arrow.to_numpy(flags, bool) & arrow.is_valid(flags))
            amending = table.take(arrow.from_numpy(rows))
            earlier = (rows, self._version(amending, lines[rows], _EARLIER)) if len(rows) else None
        source_rows = np.where(numbered.numbers % 1 == 0, numbered.numbers, np.nan)
        return CaseColumns(case_ids, self._version(table, lines), source_rows, earlier)

    def _version(self, table: pa.Table, lines: Array, prefix: str = "") -> dict[str, Column]:
        return {
            field: self._column(
                cells.whole(table[prefix + column]), field, lines, field in self._numbers
            )
            for field, column in self._columns.items()
        }

    def _column(self, array: pa.Array, field: str, lines: Array, is_number: bool) -> Column:
        name = self._columns.get(field, field)
        other_mark = self._other_marks.setdefault(name, OtherMark(name))

        def read(cell: str, row: int) -> Any:
            if cell.isascii() and cell.isdigit() and len(cell) < 16:
                return int(cell)
            other_mark.check(cell, self._mark)
            plain = plain_number(cell, self._mark, f"line {lines[row]}, column {name!r},")
            parsed = number(plain.lower())
            return plain if parsed is None or abs(parsed) > 1e300 else parsed

        if is_number and cells.is_text(array):
            column = cells.as_numbers(array, self._mark, read)
        else:
            column = cells.as_column(array, DAYS_IN.get(self._units.get(field, "")))
        if pa.types.is_duration(array.type) and field in self._units:
            self._table.guess("unit", f"durations, counted in {self._units[field]}", name)
        if field in self._date_fields:
            column = replace(column, values=[self._dates.as_iso(v, name) for v in column.values])
        if field == "time":  # the schema's own field is a double
            return replace(column, index=np.where(column.index == INTEGER, FLOAT, column.index))
        return column

    def _detect_mark(self, table: pa.Table) -> str | None:
        shown: list[Any] = []
        for field in self._numbers:
            array = cells.whole(table[self._columns[field]][:_SAMPLED_ROWS])
            if cells.is_text(array):
                shown += pc.unique(
                    array.filter(pc.match_substring_regex(array, "[.,]"))
                ).to_pylist()
            elif pa.types.is_floating(array.type):
                shown += pc.unique(array[:100]).to_pylist()
        return detect_mark(map(str, shown), self._table.delimiter)

    def _find_ids(self) -> list[str]:
        """An id of one field is optional in the data, and `case_id` can stand in for any."""
        fields = self._spec.id_fields
        found = [column for field in fields if (column := self._find(field))]
        if len(found) == len(fields):
            return found
        if (general := self._find("case_id")) and not found:
            return [general]
        is_needed = self._spec.track_cases or len(fields) > 1
        return list(map(self._require, fields)) if is_needed else []

    def _find(self, field: str) -> str | None:
        columns = self._table.columns
        found = [c for c in columns if c == field] or [c for c in columns if fold(c) == fold(field)]
        if len(found) > 1:
            raise InputError(f"the file has {len(found)} columns named {field!r}: rename one")
        # A column that another field names outright is not this one's.
        others = {fold(name) for name in (*self._spec.fields, *self._spec.id_fields)}
        alike = [c for c in columns if loose_name(c) == loose_name(field) and fold(c) not in others]
        if field not in self._spec.fields and "id" not in self._spec.model_fields_set:
            alike = []  # no id was asked for
        if not found and len(alike) > 1:
            raise InputError(
                f"the columns {quoted(alike)} could each be {field!r}: name one exactly"
            )
        return next(iter(found or alike), None)

    def _require(self, field: str) -> str:
        if column := self._find(field):
            return column
        close = get_close_matches(field, self._table.columns, n=1)
        listed = f"its columns are {quoted(self._table.columns)}"
        hint = f"did you mean {close[0]!r}?" if close else listed
        raise InputError(f"the model needs the column {field!r}, which the file lacks; {hint}")
