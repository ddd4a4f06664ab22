"""The one mapping from records to model rows, for the topic, `publish` and `fit` alike."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from survstream.records.columnar import arrow, ids
from survstream.records.columnar.change_events import ChangeEvents
from survstream.records.columnar.columns import (
    ABSENT,
    UNAVAILABLE,
    Fields,
    Record,
    RecordFields,
    flatten,
)
from survstream.records.columnar.digests import stable_fractions
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.quality.monitor import QualityMonitor
from survstream.records.quality.sample import StatedReader
from survstream.records.reading import readers
from survstream.records.reading.causes import CauseReader
from survstream.records.reading.follow_up import FollowUp
from survstream.records.reading.population import PopulationReader
from survstream.records.reading.rules import Parsed
from survstream.records.reading.strata import StratumNames, StratumReader
from survstream.records.reading.terms import TermReader
from survstream.records.reading.version import version_rule
from survstream.records.reports import Report, Reports, Row
from survstream.records.spec import ModelSpec
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

__all__ = ["Mapper", "Record", "Report", "Row", "flatten"]
Texts = Callable[[], arrow.Texts]  # made only if they are needed
_OWN_FIELDS = ("case_id", "source_row", "previous")


class Mapper:
    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.layout = spec, spec.layout
        # Every field that it may read.
        self.names = tuple(dict.fromkeys([*spec.fields, *spec.id_fields, *_OWN_FIELDS]))
        self.spreads_dates = True  # else a partial date is its middle, as older states have it
        self._filters = {name: readers.cohort_rule(name, rule) for name, rule in spec.where.items()}
        self._event, self._terms = readers.event_rule(spec.event), TermReader(spec)
        self._follow_up, self._strata = FollowUp(spec), StratumReader(spec.by)
        self._optional = _optional_readers(spec)
        self._causes = CauseReader(spec.causes) if spec.causes else None
        self._version = {spec.version: version_rule(spec.version)} if spec.version else {}
        self.stated = StatedReader(spec, self._follow_up.time.by_field)
        self.quality = QualityMonitor(spec, self.stated)
        self._tracks, self._id_name = spec.track_cases, ", ".join(spec.id_fields)
        self._spreads = bool(self._follow_up.time.resolution)
        self._fields = spec.fields

    def read_columns(self, fields: Fields, places: Texts, keys: Texts | None = None) -> Reports:
        """`keys` gives the ids in the messages' keys, for the records that have none of their own.

        A tie is spread by the record's id, else by its source_row, else by its place.
        """
        may_amend = isinstance(fields, ChangeEvents) or "previous" not in self._fields
        earlier = fields.previous() if may_amend and not self._tracks else None
        case_ids, fractions = pa.nulls(len(fields), arrow.BINARY), None
        if self._spreads or self._tracks or earlier:
            case_ids = ids.or_else(self.ids_of(fields), keys) if keys else self.ids_of(fields)
        if self._spreads:
            seeds = ids.or_else(case_ids, lambda: fields.identifiers("source_row", outermost=True))
            fractions = stable_fractions(ids.or_else(seeds, places))
        reports = self._versions(fields, case_ids, fractions)
        if earlier:
            reports = self._with_previous(reports, *earlier, fractions)
        if self._tracks and case_ids.null_count:
            name, nameless = self._id_name, np.flatnonzero(~arrow.is_valid(case_ids)).tolist()
            detail = f"field {name!r} is empty, and track_cases needs an id in every record"
            return reports.refusing(dict.fromkeys(nameless, Rejected("missing_id", detail, name)))
        return reports

    def read(self, record: Record, message: Any = None) -> Report:
        """One record, with the message that it came in. Raises Rejected."""
        place = b"" if message is None else place_of(message)
        reports = self.read_columns(RecordFields([record]), lambda: arrow.texts([place]))
        if isinstance(fault := reports.faults[0], Rejected):
            raise Rejected(fault.reason, fault.detail, fault.field)
        row = tuple(reports.rows.table[0].tolist()) if reports.has_row[0] else None
        previous = (
            tuple(reports.previous_rows.table[0].tolist()) if reports.has_previous[0] else None
        )
        return Report(ids.shown(reports.ids, 0), row, previous, fault)

    def ids_of(self, fields: Fields) -> arrow.Texts:
        stated = ids.combined([fields.identifiers(name) for name in self.spec.id_fields])
        return ids.or_else(stated, lambda: fields.identifiers("case_id", outermost=True))

    def read_profile(self, profile: Mapping[str, Any]) -> list[float]:
        """Covariate values in the user's own labels, keyed by covariate or by field."""
        return self._terms.read_profile(profile)

    def _versions(self, fields: Fields, case_ids: arrow.Texts, fractions: Array | None) -> Reports:
        """A record's fault is the first, in the order of the readings here."""
        spec, strata = self.spec, StratumNames()
        filters = [rule(fields[name]) for name, rule in self._filters.items()]
        event = self._event(fields[spec.event.field])
        time, events, entry = self._follow_up.read(
            fields, event.numbers[:, 0], fractions, self.spreads_dates
        )
        terms = self._terms.read(fields)
        optional = {name: read(fields) for name, read in self._optional.items()}
        if self._causes:
            optional["cause"] = self._causes.read(fields, events)
        if spec.by:
            optional["stratum"], strata = self._strata.read(fields)
        version = [rule(fields[name]) for name, rule in self._version.items()]

        faults, failed = np.full(len(fields), None), np.zeros(len(fields), bool)
        for reading in (*filters, time, event, *terms, *optional.values(), *version):
            if reading.faults is not None:
                first = reading.failed & ~failed
                faults[first], failed = reading.faults[first], failed | first
        columns = {name: reading.numbers for name, reading in optional.items()}
        columns |= {
            "time": np.where(failed, np.nan, time.numbers[:, 0]),
            "event": events,
            "entry": entry,
        }
        columns["covariates"] = np.hstack([np.empty((len(fields), 0)), *(t.numbers for t in terms)])
        rows, rejected = Rows.from_columns(self.layout, columns), failed.copy()
        rejected[failed] = [type(fault) is Rejected for fault in faults[failed]]
        versions = version[0].numbers[:, 0] if version else None
        reports = Reports(case_ids, rows, faults, rejected, None, strata, versions)
        return reports.refusing(self._unavailable(fields, faults))

    def _unavailable(self, fields: Fields, faults: Array) -> dict[int, Rejected]:
        """A change feed's placeholder would otherwise pass for a code, such as one of censoring."""
        found: dict[int, Rejected] = {}
        for name in reversed(self._fields):
            if UNAVAILABLE in fields[name].values:
                detail = (
                    f"the database did not send field {name!r}, since it is large and has not "
                    "changed: give the table REPLICA IDENTITY FULL"
                )
                rows = np.flatnonzero(fields[name].holds(lambda value: value == UNAVAILABLE))
                found |= dict.fromkeys(rows.tolist(), Rejected("unavailable_value", detail, name))

        def is_left_out_anyway(row: int) -> bool:
            fault = faults[row]
            is_filtered = isinstance(fault, LeftOut) and fault.field in self._filters
            return is_filtered and fields[fault.field].value(row) != UNAVAILABLE

        return {row: why for row, why in found.items() if not is_left_out_anyway(row)}

    def _with_previous(
        self, reports: Reports, at: Array, earlier: Fields, fractions: Array | None
    ) -> Reports:
        """An earlier version that is left out never entered the model, so it has no row."""
        case_ids, previous = arrow.take(reports.ids, at), Rows.blank(self.layout, len(reports))
        versions = self._versions(earlier, case_ids, None if fractions is None else fractions[at])
        previous.table[at] = versions.rows.table
        previous.time[reports.rejected] = np.nan
        refusals: dict[int, Rejected] = {}

        def refuse(which: Array, reason: str, detail: str, field: str = "previous") -> None:
            for position in at[which].tolist():
                refusals.setdefault(position, Rejected(reason, detail, field))

        if self.spec.method == "mm":
            detail = "method 'mm' cannot take back the previous version; use method 'joint'"
            refuse(np.arange(len(at)), "amendment_refused", detail)
        if self._spreads:
            detail = "an amendment needs the case's id, which decides how its time is spread"
            refuse(~arrow.is_valid(case_ids), "missing_id", detail, self._id_name)
        for name in self.spec.fields:
            detail = (
                f"previous has no field {name!r}: it must be the whole earlier record, "
                "with null for what was missing"
            )
            refuse(earlier[name].holds(lambda value: value is ABSENT), "invalid_previous", detail)
        for row, fault in versions.rejections().items():
            detail = f"in previous, {fault.detail}. If that version was rejected, omit previous"
            refuse(np.array([row]), "invalid_previous", detail)
        strata = versions.strata | reports.strata
        return replace(reports, previous=previous, strata=strata).refusing(refusals)


def _optional_readers(spec: ModelSpec) -> dict[str, Callable[[Fields], Parsed]]:
    """By its name in the layout, the reader of each column that depends on no other."""
    found: dict[str, Callable[[Fields], Parsed]] = {}
    if weight := spec.weight:
        rule = readers.weight_rule(weight)
        found["weight"] = lambda fields: rule(fields[weight.field])
    if spec.population:
        reader = PopulationReader(spec, spec.population)
        found |= {"age": reader.age, "date": reader.date, "population": reader.group}
    return found


def place_of(message: Any) -> bytes:
    return b"%d:%d" % (message.partition(), message.offset())
