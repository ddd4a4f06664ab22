"""From a batch of reports to one change of the model: what enters it, and what is taken back."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from survstream.model.strata import by_stratum, codes_of
from survstream.model.versions import PARTITION, Stamps, judge, no_stamps
from survstream.records.columnar import arrow
from survstream.records.outcomes import Outcome, Rejected
from survstream.records.reading.strata import name_of
from survstream.records.reports import Reports
from survstream.stats.compiled import Array, kernel
from survstream.stats.estimator import Estimator
from survstream.stats.rows import Change, Rows

_NOT_ADDED, _NEW, _REPLACING = range(3)


@dataclass(frozen=True)
class Settlement:
    change: Change
    outcomes: Counter[Outcome]
    refused: dict[int, Rejected]  # by position among the reports
    reasons: Counter[str]  # of the reports left out or refused
    decisive: Array  # the positions of the reports that give a tracked case its new row or stamp
    stamps: Array  # that those leave
    displaced: int = 0  # tracked cases removed by a report from outside the cohort


def surplus_strata(reports: Reports, known: Collection[float], limit: int) -> dict[int, Rejected]:
    """Strata are taken in the order of their first records, while there is room."""
    if len({*known, *reports.strata}) <= limit:
        return {}
    places = np.flatnonzero(reports.has_row)
    codes = codes_of(reports.rows)[places]
    new = [code for code in dict.fromkeys(codes.tolist()) if code not in known]
    is_surplus = np.isin(codes, new[max(limit - len(known), 0) :])
    return {
        place: Rejected(
            "too_many_strata",
            f"the stratum {name_of(reports.strata[code])!r} would be one more "
            f"than model.max_strata ({limit}): check the fields of model.by, or raise it",
        )
        for place, code in zip(places[is_surplus].tolist(), codes[is_surplus], strict=True)
    }


def settle(
    reports: Reports,
    estimator: Callable[[float], Estimator],
    tracked: Rows | None,
    stamps: Stamps | None,
) -> Settlement:
    """Without `stamps`, tracked reports count in their order."""
    rows, enters, refused = reports.rows, reports.has_row, reports.rejections()
    decisive, previous = np.arange(0), reports.previous_rows
    stale, before, after = np.zeros(len(rows), bool), *[no_stamps(len(rows))] * 2
    if tracked is not None:
        _, cases = arrow.distinct(reports.ids)
        if stamps:
            stale, before, after = judge(cases.astype(np.int64), reports.rejected, *stamps)
        previous, is_last = _earlier_versions(rows, cases, reports.rejected | stale, tracked)
        differs = (enters | tracked.is_present) & ~rows.equals(tracked)
        decisive = np.flatnonzero(is_last & (differs | bool(stamps)))
    enters, leaves = enters & ~stale, previous.is_present
    idle = ~(enters | leaves | reports.rejected | stale)
    left_out = idle.copy()
    left_out[idle] = reports.faults[idle].astype(bool)  # a delete has no fault
    moves = (enters | leaves) & ~rows.equals(previous)
    change, unknown = _change(rows, previous, enters & moves, leaves & moves, estimator)
    refused |= dict.fromkeys(np.flatnonzero(unknown).tolist(), Rejected.unknown_previous())
    removes = moves & ~enters & ~unknown
    counts = {
        Outcome.USED: int((enters & ~leaves).sum()),
        Outcome.AMENDED: int((moves & enters & leaves & ~unknown).sum()),
        Outcome.REMOVED: int(removes.sum()),
        Outcome.STALE: int(stale.sum()),
        Outcome.UNMATCHED: int((idle & ~left_out & np.isnan(before[:, PARTITION])).sum()),
        Outcome.LEFT_OUT: int(left_out.sum()),
        Outcome.REJECTED: len(refused),
    }
    outcomes = +Counter(counts | {Outcome.UNCHANGED: len(rows) - sum(counts.values())})
    reasons = Counter(fault.reason for fault in (*reports.faults[left_out], *refused.values()))
    causes = [fault.reason for fault in reports.faults[removes] if fault and tracked is not None]
    displaced = causes.count("outside_cohort")
    return Settlement(change, outcomes, refused, reasons, decisive, after[decisive], displaced)


def _earlier_versions(rows: Rows, case: Array, ignored: Array, tracked: Rows) -> tuple[Rows, Array]:
    """The row that each report's case had just before it, and whether it is that case's last."""
    order = np.flatnonzero(~ignored)
    order = order[np.argsort(case[order], kind="stable")]
    follows = case[order[1:]] == case[order[:-1]]
    previous = tracked.blanked(ignored)
    previous.table[order[1:][follows]] = rows.table[order[:-1][follows]]

    is_last = np.zeros(len(rows), bool)
    is_last[order], is_last[order[:-1][follows]] = True, False
    return previous, is_last


def _change(
    rows: Rows,
    previous: Rows,
    enters: Array,
    leaves: Array,
    estimator: Callable[[float], Estimator],
) -> tuple[Change, Array]:
    """With a flag for each report whose earlier version the model does not hold."""
    if not leaves.any():
        return Change.adding(rows if enters.all() else rows.take(enters)), leaves
    after, before = np.full((2, len(rows)), -1)
    after[enters], before[leaves] = _labels(rows.take(enters), previous.take(leaves))
    added, removed, unknown = _replace(before, after, *_stock(previous, leaves, estimator))
    new = rows.take(added == _NEW)
    return Change(new + rows.take(added == _REPLACING), previous.take(removed), len(new)), unknown


def _labels(some: Rows, others: Rows) -> list[Array]:
    """Numbers from 0 up, one for equal rows."""
    table = (some + others).table + 0.0  # no negative zero
    as_bytes = pa.binary(table[0].nbytes), len(table), [None, pa.py_buffer(table)]
    return np.split(arrow.distinct(pa.Array.from_buffers(*as_bytes))[1], [len(some)])


def _stock(
    previous: Rows, leaves: Array, estimator: Callable[[float], Estimator]
) -> tuple[Array, Array]:
    """How many rows of each kind can be taken back, and the kind of each report's earlier version.

    During a stratum's warm-up, equal rows are of a kind. After it, those of one outcome are.
    """
    stock, kind, places = list[int](), np.zeros(len(previous), np.int64), np.flatnonzero(leaves)
    for code, own, rows in by_stratum(previous.take(places)):
        member = estimator(code)
        kinds, counts = rows.event, [member.n_records - member.n_events, member.n_events]
        if (held := member.held) is not None:
            kinds, kept = _labels(rows.select(held.layout), held)
            counts = np.bincount(kept, minlength=len(rows))[: len(rows)].tolist()
        kind[places[own]] = len(stock) + kinds
        stock += counts
    return np.array(stock), kind


@kernel
def _replace(before: Array, after: Array, stock: Array, kinds: Array) -> tuple[Array, Array, Array]:
    """Versions that come and go within the batch cancel, and never touch the sums.

    Equal rows have one label. `latest` is the last report that added a label, and `earlier` leads
    from it to the others.
    """
    count = len(before)
    added, removed, unknown = np.zeros(count, np.int8), before < -1, before < -1
    latest, earlier = np.full(2 * count, -1), np.full(count, -1)
    for i in range(count):
        label, role = before[i], _NEW
        if label >= 0 and latest[label] >= 0:
            slot = latest[label]
            role, added[slot], latest[label] = added[slot], _NOT_ADDED, earlier[slot]
        elif label >= 0 and stock[kinds[i]]:
            stock[kinds[i]] -= 1
            role, removed[i] = _REPLACING, True
        elif label >= 0:
            unknown[i] = True
            continue
        if after[i] >= 0:
            added[i], earlier[i], latest[after[i]] = role, latest[after[i]], i
    return added, removed, unknown
