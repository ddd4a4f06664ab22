"""Committing one batch: fit it, send its dead letters, then write everything at once."""

import random
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np

from survstream.kafka.dead_letters import DeadLetters
from survstream.kafka.reader import Reposition
from survstream.logs import log
from survstream.records.ledger import Settlement, settle
from survstream.records.outcomes import Outcome
from survstream.state.codec import State, damaged
from survstream.state.store import Snapshot, Store, Write
from survstream.stats.estimator import merge_checked
from survstream.stats.rows import Change
from survstream.streaming.batch import Batch
from survstream.streaming.metrics import Metrics
from survstream.wire.anchors import Anchor

_MOST_REFUSALS_KEPT = 2000


@dataclass(frozen=True)
class Reach:
    """Where the batch ends in each partition, and the assignment under which it was read."""

    offsets: dict[int, int]
    anchors: dict[int, Anchor]
    owner: str
    # Raises unless the batch came from that state's topic.
    confirm: Callable[[State], None] = lambda _: None


class Commit:
    """`attempt` may be repeated after any failure. It takes effect once."""

    def __init__(
        self,
        store: Store,
        dead_letters: DeadLetters,
        metrics: Metrics,
        batch: Batch,
        reach: Reach,
    ) -> None:
        self._store, self._dead_letters = store, dead_letters
        self._metrics, self._batch, self._reach = metrics, batch, reach
        amends = bool(batch.reports.has_previous.any()) or store.tracking.enabled
        self._rests_on_state = amends or bool(batch.strata)
        self._prepared: tuple[Change, Any] | None = None
        self._settled: tuple[bytes, Settlement]  # with the checksum of the state that it rests on
        self._refusals_sent: set[int] = set()
        self._unconfirmed: tuple[Settlement, State, State] | None = None
        self._started = time.perf_counter()

    def attempt(self) -> None:
        if not self._unconfirmed:
            self._prepare(self._store.latest)
        while True:
            with self._metrics.commit_seconds.time():
                snapshot = self._store.load()
                if self._has_landed(snapshot) or self._write(snapshot):
                    return self._account()
            self._metrics.conflicts.inc()
            time.sleep(random.uniform(0, 0.005))

    def send_dead_letters(self) -> None:
        if self._batch.unsent:
            self._dead_letters.send(self._batch.unsent)
            self._batch.mark_sent()

    def _state_before(self, snapshot: Snapshot) -> State:
        if snapshot.state is None or not snapshot.state.is_at(self._batch.start):
            raise Reposition
        return snapshot.state

    def _has_landed(self, snapshot: Snapshot) -> bool:
        """Whether a write whose reply was lost did succeed."""
        state = snapshot.state
        return bool(self._unconfirmed and state and state.is_at(self._reach.offsets))

    def _settle(self, snapshot: Snapshot) -> Settlement:
        store, state, reports = self._store, self._state_before(snapshot), self._batch.reports
        guard = self._batch.mapper.guard if self._batch.mapper else None
        if not (store.tracking.enabled and len(reports)):
            return settle(reports, state.estimator, guard=guard)
        tracked = store.tracking.stored(store.connection, reports.ids, state.progress)
        settlement = settle(reports, state.estimator, tracked, guard)
        is_amiss = "unknown_previous" in settlement.reasons
        if is_amiss and store.load().checksum == snapshot.checksum:
            raise damaged(store.name, "a tracked case is not among the records in its sums")
        if is_amiss:  # another replica wrote between the two reads
            raise Reposition
        return settlement

    def _prepare(self, snapshot: Snapshot) -> None:
        """The costly steps, which replicas take side by side. None is repeated without need."""
        settlement = self._settle(snapshot)
        change, self._settled = settlement.change, (snapshot.checksum, settlement)
        if len(change) and not (self._prepared and _same(self._prepared[0], change)):
            self._prepared = change, self._state_before(snapshot).estimator.prepare(change)
        self.send_dead_letters()
        if fresh := sorted(settlement.refused.keys() - self._refusals_sent):
            rejects = [(self._batch.messages[i], settlement.refused[i]) for i in fresh]
            self._dead_letters.send(rejects)
            self._refusals_sent.update(fresh)

    def _write(self, snapshot: Snapshot) -> bool:
        state, batch = self._state_before(snapshot), self._batch
        if self._rests_on_state and self._settled[0] != snapshot.checksum:
            self._prepare(snapshot)
        settlement = self._settled[1]
        following = self._advance(state, settlement)
        self._reach.confirm(state)
        self._unconfirmed = settlement, state, following
        write = Write(following, self._reach.owner, batch.start, settlement.cases)
        return self._store.write(snapshot, write) is not None

    def _advance(self, state: State, settlement: Settlement) -> State:
        progress = state.progress
        progress = msgspec.structs.replace(
            progress,
            counts=dict(Counter(progress.counts) + self._outcomes(settlement)),
            anchors=progress.anchors | self._reach.anchors,
            refused=self._with_refusals(progress.refused, settlement),
        )
        offsets = state.offsets | self._reach.offsets
        moved = replace(state, progress=progress, offsets=offsets)
        if not (len(change := settlement.change) and self._prepared):
            return moved
        estimator = merge_checked(state.estimator, self._prepared[1])
        return self._store.releaser.renew(moved, estimator, change, self._batch.reports.strata)

    def _with_refusals(
        self, known: dict[int, list[int]], settlement: Settlement
    ) -> dict[int, list[int]]:
        """A replay of the topic cannot tell what the model of that moment refused."""
        if self._store.tracking.enabled or not settlement.refused:
            return known
        room = max(_MOST_REFUSALS_KEPT - sum(map(len, known.values())), 0)
        refused = {partition: list(offsets) for partition, offsets in known.items()}
        for position in sorted(settlement.refused)[:room]:
            message = self._batch.messages[position]
            refused.setdefault(message.partition(), []).append(message.offset())
        return refused

    def _outcomes(self, settlement: Settlement) -> Counter[str]:
        outcomes = Counter({str(outcome): n for outcome, n in settlement.outcomes.items()})
        outcomes[str(Outcome.LEFT_OUT)] += self._batch.left_out.total()
        outcomes[str(Outcome.REJECTED)] += self._batch.rejected.total()
        return outcomes

    def _account(self) -> None:
        """Under release rules, the counters and the log tell no more than the estimates do."""
        assert self._unconfirmed
        (settlement, before, after), metrics = self._unconfirmed, self._metrics
        releaser = self._store.releaser
        outcomes = Counter(releaser.counts(after)) - Counter(releaser.counts(before))
        for outcome, count in outcomes.items():
            metrics.records[Outcome(outcome)].inc(count)
        reasons = self._batch.rejected + self._batch.left_out + settlement.reasons
        for reason, count in reasons.items():
            metrics.count_unused(reason, count)
        if self._batch.mapper:
            self._batch.mapper.watch.displaced += settlement.displaced
        earlier = before.releases
        if news := [one for code, one in after.releases.items() if one is not earlier.get(code)]:
            metrics.batches.inc()
            metrics.iterations.inc(sum(one.diagnostics.iterations for one in news))
            metrics.unconverged.inc(sum(one.diagnostics.unconverged_levels for one in news))
            metrics.batch_seconds.observe(time.perf_counter() - self._started)
        if not releaser.rules:
            log.info("committed", **outcomes, **reasons, offsets=self._reach.offsets)
        elif outcomes:
            log.info("committed", **outcomes, **reasons)


def _same(one: Change, other: Change) -> bool:
    return (
        one.n_new == other.n_new
        and np.array_equal(one.added.table, other.added.table)
        and np.array_equal(one.removed.table, other.removed.table)
    )
