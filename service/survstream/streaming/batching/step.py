"""One batch on its way into the state: what it changes, its fit, and the state after it."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import msgspec
import numpy as np

from survstream.kafka.dead_letters import DeadLetters
from survstream.model.model import Model, Update
from survstream.model.settlement import Settlement
from survstream.model.versions import Stamps, stamps_of
from survstream.records.outcomes import Outcome
from survstream.state.snapshot import State
from survstream.stats.compiled import Array
from survstream.stats.rows import Change, Rows
from survstream.streaming.batching.batch import Batch

_MOST_REFUSALS_KEPT = 2000


class Step:
    """Any method may be called again, for a later state. No costly work is then done twice."""

    def __init__(self, batch: Batch, tracks: bool) -> None:
        self.batch, self._tracks = batch, tracks
        self.rests_on_state = tracks or bool(batch.strata or batch.reports.has_previous.any())
        self.settlement: Settlement
        self.update: Update
        self._fitted: Change | None = None
        self._refusals_sent: set[int] = set()

    def settle(
        self, model: Model, tracked: Rows | None = None, held: Array | None = None
    ) -> Settlement:
        """With tracking, each report's case had the row `tracked` and the stamp `held`."""
        stamps = None if held is None else Stamps(self._stamps, held)
        self.settlement = model.settle(self.batch.reports, tracked, stamps)
        return self.settlement

    def fit(self, model: Model) -> None:
        change = self.settlement.change
        if self._fitted is None or not _same(self._fitted, change):
            self.update, self._fitted = model.prepare(change, self.batch.reports.strata), change

    def send_refusals(self, dead_letters: DeadLetters) -> None:
        refused = self.settlement.refused
        if fresh := sorted(refused.keys() - self._refusals_sent):
            dead_letters.send([(self.batch.messages[i], refused[i]) for i in fresh])
            self._refusals_sent.update(fresh)

    def advance(self, state: State) -> State:
        batch, progress = self.batch, state.progress
        progress = msgspec.structs.replace(
            progress,
            counts=dict(Counter(progress.counts) + self._outcomes()),
            anchors=progress.anchors | batch.anchors,
            snapshots=progress.snapshots | batch.snapshots,
            refused=self._with_refusals(progress.refused),
        )
        moved = replace(state, progress=progress, offsets=state.offsets | batch.end)
        return moved.releasing(state.model.apply(self.update), self.update.changes)

    @cached_property
    def _stamps(self) -> Array:
        messages = self.batch.messages
        timestamps = [message.timestamp()[1] for message in messages]
        return stamps_of(self.batch.reports, timestamps, [one.partition() for one in messages])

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
