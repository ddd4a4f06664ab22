"""Committing batches: fit each in turn, send their dead letters, then write everything at once."""

import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

from survstream.kafka.dead_letters import DeadLetters
from survstream.kafka.reader import Reposition
from survstream.logs import log
from survstream.model.register import Register
from survstream.model.release import Release
from survstream.records.changes import unmatched_warning
from survstream.records.outcomes import Outcome
from survstream.state.codec import State, damaged
from survstream.state.connection import Errand
from survstream.state.store import Snapshot, Store, Write
from survstream.streaming.batching.batch import Batch
from survstream.streaming.batching.step import Step
from survstream.streaming.health.metrics import Metrics


class Crowded(Exception):
    """Another writer got ahead of several batches, and might do so at every attempt."""


class Commit:
    """`attempt` may be repeated after any failure. It takes effect once.

    `owner` is the assignment under which the batches were read. `confirm` raises unless they came
    from that state's topic. `meanwhile` fills the waits for tracked cases.
    """

    def __init__(
        self,
        store: Store,
        dead_letters: DeadLetters,
        metrics: Metrics,
        batches: Sequence[Batch],
        owner: str,
        confirm: Callable[[State], None],
        meanwhile: Errand = None,
    ) -> None:
        self._store, self._dead_letters, self._metrics = store, dead_letters, metrics
        self._steps = [Step(batch, store.tracking.enabled) for batch in batches]
        self._start, self._end = batches[0].start, batches[-1].end
        self._owner, self._confirm, self._meanwhile = owner, confirm, meanwhile
        self._register: Register | None = None
        self._settled_on = b""  # the checksum of that state
        self._seconds: list[float] = []  # of each attempt to write
        self._unconfirmed: list[State] = []  # before the first batch, and after each
        self.was_alone = True  # whether nobody else has written meanwhile

    def attempt(self) -> None:
        if not self._unconfirmed:
            self._prepare(self._store.latest)
        while True:
            began, snapshot = time.monotonic(), self._store.load()
            is_written = self._has_landed(snapshot) or self._write(snapshot)
            self._seconds.append(time.monotonic() - began)
            if not self._store.rules or (is_written and any(_news(self._unconfirmed))):
                self._account_attempts(is_written)
            if is_written:
                return self._account()
            if len(self._steps) > 1:
                raise Crowded
            time.sleep(random.uniform(0, 0.005))

    def send_dead_letters(self) -> None:
        batches = [step.batch for step in self._steps]
        if unsent := [reject for batch in batches for reject in batch.unsent]:
            self._dead_letters.send(unsent)
            for batch in batches:
                batch.mark_sent()

    def _state_before(self, snapshot: Snapshot) -> State:
        if snapshot.state is None or not snapshot.state.is_at(self._start):
            raise Reposition
        return snapshot.state

    def _has_landed(self, snapshot: Snapshot) -> bool:
        """Whether a write whose reply was lost did succeed."""
        return bool(self._unconfirmed and snapshot.state and snapshot.state.is_at(self._end))

    def _prepare(self, snapshot: Snapshot) -> None:
        """The costly steps, which replicas take side by side."""
        state, self._settled_on = self._state_before(snapshot), b""
        model, register = state.model, self._look_up(state)
        for number, step in enumerate(self._steps):
            if number:
                model = model.apply(self._steps[number - 1].update)
            if register and len(step.batch.reports):
                settlement = step.settle(
                    model, register.rows_of(number), register.stamps_of(number)
                )
                self._require_known(settlement.reasons, snapshot)
                register.enter(number, settlement)
            else:
                step.settle(model)
            step.fit(model)
        self.send_dead_letters()
        for step in self._steps:
            step.send_refusals(self._dead_letters)
        self._settled_on, self._register = snapshot.checksum, register

    def _look_up(self, state: State) -> Register | None:
        tracking, reports = self._store.tracking, [step.batch.reports for step in self._steps]
        if not tracking.enabled:
            return None
        hashed = partial(tracking.hashed, progress=state.progress)
        stored = partial(
            tracking.form(state.progress).read, self._store.connection, meanwhile=self._meanwhile
        )
        return Register(reports, hashed, stored)

    def _require_known(self, reasons: Counter[str], snapshot: Snapshot) -> None:
        if "unknown_previous" not in reasons:
            return
        if self._store.load().checksum == snapshot.checksum:
            raise damaged(self._store.name, "a tracked case is not among the records in its sums")
        raise Reposition  # another replica wrote between the two reads

    def _write(self, snapshot: Snapshot) -> bool:
        states = [self._state_before(snapshot)]
        if self._settled_on != snapshot.checksum:
            self.was_alone = False
            if any(step.rests_on_state for step in self._steps):
                self._prepare(snapshot)
        for step in self._steps:
            states.append(step.advance(states[-1]))
        self._confirm(states[0])
        self._unconfirmed, last = states, {id(one) for one in states[-1].releases.values()}
        passed = [one.estimate for news in _news(states) for one in news if id(one) not in last]
        cases = self._register.changed() if self._register else None
        write = Write(states[-1], self._owner, self._start, cases, passed)
        return self._store.write(snapshot, write, self._meanwhile) is not None

    def _account_attempts(self, is_written: bool) -> None:
        """Under release rules only with a release, since a count of commits is one of cases."""
        for seconds in self._seconds:
            self._metrics.commit_seconds.observe(seconds)
        self._metrics.conflicts.inc(len(self._seconds) - is_written)
        self._seconds = []

    def _account(self) -> None:
        """Under release rules, the counters and the log tell no more than the estimates do."""
        states, metrics = self._unconfirmed, self._metrics
        outcomes = Counter(states[-1].counts) - Counter(states[0].counts)
        for outcome, count in outcomes.items():
            metrics.records[Outcome(outcome)].inc(count)
        if words := unmatched_warning(states[0].counts, states[-1].counts):
            log.warning(words, sign="unmatched")
        reasons = Counter[str]()
        for step, news in zip(self._steps, _news(states), strict=True):
            batch = step.batch
            reasons += batch.rejected + batch.left_out + step.settlement.reasons
            if batch.mapper:
                batch.mapper.quality.displaced += step.settlement.displaced
            if news:
                metrics.batches.inc()
                metrics.iterations.inc(sum(one.diagnostics.iterations for one in news))
                metrics.unconverged.inc(sum(one.diagnostics.unconverged_levels for one in news))
                metrics.batch_seconds.observe(time.monotonic() - batch.closed_at)
        for reason, count in reasons.items():
            metrics.count_unused(reason, count)
        if not self._store.rules:
            log.info("committed", **outcomes, **reasons, offsets=self._end)
        elif outcomes:
            log.info("committed", **outcomes, **reasons)


def _news(states: Sequence[State]) -> list[list[Release]]:
    """What each state but the first has released since the one before."""
    return [
        [one for code, one in later.items() if one is not earlier.get(code)]
        for earlier, later in pairwise(state.releases for state in states)
    ]
