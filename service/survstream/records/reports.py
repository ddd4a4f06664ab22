"""What records say of their cases, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from survstream.records.columnar import arrow
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.strata import StratumNames
from survstream.stats.compiled import Array
from survstream.stats.layout import Layout
from survstream.stats.rows import Rows

Row = tuple[float, ...]  # see ModelSpec.layout


class Report(NamedTuple):
    """What one record says. Without a row, the case does not belong in the model."""

    case_id: str | None  # read only if it matters
    row: Row | None
    previous: Row | None = None
    left_out: LeftOut | None = None


@dataclass(frozen=True)
class Reports:
    """A report without a row has NaN for its time. It keeps its event flag, if that was read."""

    ids: arrow.Texts  # null where there is none, or it does not matter
    rows: Rows
    faults: Array  # why there is no row: a Fault, or None for a delete
    rejected: Array  # whether that is a Rejected; the report then changes nothing
    previous: Rows | None = None  # the rows that they replace, if any does
    strata: StratumNames = field(default_factory=dict)  # those of these rows, and maybe more
    versions: Array | None = None  # the field model.version, where it is finite

    @classmethod
    def blank(cls, count: int, layout: Layout) -> "Reports":
        rows, faults = Rows.blank(layout, count), np.full(count, None)
        return cls(pa.nulls(count, arrow.BINARY), rows, faults, np.zeros(count, bool))

    @classmethod
    def joined(cls, parts: Sequence["Reports"], rows: Rows | None = None) -> "Reports":
        """`rows` stand for those of the parts, if they were gathered apart."""
        if len(parts) == 1:
            return parts[0]
        amends = any(part.previous is not None for part in parts)
        is_versioned = any(part.versions is not None for part in parts)
        return cls(
            pa.concat_arrays([part.ids for part in parts]),
            Rows.joined([part.rows for part in parts]) if rows is None else rows,
            np.concatenate([part.faults for part in parts]),
            np.concatenate([part.rejected for part in parts]),
            Rows.joined([part.previous_rows for part in parts]) if amends else None,
            {code: values for part in reversed(parts) for code, values in part.strata.items()},
            np.concatenate([part._version_column for part in parts]) if is_versioned else None,
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def has_row(self) -> Array:
        return self.rows.is_present

    @property
    def is_deletion(self) -> Array:
        found = ~self.has_row
        found[found] = ~self.faults[found].astype(bool)
        return found

    @property
    def has_previous(self) -> Array:
        return np.zeros(len(self), bool) if self.previous is None else self.previous.is_present

    @property
    def previous_rows(self) -> Rows:
        return Rows.blank(self.rows.layout, len(self)) if self.previous is None else self.previous

    @property
    def _version_column(self) -> Array:
        return np.full(len(self), np.nan) if self.versions is None else self.versions

    def take(self, chosen: Array) -> "Reports":
        """By positions, or by a flag for each."""
        if chosen.dtype == bool and chosen.all():
            return self
        at = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        previous = None if self.previous is None else self.previous.take(at)
        ids, faults = arrow.take(self.ids, at), self.faults[at]
        rows, versions = self.rows.take(at), None if self.versions is None else self.versions[at]
        return Reports(ids, rows, faults, self.rejected[at], previous, self.strata, versions)

    def refusing(self, refusals: Mapping[int, Rejected]) -> "Reports":
        if not refusals:
            return self
        at = list(refusals)
        rows, faults, rejected = self.rows.blanked(at), self.faults.copy(), self.rejected.copy()
        faults[at], rejected[at] = list(refusals.values()), True
        previous = None if self.previous is None else self.previous.blanked(at)
        return replace(self, rows=rows, faults=faults, rejected=rejected, previous=previous)

    def rejections(self) -> dict[int, Rejected]:
        at = np.flatnonzero(self.rejected)
        return dict(zip(at.tolist(), self.faults[at], strict=True))
