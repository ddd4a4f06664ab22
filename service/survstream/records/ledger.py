"""From a batch of reports to one change of the model: what enters it, and what is taken back."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from msgspec.structs import astuple

from survstream.records.mapping import Report, Row
from survstream.records.outcomes import Outcome, Rejected
from survstream.records.spec import ModelSpec
from survstream.stats.estimator import Estimator, Setup
from survstream.stats.online import new_estimator
from survstream.stats.rows import Change, Rows


@dataclass(frozen=True)
class Settlement:
    change: Change
    outcomes: Counter[Outcome]
    refused: dict[int, Rejected]  # by position among the reports
    reasons: Counter[str]  # of the reports left out or refused
    cases: dict[str, Row | None]  # the tracked cases that changed; None for one that is gone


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


def as_rows(rows: Sequence[Row], n_terms: int) -> Rows:
    values = np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * (n_terms + 1))
    return Rows(values.reshape(len(rows), n_terms + 1))


def settle(
    reports: Sequence[Report],
    state: Estimator,
    n_terms: int,
    tracked: Mapping[str, Row] | None = None,
) -> Settlement:
    """`tracked` holds the stored rows of the batch's cases, if the model tracks them."""
    if tracked is None and all(report.row and not report.previous for report in reports):
        rows = as_rows([report.row for report in reports if report.row], n_terms)
        return Settlement(
            Change.adding(rows), Counter({Outcome.USED: len(rows)}), {}, Counter(), {}
        )
    ledger, outcomes, reasons = _Ledger(state), Counter[Outcome](), Counter[str]()
    refused: dict[int, Rejected] = {}
    cases: dict[str, Row | None] = {}
    for position, report in enumerate(reports):
        case_id, row, previous, left_out = astuple(report)
        if tracked is not None and case_id is not None:
            previous = cases.get(case_id, tracked.get(case_id))
            if previous != row:
                cases[case_id] = row
        if left_out and previous is None:
            outcome = Outcome.LEFT_OUT
            reasons[left_out.reason] += 1
        elif previous == row:
            outcome = Outcome.UNCHANGED
        elif not ledger.replace(previous, row):
            refused[position] = Rejected.unknown_previous()
            outcome = Outcome.REJECTED
            reasons[refused[position].reason] += 1
        elif previous is None:
            outcome = Outcome.USED
        else:
            outcome = Outcome.AMENDED if row else Outcome.REMOVED
        outcomes[outcome] += 1
    return Settlement(ledger.change(n_terms), outcomes, refused, reasons, cases)


class _Ledger:
    """Versions that come and go within the batch cancel, and never touch the sums."""

    def __init__(self, state: Estimator) -> None:
        self._state = state
        self._added: list[tuple[Row, bool] | None] = []  # with whether it is a new case
        self._slots: defaultdict[Row, list[int]] = defaultdict(list)
        self._removed: list[Row] = []
        self._removable = [state.n_records - state.n_events, state.n_events]

    def replace(self, previous: Row | None, row: Row | None) -> bool:
        is_new = previous is None
        if previous and self._slots.get(previous):
            slot = self._slots[previous].pop()
            _, is_new = self._added[slot] or (None, False)
            self._added[slot] = None
        elif previous and not self._take_from_state(previous):
            return False
        if row:
            self._slots[row].append(len(self._added))
            self._added.append((row, is_new))
        return True

    def change(self, n_terms: int) -> Change:
        added = [entry for entry in self._added if entry]
        new = [row for row, is_new in added if is_new]
        amended = [row for row, is_new in added if not is_new]
        return Change(as_rows(new + amended, n_terms), as_rows(self._removed, n_terms), len(new))

    @cached_property
    def _held(self) -> Counter[Row] | None:
        held = self._state.held
        return None if held is None else Counter(map(tuple, held.table.tolist()))

    def _take_from_state(self, row: Row) -> bool:
        """After the warm-up only the counts of events and censored records can be checked."""
        if not self._removable[int(row[1])] or (self._held is not None and not self._held[row]):
            return False
        if self._held is not None:
            self._held[row] -= 1
        self._removable[int(row[1])] -= 1
        self._removed.append(row)
        return True
