"""From a batch of reports to one change of the model: what enters it, and what is taken back."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from survstream.records.columnar import arrow
from survstream.records.outcomes import Outcome, Rejected
from survstream.records.reports import Reports, has_row
from survstream.records.setup import setup_of
from survstream.records.spec import ModelSpec
from survstream.records.strays import StrayGuard
from survstream.stats.compiled import Array, kernel
from survstream.stats.estimator import Estimator
from survstream.stats.online import new_estimator
from survstream.stats.rows import Change
from survstream.stats.strata import Strata, by_stratum, member_of, positions_by_code

_NOT_ADDED, _NEW, _REPLACING = range(3)


@dataclass(frozen=True)
class Settlement:
    change: Change
    outcomes: Counter[Outcome]
    refused: dict[int, Rejected]  # by position among the reports
    reasons: Counter[str]  # of the reports left out or refused
    decisive: Array  # the positions of the reports that leave a tracked case with another row
    displaced: int = 0  # tracked cases removed by a report from outside the cohort


def empty_estimator(spec: ModelSpec) -> Estimator:
    empty = new_estimator(spec.method, setup_of(spec))
    return Strata(empty, limit=spec.max_strata) if spec.by else empty


def settle(
    reports: Reports,
    state: Estimator,
    tracked: Array | None = None,
    guard: StrayGuard | None = None,
) -> Settlement:
    """`tracked` has the stored row of each report's case, or NaN, if the model tracks them."""
    if isinstance(state, Strata):
        reports = reports.refusing(_past_the_limit(reports, state))
    if guard:
        judged = (
            reports.has_row if tracked is None else reports.has_row & ~_equal(reports.rows, tracked)
        )
        reports = reports.refusing(find_strays(reports, judged, state, guard))
    rows, enters, refused = reports.rows, reports.has_row, reports.rejections()
    decisive, previous = np.arange(0), reports.previous_rows
    if tracked is not None:
        previous, decisive = _earlier_versions(reports, tracked)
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
    return Settlement(change, outcomes, refused, reasons, decisive, causes.count("outside_cohort"))


def _past_the_limit(reports: Reports, state: Strata) -> dict[int, Rejected]:
    """Strata are taken in the order of their first records, while there is room."""
    places = np.flatnonzero(reports.has_row)
    codes = reports.rows[places, -1]
    new = [code for code in dict.fromkeys(codes.tolist()) if code not in state.members]
    surplus = new[max(state.limit - len(state.members), 0) :]
    return {
        int(place): Rejected(
            "too_many_strata",
            f"the stratum {'/'.join(reports.strata[reports.rows[place, -1]])!r} would be one more "
            f"than model.max_strata ({state.limit}): check the fields of model.by, or raise it",
        )
        for place in places[np.isin(codes, surplus)]
    }


def find_strays(
    reports: Reports, judged: Array, state: Estimator, guard: StrayGuard
) -> dict[int, Rejected]:
    """Each stratum is judged by its own values."""
    if not isinstance(state, Strata):
        return guard.refusals(reports, state, judged)
    codes = np.where(reports.has_row, reports.rows[:, -1], reports.previous_rows[:, -1])
    if reports.previous is not None:  # one that was in another stratum is not judged by this one
        stays = reports.previous[:, -1:] == codes[:, None]
        reports = replace(reports, previous=np.where(stays, reports.previous, np.nan))
    refusals, some = dict[int, Rejected](), np.flatnonzero(judged | reports.has_previous)
    for code, places in positions_by_code(codes[some]):
        own = some[places]
        found = guard.refusals(reports.take(own), state.member(code), judged[own])
        refusals |= {int(own[place]): rejected for place, rejected in found.items()}
    return refusals


def _equal(rows: Array, others: Array) -> Array:
    equal: Array = (rows == others).all(axis=1)
    return equal


def _earlier_versions(reports: Reports, tracked: Array) -> tuple[Array, Array]:
    """The row that each report's case had just before it, and the decisive reports."""
    _, case = arrow.distinct(reports.ids)
    order = np.flatnonzero(~reports.rejected)
    order = order[np.argsort(case[order], kind="stable")]
    follows = case[order[1:]] == case[order[:-1]]
    previous = np.where(reports.rejected[:, None], np.nan, tracked)
    previous[order[1:][follows]] = reports.rows[order[:-1][follows]]
    is_last = np.zeros(len(reports), bool)
    is_last[order], is_last[order[:-1][follows]] = True, False
    differs = (reports.has_row | has_row(tracked)) & ~_equal(reports.rows, tracked)
    return previous, np.flatnonzero(is_last & differs)


def _change(
    rows: Array, previous: Array, enters: Array, leaves: Array, state: Estimator
) -> tuple[Change, Array]:
    """With a flag for each report whose earlier version the model does not hold."""
    as_rows = partial(replace, state.setup.no_rows())
    if not leaves.any():
        return Change.adding(as_rows(table=rows if enters.all() else rows[enters])), leaves
    held, is_summed, pool, removable = _stock(previous, leaves, state)
    versions = np.concatenate([rows[enters], previous[leaves], held]) + 0.0  # no negative zero
    as_bytes = pa.binary(versions[0].nbytes), len(versions), [None, pa.py_buffer(versions)]
    distinct, labels = arrow.distinct(pa.Array.from_buffers(*as_bytes))
    after, before = np.full(len(rows), -1), np.full(len(rows), -1)
    after[enters], before[leaves], kept = np.split(labels, np.cumsum([enters.sum(), leaves.sum()]))
    stock = np.bincount(kept, minlength=len(distinct))
    stock[before[is_summed]] = len(rows)
    added, removed, unknown = _replace(before, after, pool, stock, removable)
    new = rows[added == _NEW]
    entering = as_rows(table=np.concatenate([new, rows[added == _REPLACING]]))
    return Change(entering, as_rows(table=previous[removed]), len(new)), unknown


def _stock(previous: Array, leaves: Array, state: Estimator) -> tuple[Array, Array, Array, Array]:
    """What can be taken back. After its warm-up, a stratum knows only how many of each outcome.

    Returns the rows that are held, a flag for each report whose stratum holds none, each
    report's pool (a stratum's events, or its censored records), and the size of each pool.
    """
    held, removable, places = [previous[:0]], list[int](), np.flatnonzero(leaves)
    is_summed, pool = np.zeros(len(previous), bool), np.zeros(len(previous), np.int64)
    for code, own, rows in by_stratum(state, previous[places]):
        member = member_of(state, code)
        pool[places[own]], is_summed[places[own]] = len(removable) + rows.event, member.held is None
        removable += [member.n_records - member.n_events, member.n_events]
        if member.held is not None:
            codes = np.full((len(member.held), int(isinstance(state, Strata))), code)
            held.append(np.hstack([member.held.table, codes]))
    return np.concatenate(held), is_summed, pool, np.array(removable)


@kernel
def _replace(
    before: Array, after: Array, pool: Array, stock: Array, removable: Array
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
        elif label >= 0 and stock[label] and removable[pool[i]]:
            stock[label] -= 1
            removable[pool[i]] -= 1
            kind, removed[i] = _REPLACING, True
        elif label >= 0:
            unknown[i] = True
            continue
        if after[i] >= 0:
            added[i], earlier[i], latest[after[i]] = kind, latest[after[i]], i
    return added, removed, unknown
