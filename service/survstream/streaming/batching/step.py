"""One batch on its way into the state: what it changes, its fit, and the state after it."""

from collections import Counter
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from survstream.kafka.dead_letters import DeadLetters
from survstream.records.ledger import Settlement, settle
from survstream.records.outcomes import Outcome
from survstream.state.model import State
from survstream.state.releases import Releaser
from survstream.stats.compiled import Array
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.rows import Change
from survstream.streaming.batching.batch import Batch

_MOST_REFUSALS_KEPT = 2000


class Step:
    """Any method may be called again, for a later state. No costly work is then done twice."""

    def __init__(self, batch: Batch, tracks: bool) -> None:
        self.batch, self._tracks = batch, tracks
        self.rests_on_state = tracks or bool(batch.strata or batch.reports.has_previous.any())
        self.settlement: Settlement
        self._prepared: tuple[Change, Any] | None = None
        self._merged: tuple[Estimator, Estimator] | None = None  # before and after
        self._refusals_sent: set[int] = set()

    def settle(self, model: Estimator, tracked: Array | None) -> Settlement:
        guard = self.batch.mapper.guard if self.batch.mapper else None
        self.settlement = settle(self.batch.reports, model, tracked, guard)
        return self.settlement

    def fit(self, model: Estimator) -> None:
        change = self.settlement.change
        if len(change) and not (self._prepared and _same(self._prepared[0], change)):
            self._prepared, self._merged = (change, model.prepare(change)), None

    def send_refusals(self, dead_letters: DeadLetters) -> None:
        refused = self.settlement.refused
        if fresh := sorted(refused.keys() - self._refusals_sent):
            dead_letters.send([(self.batch.messages[i], refused[i]) for i in fresh])
            self._refusals_sent.update(fresh)

    def merged_into(self, model: Estimator) -> Estimator:
        if not (len(self.settlement.change) and self._prepared):
            return model
        if not (self._merged and self._merged[0] is model):
            self._merged = model, merge_checked(model, self._prepared[1])
        return self._merged[1]

    def advance(self, state: State, releaser: Releaser) -> State:
        batch, progress, change = self.batch, state.progress, self.settlement.change
        progress = msgspec.structs.replace(
            progress,
            counts=dict(Counter(progress.counts) + self._outcomes()),
            anchors=progress.anchors | batch.anchors,
            refused=self._with_refusals(progress.refused),
        )
        moved = replace(state, progress=progress, offsets=state.offsets | batch.end)
        if not len(change):
            return moved
        merged = self.merged_into(state.estimator)
        return releaser.renew(moved, merged, change, batch.reports.strata)

    def _with_refusals(self, known: dict[int, list[int]]) -> dict[int, list[int]]:
        """A replay of the topic cannot tell what the model of that moment refused."""
        if self._tracks or not self.settlement.refused:
            return known
        room = max(_MOST_REFUSALS_KEPT - sum(map(len, known.values())), 0)
        refused = {partition: list(offsets) for partition, offsets in known.items()}
        for position in sorted(self.settlement.refused)[:room]:
            message = self.batch.messages[position]
            refused.setdefault(message.partition(), []).append(message.offset())
        return refused

    def _outcomes(self) -> Counter[str]:
        outcomes = Counter({str(outcome): n for outcome, n in self.settlement.outcomes.items()})
        outcomes[str(Outcome.LEFT_OUT)] += self.batch.left_out.total()
        outcomes[str(Outcome.REJECTED)] += self.batch.rejected.total()
        return outcomes


def _same(one: Change, other: Change) -> bool:
    return (
        one.n_new == other.n_new
        and np.array_equal(one.added.table, other.added.table)
        and np.array_equal(one.removed.table, other.removed.table)
    )
