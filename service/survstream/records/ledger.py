"""From a batch of reports to one change of the model: what enters it, and what is taken back."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from survstream.records import arrow
from survstream.records.outcomes import Outcome, Rejected
from survstream.records.reports import Reports, has_row
from survstream.records.spec import ModelSpec
from survstream.records.strays import StrayGuard
from survstream.stats.compiled import Array, kernel
from survstream.stats.estimator import Estimator, Setup
from survstream.stats.online import new_estimator
from survstream.stats.rows import Change, Rows

_NOT_ADDED, _NEW, _REPLACING = range(3)


@dataclass(frozen=True)
class Cases:
    """Tracked cases that have changed. One that is gone has NaN for its time."""

    ids: arrow.Texts
    rows: Array

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True)
class Settlement:
    change: Change
    outcomes: Counter[Outcome]
    refused: dict[int, Rejected]  # by position among the reports
    reasons: Counter[str]  # of the reports left out or refused
    cases: Cases
    displaced: int = 0  # tracked cases removed by a report from outside the cohort


def empty_estimator(spec: ModelSpec) -> Estimator:
    setup = Setup(
        np.array(spec.taus),
        spec.terms,
        spec.seed,
        spec.warmup,
        spec.resamples,
        literal_grid=spec.literal_grid,
        min_events_above=spec.min_events_above,
    )
    return new_estimator(spec.method, setup)


def settle(
    reports: Reports,
    state: Estimator,
    tracked: Array | None = None,
    guard: StrayGuard | None = None,
) -> Settlement:
    """`tracked` has the stored row of each report's case, or NaN, if the model tracks them."""
    if guard:
        judged = None if tracked is None else reports.has_row & ~_equal(reports.rows, tracked)
        reports = reports.refusing(guard.refusals(reports, state, judged))
    rows, enters, refused = reports.rows, reports.has_row, reports.rejections()
    cases, previous = Cases(reports.ids[:0], rows[:0]), reports.previous_rows
    if tracked is not None:
        previous, cases = _earlier_versions(reports, tracked)
    leaves = has_row(previous)
    left_out = ~(enters | leaves | reports.rejected)
    left_out[left_out] = reports.faults[left_out].astype(bool)  # a tombstone has no fault
    moves = (enters | leaves) & ~_equal(rows, previous)
    change, unknown = _change(rows, previous, enters & moves, leaves & moves, state)
    refused |= dict.fromkeys(np.flatnonzero(unknown).tolist(), Rejected.unknown_previous())
    removes = moves & ~enters & ~unknown
    counts = {
        Outcome.USED: int((enters & ~leaves).sum()),
        Outcome.AMENDED: int((moves & enters & leaves & ~unknown).sum()),
        Outcome.REMOVED: int(removes.sum()),
        Outcome.LEFT_OUT: int(left_out.sum()),
        Outcome.REJECTED: len(refused),
    }
    outcomes = +Counter(counts | {Outcome.UNCHANGED: len(rows) - sum(counts.values())})
    reasons = Counter(fault.reason for fault in (*reports.faults[left_out], *refused.values()))
    causes = [fault.reason for fault in reports.faults[removes] if fault and tracked is not None]
    return Settlement(change, outcomes, refused, reasons, cases, causes.count("outside_cohort"))


def _equal(rows: Array, others: Array) -> Array:
    equal: Array = (rows == others).all(axis=1)
    return equal


def _earlier_versions(reports: Reports, tracked: Array) -> tuple[Array, Cases]:
    """The row that each report's case had just before it, and what the cases end as."""
    _, case = arrow.distinct(reports.ids)
    order = np.flatnonzero(~reports.rejected)
    order = order[np.argsort(case[order], kind="stable")]
    follows = case[order[1:]] == case[order[:-1]]
    previous = np.where(reports.rejected[:, None], np.nan, tracked)
    previous[order[1:][follows]] = reports.rows[order[:-1][follows]]
    is_last = np.zeros(len(reports), bool)
    is_last[order], is_last[order[:-1][follows]] = True, False
    differs = (reports.has_row | has_row(tracked)) & ~_equal(reports.rows, tracked)
    changed = reports.take(is_last & differs)
    return previous, Cases(changed.ids, changed.rows)


def _change(
    rows: Array, previous: Array, enters: Array, leaves: Array, state: Estimator
) -> tuple[Change, Array]:
    """With a flag for each report whose earlier version the model does not hold."""
    if not leaves.any():
        return Change.adding(Rows(rows if enters.all() else rows[enters])), leaves
    held = rows[:0] if state.held is None else state.held.table
    versions = np.concatenate([rows[enters], previous[leaves], held]) + 0.0  # no negative zero
    as_bytes = pa.binary(versions[0].nbytes), len(versions), [None, pa.py_buffer(versions)]
    distinct, labels = arrow.distinct(pa.Array.from_buffers(*as_bytes))
    after, before = np.full(len(rows), -1), np.full(len(rows), -1)
    after[enters], before[leaves], kept = np.split(labels, np.cumsum([enters.sum(), leaves.sum()]))
    # After the warm-up only the counts of events and censored records can be checked.
    stock = np.bincount(kept, minlength=len(distinct)) + len(rows) * (state.held is None)
    removable = np.array([state.n_records - state.n_events, state.n_events])
    added, removed, unknown = _replace(before, after, previous[:, 1] == 1, stock, removable)
    new = rows[added == _NEW]
    entering = Rows(np.concatenate([new, rows[added == _REPLACING]]))
    return Change(entering, Rows(previous[removed]), len(new)), unknown


@kernel
def _replace(
    before: Array, after: Array, was_event: Array, stock: Array, removable: Array
) -> tuple[Array, Array, Array]:
    """Versions that come and go within the batch cancel, and never touch the sums.

    Equal rows have one label. `latest` is the last report that added a label, and `earlier` leads
    from it to the others.
    """
    count = len(before)
    added, removed, unknown = np.zeros(count, np.int8), before < -1, before < -1
    latest, earlier = np.full(len(stock), -1), np.full(count, -1)
    for i in range(count):
        label, kind = before[i], _NEW
        if label >= 0 and latest[label] >= 0:
            slot = latest[label]
            kind, added[slot], latest[label] = added[slot], _NOT_ADDED, earlier[slot]
        elif label >= 0 and stock[label] and removable[int(was_event[i])]:
            stock[label] -= 1
            removable[int(was_event[i])] -= 1
            kind, removed[i] = _REPLACING, True
        elif label >= 0:
            unknown[i] = True
            continue
        if after[i] >= 0:
            added[i], earlier[i], latest[after[i]] = kind, latest[after[i]], i
    return added, removed, unknown
