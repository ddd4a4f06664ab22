"""The loop that reads records, fills batches and commits them."""

import gc
import time
from collections.abc import Callable
from functools import partial

from numpy.linalg import LinAlgError

from survstream.errors import BatchNotFittable, NumericalFailure, Unavailable
from survstream.kafka.clients import SCHEMA_ID_HEADER, header
from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.kafka.confirmation import Confirmer
from survstream.kafka.dead_letters import DeadLetters
from survstream.kafka.membership import Assignment, Membership
from survstream.kafka.reader import Reader, Reposition
from survstream.logs import log
from survstream.records.mapping import Mapper
from survstream.settings import Settings
from survstream.state.codec import State
from survstream.state.store import Fenced, Store
from survstream.stats.precompile import precompile
from survstream.streaming.batch import Batch, load_kernels
from survstream.streaming.commit import Commit, Crowded
from survstream.streaming.continuity import describe_input
from survstream.streaming.metrics import Metrics
from survstream.streaming.opening import open_state
from survstream.streaming.status import Pause, Status
from survstream.streaming.stride import Stride
from survstream.streaming.waiting import Waiter
from survstream.wire.decoding import Decoder
from survstream.wire.opening import schema_registry_of

_LOOK_EVERY_SECONDS = 1.0
_MOST_BATCHES_JOINED = 20
_LONGEST_BATCH = 100_000
_PUBLISHING_SECONDS = 0.5
_SHARING_SECONDS = 0.05


