"""The one mapping from records to model rows, for the topic, `publish` and `fit` alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from survstream.errors import InputError
from survstream.records import arrow, ids, readers
from survstream.records.columns import ABSENT, Fields, Record, RecordFields, flatten
from survstream.records.digests import stable_fractions
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reports import Report, Reports, Row
from survstream.records.spec import ModelSpec
from survstream.records.strata import Strata, StratumReader
from survstream.records.strays import StrayGuard
from survstream.records.times import TimeReader
from survstream.records.watch import Watch
from survstream.stats.compiled import Array

__all__ = ["Mapper", "Record", "Report", "Row", "flatten"]


class Versions(NamedTuple):
    """Rows whose times are still to be placed, and the first fault of each record."""

    rows: Array
    times: Array  # as they are stated
    faults: Array
    failed: Array
    strata: Strata


class Mapper:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.width = spec, spec.row_width
        self.watch, self.guard = Watch(spec), StrayGuard(spec)
        own = "case_id", "source_row", "previous"
        self.names = tuple(
            dict.fromkeys([*spec.fields, *spec.id_fields, *own])
        )  # all that it reads
        self.spreads_dates = True  # else a partial date is its middle, as older states have it
        self._filters = {name: readers.cohort_rule(name, rule) for name, rule in spec.where.items()}
        self._time, self._event = TimeReader(spec.time), readers.event_rule(spec.event)
        self._covariates = [
            (covariate.field, readers.covariate_rule(name, covariate))
            for name, covariate in spec.covariates.items()
        ]
        self._strata = StratumReader(spec.by) if spec.by else None
        self._tracks, self._id_name = spec.track_cases, ", ".join(spec.id_fields)
        self.spreads = bool(self._time.resolution)
        self.reads_previous = not spec.track_cases and "previous" not in spec.fields

    def read_columns(self, fields: Fields, places: Callable[[], arrow.Texts]) -> Reports:
        """A tie is spread by the record's id, else by its source_row, else by its place."""
        earlier = fields.previous() if self.reads_previous else None
        case_ids, fractions = pa.nulls(len(fields), arrow.BINARY), None
        if self.spreads or self._tracks or earlier:
            stated = ids.combined([fields.identifiers(name) for name in self.spec.id_fields])
            case_ids = ids.or_else(stated, lambda: fields.identifiers("case_id", outermost=True))
        if self.spreads:
            keys = ids.or_else(case_ids, lambda: fields.identifiers("source_row", outermost=True))
            fractions = stable_fractions(ids.or_else(keys, places))
        versions = self.versions(fields)
        rows = self._placed(versions, fractions)
        reports = Reports(
            case_ids, rows, versions.faults, _is_rejected(versions), None, versions.strata
        )
        if earlier:
            reports = self._with_previous(reports, *earlier, fractions)
        if self._tracks and case_ids.null_count:
            name = self._id_name
            detail = f"field {name!r} is empty, and track_cases needs an id in every record"
            nameless = np.flatnonzero(~arrow.is_valid(case_ids)).tolist()
            reports = reports.refusing(
                dict.fromkeys(nameless, Rejected("missing_id", detail, name))
            )
        return reports

    def read(self, record: Record, message: Any = None) -> Report:
        """One record, with the message that it came in. Raises Rejected."""
        place = b"" if message is None else place_of(message)
        reports = self.read_columns(RecordFields([record]), lambda: arrow.texts([place]))
        if isinstance(fault := reports.faults[0], Rejected):
            raise Rejected(fault.reason, fault.detail, fault.field)
        row = tuple(reports.rows[0].tolist()) if reports.has_row[0] else None
        previous = tuple(reports.previous_rows[0].tolist()) if reports.has_previous[0] else None
        return Report(ids.shown(reports.ids, 0), row, previous, fault)

    def read_tombstones(self, keys: Sequence[bytes | None]) -> Reports:
        case_ids = ids.of_values([key and key.decode(errors="replace") for key in keys])
        reports = replace(Reports.blank(len(keys), self.width), ids=case_ids)
        if self._tracks:
            refused = np.flatnonzero(~arrow.is_valid(case_ids)).tolist()
            fault = Rejected("missing_id", "a tombstone needs its case's id as the message key")
        else:
            refused = list(range(len(keys)))
            fault = Rejected("tombstone", "a tombstone removes a case only with model.track_cases")
        return reports.refusing(dict.fromkeys(refused, fault))

    def read_profile(self, profile: Mapping[str, Any]) -> list[float]:
        """Covariate values in the user's own labels, keyed by covariate or by field."""
        names = {c.field: name for name, c in self.spec.covariates.items()}
        names |= {name: name for name in self.spec.covariates}
        given = {names.get(key, key): value for key, value in profile.items()}
        if set(given) != set(self.spec.covariates):
            raise InputError(
                f"a profile gives a value for each of {list(self.spec.covariates)}, "
                f"but this one has {list(profile)}"
            )
        row: list[float] = []
        for name, (_, rule) in zip(self.spec.covariates, self._covariates, strict=True):
            try:
                row += rule.read(given[name])
            except Rejected as rejected:
                raise InputError(rejected.detail) from None
            except LeftOut:
                raise InputError(f"the profile's value for {name!r} means 'missing'") from None
        return row

    def versions(self, fields: Fields) -> Versions:
        filters = [rule(fields[name]) for name, rule in self._filters.items()]
        event = self._event(fields[self.spec.event.field])
        time = self._time.stated(fields, event.numbers[:, 0])
        covariates = [rule(fields[name]) for name, rule in self._covariates]
        faults, failed = np.full(len(fields), None), np.zeros(len(fields), bool)
        strata: Strata = {}
        if self._strata:
            stratum, strata = self._strata.read(fields)
            covariates.append(stratum)
        for reading in (*filters, time, event, *covariates):
            if reading.faults is not None:
                first = reading.failed & ~failed
                faults[first], failed = reading.faults[first], failed | first
        parts = [time.numbers[:, :1], event.numbers, *(one.numbers for one in covariates)]
        return Versions(np.hstack(parts), time.numbers, faults, failed, strata)

    def spread(self, times: Array, fractions: Array | None) -> Array:
        """Stated times as the model has them."""
        return self._time.spread(times, fractions, self.spreads_dates)

    def _placed(self, versions: Versions, fractions: Array | None) -> Array:
        rows = versions.rows
        rows[:, 0] = np.where(versions.failed, np.nan, self.spread(versions.times, fractions))
        return rows

    def _with_previous(
        self, reports: Reports, at: Array, earlier: Fields, fractions: Array | None
    ) -> Reports:
        """An earlier version that is left out never entered the model, so it has no row."""
        versions, previous = self.versions(earlier), np.full_like(reports.rows, np.nan)
        previous[at] = self._placed(versions, None if fractions is None else fractions[at])
        previous[reports.rejected] = np.nan
        refusals: dict[int, Rejected] = {}

        def refuse(which: Array, reason: str, detail: str, field: str = "previous") -> None:
            for position in at[which].tolist():
                refusals.setdefault(position, Rejected(reason, detail, field))

        if self.spec.method == "mm":
            detail = "method 'mm' cannot take back the previous version; use method 'joint'"
            refuse(np.arange(len(at)), "amendment_refused", detail)
        if self.spreads:
            detail = "an amendment needs the case's id, which decides how its time is spread"
            refuse(~arrow.is_valid(reports.ids)[at], "missing_id", detail, self._id_name)
        for name in self.spec.fields:
            detail = (
                f"previous has no field {name!r}: it must be the whole earlier record, "
                "with null for what was missing"
            )
            refuse(earlier[name].holds(lambda value: value is ABSENT), "invalid_previous", detail)
        for row in np.flatnonzero(_is_rejected(versions)):
            cause = versions.faults[row].detail
            detail = f"in previous, {cause}. If that version was rejected, omit previous"
            refuse(np.array([row]), "invalid_previous", detail)
        strata = versions.strata | reports.strata
        return replace(reports, previous=previous, strata=strata).refusing(refusals)


def place_of(message: Any) -> bytes:
    return b"%d:%d" % (message.partition(), message.offset())


def _is_rejected(versions: Versions) -> Array:
    rejected: Array = versions.failed.copy()
    rejected[versions.failed] = [type(one) is Rejected for one in versions.faults[versions.failed]]
    return rejected
