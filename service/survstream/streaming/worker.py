"""The loop that reads records, fills batches and has them committed."""

import gc
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from survstream.errors import Unavailable
from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.kafka.membership import Assignment, Membership
from survstream.kafka.reader import Reader, Reposition
from survstream.logs import log
from survstream.records.reports import Reports
from survstream.records.snapshots import FirstSnapshot
from survstream.settings import Settings
from survstream.state.store import Fenced, Store
from survstream.stats.precompile import precompile
from survstream.streaming.batching.batch import Batch, load_kernels
from survstream.streaming.batching.messages import MessageReader
from survstream.streaming.batching.queue import CommitQueue
from survstream.streaming.health.metrics import Metrics
from survstream.streaming.health.status import Pause, Status
from survstream.streaming.offsets.continuity import describe_input, topic_of
from survstream.streaming.offsets.opening import open_state
from survstream.streaming.waiting import Waiter

_LOOK_EVERY_SECONDS = 1.0
_LONGEST_BATCH = 100_000
_PUBLISHING_SECONDS = 0.5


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
        self._report, self._topics, self._waiter = status.worker, status.topics, waiter
        self._cluster = Cluster(settings)
        self._reader, self._messages = Reader(settings, self._cluster), MessageReader(settings)
        self._mapper = self._messages.mapper
        self._commits = CommitQueue(settings, store, self._cluster, self._reader, waiter, metrics)
        self._heeded: TopicInfo | None = None
        self._batch = Batch({}, settings.batch.size)
        self._claimed = ""
        self._looked_at = 0.0
        self._is_astray = False  # a read ahead failed, so what it had fetched is in no batch

    def run(self) -> None:
        waiter = self._waiter
        waiter.persist(self._store.load)
        for risk in waiter.persist(self._store.connection.risks):
            log.warning(risk)
        self._report.is_compiling = True
        precompile(self._settings.model.method, self._settings.model.life_table is not None)
        load_kernels(self._messages.decoder, self._mapper)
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
        commits = self._commits
        waiter.persist(partial(self._take_up, assignment))
        while self._membership.assignment is assignment:
            waiter.sleep(0)
            if self._batch.rejected_run < limit:
                self._fill(self._decode_patiently)
            if self._batch.rejected_run >= limit:
                commits.commit()
                detail = f"{limit} records in a row were rejected; see the dead-letter topic"
                raise Pause("rejected_run", detail)
            if not (commits.has_room and self._backlog() >= self._batch.room):
                self._batch = commits.commit(self._read_ahead) or self._batch
            if self._is_astray:
                raise Reposition
            if not commits.closed and self._look_at_state():
                self._require_in_step()

    def _fill(self, decode: Callable[[list[Any]], Reports]) -> None:
        """One read into the open batch, which is then closed if it is due."""
        batch, reader, size = self._batch, self._reader, self._settings.batch.size
        limit = self._settings.kafka.max_consecutive_rejects
        if messages := reader.read(min(batch.room, limit - batch.rejected_run)):
            batch.add(messages, decode(messages), self._mapper)
        if batch.waiting_since is None and reader.offsets != batch.start:
            batch.waiting_since = time.monotonic()
        if batch.room <= 0 and self._may_grow(batch):
            batch.size += size
        if batch.rejected_run >= limit or batch.is_due(self._patience()):
            batch.close(reader.offsets, reader.anchors(), self._messages.snapshot.spans)
            self._commits.closed.append(batch)
            self._batch = Batch(batch.end, size, batch.rejected_run)

    def _decode_patiently(self, messages: list[Any]) -> Reports:
        try:
            return self._messages.read(messages)
        except Unavailable:  # the batches before these need not wait for the registry
            self._commits.commit()
            return self._waiter.persist(partial(self._messages.read, messages))

    def _read_ahead(self) -> bool:
        """While a commit waits for Redis. Returns whether there may be more to read."""
        batch = self._batch
        if self._is_astray or batch.rejected_run >= self._settings.kafka.max_consecutive_rejects:
            return False
        try:
            if is_waiting := self._backlog() >= batch.room:
                self._fill(self._messages.read)
        except Exception:  # the commit goes on; the next read starts where that ends, and meets it
            self._is_astray = True
            return False
        return is_waiting

    def _patience(self) -> float:
        """A rare stratum waits for the timer at every record, so the commit counts as waiting."""
        wait = self._settings.batch.max_wait_seconds
        allowance = (
            _PUBLISHING_SECONDS + 2 * self._commits.seconds if self._settings.model.by else 0
        )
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
        if not (state and opened and topic_of(state) == topic_of(opened)):
            raise Reposition
        self._commits.begin(assignment.token, state, info.id)
        self._mapper.spreads_dates = state.progress.spreads_dates or store.tracking.enabled
        self._messages.snapshot = FirstSnapshot(state.progress.snapshots)
        offsets = {p: state.offsets.get(p, 0) for p in assignment.partitions}
        self._reader.position(offsets, state.progress.anchors)
        self._batch, self._is_astray = Batch(self._reader.offsets, self._settings.batch.size), False
        self._report.partitions, self._report.ends = assignment.partitions, {}
        # An offset is a count of records, from which the released ones could be subtracted.
        log.info(
            "consuming",
            **({"partitions": sorted(offsets)} if store.rules else {"offsets": offsets}),
        )

    def _look_at_state(self) -> bool:
        """Now and then, so that an idle replica notices new estimates, and a lost state."""
        if time.monotonic() - self._looked_at < _LOOK_EVERY_SECONDS:
            return False
        self._waiter.persist(self._store.load)
        self._looked_at = time.monotonic()
        return True

    def _require_in_step(self) -> None:
        state, info = self._store.latest.state, self._topics.input_topic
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