class Worker:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        membership: Membership,
        status: Status,
        waiter: Waiter,
        metrics: Metrics,
    ) -> None:
        self._settings, self._store, self._membership = settings, store, membership
        self._report, self._watcher, self._waiter = status.worker, status.watcher, waiter
        self._cluster = Cluster(settings)
        self._reader, self._mapper = Reader(settings, self._cluster), Mapper(settings.model)
        self._decoder = Decoder(
            "case", settings.kafka.max_record_bytes, schema_registry_of(settings)
        )
        self._new_commit = partial(Commit, store, DeadLetters(settings), metrics)
        self._confirmer = Confirmer(settings, self._cluster)
        self._opened: State | None = None  # the state, and the topic's id, when reading began
        self._topic_id: str | None = None
        self._heeded: TopicInfo | None = None
        self._batch = Batch({}, settings.batch.size)
        self._closed: list[Batch] = []  # which wait for their commit
        # A batch that `mm` cannot fit is opened again, so none may have been read after it.
        self._stride = Stride(may_share=settings.model.method != "mm")
        self._claimed = ""
        self._looked_at = self._commit_seconds = 0.0

    def run(self) -> None:
        waiter = self._waiter
        waiter.persist(self._store.load)
        for risk in waiter.persist(self._store.connection.risks):
            log.warning(risk)
        self._report.is_compiling = True
        precompile(self._settings.model.method)
        load_kernels(self._decoder, self._mapper)
        self._report.is_compiling = False
        # Each batch makes thousands of objects, and the collector would rescan every module's.
        gc.freeze()
        gc.set_threshold(20_000)
        while True:
            assignment = self._membership.assignment
            try:
                if assignment is None or self._report.pause:
                    waiter.sleep(0.02)
                    self._look_at_state()
                else:
                    waiter.persist(partial(self._consume, assignment))
            except Reposition:
                waiter.sleep(0.2)
            except Fenced:
                log.warning("fenced: another replica has claimed these partitions")
                self._rejoin(assignment)
            except Pause as pause:
                log.error("paused until restarted", reason=pause.reason, cause=str(pause))
                self._report.pause = pause

    def _consume(self, assignment: Assignment) -> None:
        waiter, limit = self._waiter, self._settings.kafka.max_consecutive_rejects
        size = self._settings.batch.size
        waiter.persist(partial(self._take_up, assignment))
        while self._membership.assignment is assignment:
            waiter.sleep(0)
            batch = self._batch
            self._read(min(batch.room, limit - batch.rejected_run), assignment)
            if batch.room <= 0 and self._may_grow(batch):
                batch.size += size
            if batch.rejected_run >= limit or batch.is_due(self._patience()):
                batch.close(self._reader.offsets, self._reader.anchors())
                self._closed.append(batch)
                self._batch = Batch(batch.end, size, batch.rejected_run)
            if batch.rejected_run >= limit or not self._may_read_on():
                self._commit_closed(assignment)
            if batch.rejected_run >= limit:
                detail = f"{limit} records in a row were rejected; see the dead-letter topic"
                raise Pause("rejected_run", detail)
            if not self._closed and self._look_at_state():
                self._require_in_step()

    def _may_read_on(self) -> bool:
        """Whether the closed batches should wait for the next, to share its commit."""
        closed = self._closed
        return (
            0 < len(closed) < self._stride.batches
            and time.monotonic() - closed[0].closed_at < _SHARING_SECONDS
            and all(batch.is_light for batch in closed)
            and self._backlog() >= self._batch.room
        )

    def _patience(self) -> float:
        """A rare stratum waits for the timer at every record, so the commit counts as waiting."""
        wait = self._settings.batch.max_wait_seconds
        allowance = _PUBLISHING_SECONDS + 2 * self._commit_seconds if self._settings.model.by else 0
        return max(wait - allowance, wait / 2)

    def _may_grow(self, batch: Batch) -> bool:
        """A batch pays for each stratum that it touches, so a backlog goes in long batches."""
        size = self._settings.batch.size
        longest = min(size * (len(batch.strata) - 1), _LONGEST_BATCH)
        return batch.size < longest and self._backlog() >= size

    def _backlog(self) -> int:
        return sum(end - self._reader.offsets[p] for p, end in self._reader.ends().items())

    def _take_up(self, assignment: Assignment) -> None:
        store = self._store
        info = describe_input(self._cluster, self._settings.kafka.input_topic)
        opened = open_state(self._settings, store, self._cluster, info).state
        if self._claimed != assignment.token:
            if self._membership.assignment is not assignment:
                raise Reposition
            store.claim(assignment.partitions, assignment.token)
            self._claimed = assignment.token
            store.load()  # an earlier owner may have written until now
        state = store.latest.state
        if not (state and opened and _topic_of(state) == _topic_of(opened)):
            raise Reposition
        self._topic_id, self._opened = info.id, state
        self._mapper.spreads_dates = state.progress.spreads_dates or store.tracking.enabled
        offsets = {p: state.offsets.get(p, 0) for p in assignment.partitions}
        self._reader.position(offsets, state.progress.anchors)
        self._batch, self._closed = Batch(self._reader.offsets, self._settings.batch.size), []
        self._report.partitions, self._report.ends = assignment.partitions, {}
        # An offset is a count of records, from which the released ones could be subtracted.
        log.info(
            "consuming",
            **({"partitions": sorted(offsets)} if store.releaser.rules else {"offsets": offsets}),
        )

    def _read(self, most: int, assignment: Assignment) -> None:
        if messages := self._reader.read(most):
            values = [message.value() or b"" for message in messages]
            schema_ids = [header(m, SCHEMA_ID_HEADER) if m.headers() else None for m in messages]
            decode = partial(self._decoder.decode_columns, values, schema_ids, self._mapper.names)
            try:
                parts = decode()
            except Unavailable:  # the batches before these need not wait for the registry
                self._commit_closed(assignment)
                parts = self._waiter.persist(decode)
            self._batch.add(messages, parts, self._mapper)
        if self._batch.waiting_since is None and self._reader.offsets != self._batch.start:
            self._batch.waiting_since = time.monotonic()

    def _commit_closed(self, assignment: Assignment) -> None:
        while batches := self._closed[: self._stride.batches]:
            began, confirm = time.monotonic(), self._confirmation(batches[0])
            commit = self._new_commit(batches, assignment.token, confirm)
            try:
                self._waiter.persist(commit.attempt)
            except BatchNotFittable as error:
                self._waiter.persist(commit.send_dead_letters)
                self._reopen(self._closed.pop(), error)
            except Crowded:
                self._stride.shorten()
            except (NumericalFailure, LinAlgError) as error:
                if len(batches) == 1:
                    raise self._pause_for(batches[0], error) from None
                self._stride.shorten()  # so that the sound batches before it are written
            else:
                del self._closed[: len(batches)]
                self._commit_seconds = time.monotonic() - began
                self._stride.after(len(batches), self._commit_seconds, commit.was_alone)

    def _reopen(self, batch: Batch, error: BatchNotFittable) -> None:
        size = self._settings.batch.size
        if len(batch.reports) >= _MOST_BATCHES_JOINED * max(size, 1000):
            raise Pause("batch_not_fittable", str(error)) from None
        log.warning("the batch waits for more records", cause=str(error))
        batch.size += size * (batch.room <= 0)
        batch.waiting_since, self._batch = time.monotonic(), batch

    def _pause_for(self, batch: Batch, error: Exception) -> Pause:
        span = f"spans the offsets {batch.start} to {batch.end}"
        if self._store.releaser.rules:
            span = "starts at the offsets that `survstream state show` gives"
        return Pause("numerical_failure", f"{error}; the batch {span}")

    def _confirmation(self, first: Batch) -> Callable[[State], None]:
        """The broker is asked once the batches are read, and answers while they are fitted."""
        opened, latest = self._opened, self._store.latest.state
        if not (opened and latest):
            raise Reposition
        witnesses = self._reader.witnesses(first.start, latest.progress.anchors)
        is_the_same = self._confirmer.ask(self._topic_id, witnesses)

        def confirm(state: State) -> None:
            # While a commit waits, an operator may move the state to the topic's successor.
            if not is_the_same() or _topic_of(state) != _topic_of(opened):
                log.warning("the input topic is not the one that this batch began in")
                raise Reposition

        return confirm

    def _look_at_state(self) -> bool:
        """Now and then, so that an idle replica notices new estimates, and a lost state."""
        if time.monotonic() - self._looked_at < _LOOK_EVERY_SECONDS:
            return False
        self._waiter.persist(self._store.load)
        self._looked_at = time.monotonic()
        return True

    def _require_in_step(self) -> None:
        state, info = self._store.latest.state, self._watcher.input_topic
        self._report.ends = self._waiter.persist(self._reader.ends)
        if state is None or not state.is_at(self._batch.start):
            log.warning("the stored state is not where this replica left it")
            raise Reposition
        if info and info is not self._heeded and info.id not in (None, state.progress.topic_id):
            self._heeded = info
            raise Reposition

    def _rejoin(self, assignment: Assignment | None) -> None:
        self._report.partitions = None
        self._waiter.sleep(1)  # usually the group has already moved on, and says so by itself
        if self._membership.assignment is assignment:
            self._membership.rejoin()
        while self._membership.assignment is assignment:
            self._waiter.sleep(0.02)


def _topic_of(state: State) -> tuple[str, str | None]:
    return state.progress.topic, state.progress.topic_id
