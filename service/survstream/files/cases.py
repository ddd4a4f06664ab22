"""A table's rows as case records that hold the model's fields and nothing else."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from difflib import get_close_matches
from itertools import chain, islice
from typing import Any

from survstream.errors import InputError
from survstream.files.decimals import detect_mark, plain_number
from survstream.files.grids import Table
from survstream.records.mapping import Record, flatten
from survstream.records.outcomes import Rejected
from survstream.records.spec import Interval, ModelSpec
from survstream.records.values import fold, identifier, number

_SAMPLED_ROWS = 20_000
_EXCEL_TEXT = re.compile(r'="(.*)"')


def declared_words(spec: ModelSpec) -> list[str]:
    words = [*spec.event.event, *spec.event.censored, *spec.event.missing, *spec.time.missing]
    for covariate in spec.covariates.values():
        levels = covariate.levels or {}
        words += [*levels, *chain(*levels.values()), *covariate.labels, *covariate.missing]
    words += chain(*(rule for rule in spec.where.values() if not isinstance(rule, Interval)))
    return [str(word) for word in words]


class CaseReader:
    """Yields records in the form of schemas/case.avsc, so `fit` maps what `publish` would send."""

    def __init__(
        self, table: Table, spec: ModelSpec, decimal: str | None, keep: Sequence[str] = ()
    ) -> None:
        self._table, self._spec, self._mark = table, spec, decimal
        self._numbers = set(spec.number_fields)
        self._columns = {field: self._require(field) for field in [*spec.fields, *keep]}
        self.id_column = self._find(spec.id) or self._find("case_id")
        if spec.track_cases and not self.id_column:
            self._require(spec.id)

    def __iter__(self) -> Iterator[tuple[int, Record | Rejected]]:
        head = list(islice(self._table.records, _SAMPLED_ROWS))
        if self._mark is None:
            rows = (flatten(row) for _, row in head if isinstance(row, dict))
            cells = {str(row.get(self._columns[field])) for row in rows for field in self._numbers}
            self._mark = detect_mark(cells, self._table.delimiter)
        for count, (line, row) in enumerate(chain(head, self._table.records)):
            yield line, row if isinstance(row, Rejected) else self._case(row, count, line)

    def _case(self, row: Record, count: int, line: int) -> Record | Rejected:
        case_id = identifier(_scalar(flatten(row).get(self.id_column or "")))
        case = {"case_id": case_id} | self._version(row, line)
        if case_id is None:
            case["source_row"] = count if row.get("source_row") is None else row["source_row"]
        earlier = row.get("previous")
        if isinstance(earlier, dict):
            if absent := set(self._columns.values()) - set(flatten(earlier)):
                detail = f"previous has no field {min(absent)!r}: give the whole earlier record"
                return Rejected("invalid_previous", detail, "previous")
            case["previous"] = self._version(earlier, line)
        return case

    def _version(self, row: Record, line: int) -> Record:
        fields, values = flatten(row), {}
        for field, column in self._columns.items():
            value = _scalar(fields.get(column))
            if isinstance(value, str) and field in self._numbers:
                value = self._number(value, line, column)
            values[field] = value
        version: Record = {"time": None, "event": None}
        if type(values.get("time")) in (int, float):
            version["time"] = float(values.pop("time"))
        if type(values.get("event")) in (bool, int, str):
            version["event"] = values.pop("event")
        return version | {"covariates": values}

    def _number(self, cell: str, line: int, column: str) -> Any:
        if cell.isascii() and cell.isdigit() and len(cell) < 16:
            return int(cell)
        plain = plain_number(cell, self._mark, f"line {line}, column {column!r},")
        parsed = number(plain.lower())
        return plain if parsed is None or abs(parsed) > 1e300 else parsed

    def _find(self, field: str) -> str | None:
        columns = self._table.columns
        found = [c for c in columns if c == field] or [c for c in columns if fold(c) == fold(field)]
        if len(found) > 1:
            raise InputError(f"the file has {len(found)} columns named {field!r}: rename one")
        return found[0] if found else None

    def _require(self, field: str) -> str:
        if column := self._find(field):
            return column
        close = get_close_matches(field, self._table.columns, n=1)
        listed = f"its columns are {self._table.columns[:30]}"
        hint = f"did you mean {close[0]!r}?" if close else listed
        raise InputError(f"the model needs the column {field!r}, which the file lacks; {hint}")


def _scalar(value: Any) -> Any:
    """A value that JSON and Avro can both carry."""
    if isinstance(value, str):
        quoted = value.startswith("=") and _EXCEL_TEXT.fullmatch(value)
        text = quoted[1] if quoted else value
        return text if text.isascii() else text.encode(errors="replace").decode()
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if value is None or (isinstance(value, int | float) and abs(value) < 2**63):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.isoformat() if isinstance(value, date) else str(value)
