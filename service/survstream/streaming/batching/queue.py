"""The batches that are closed: how many share a commit, and what follows when one fails."""

import time
from collections.abc import Callable
from functools import partial

from numpy.linalg import LinAlgError

from survstream.errors import BatchNotFittable, NumericalFailure
from survstream.kafka.cluster import Cluster
from survstream.kafka.confirmation import Confirmer
from survstream.kafka.dead_letters import DeadLetters
from survstream.kafka.reader import Reader, Reposition
from survstream.logs import log
from survstream.settings import Settings
from survstream.state.codec import State
from survstream.state.connection import Errand
from survstream.state.store import Store
from survstream.streaming.batching.batch import MOST_SHARING, Batch
from survstream.streaming.batching.commit import Commit, Crowded
from survstream.streaming.health.metrics import Metrics
from survstream.streaming.health.status import Pause
from survstream.streaming.offsets.continuity import topic_of
from survstream.streaming.waiting import Waiter

_LONGEST_COMMIT_SECONDS = 0.1  # which also bounds how long Redis is kept
_SHARING_SECONDS = 0.05  # for which a closed batch waits for others
_MOST_BATCHES_JOINED = 20


class CommitQueue:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        cluster: Cluster,
        reader: Reader,
        waiter: Waiter,
        metrics: Metrics,
    ) -> None:
        self._store, self._reader, self._waiter = store, reader, waiter
        self._new_commit = partial(Commit, store, DeadLetters(settings), metrics)
        self._confirmer, self._size = Confirmer(settings, cluster), settings.batch.size
        # A batch that `mm` cannot fit is opened again, so none may have been read after it.
        self._most_sharing = 1 if settings.model.method == "mm" else MOST_SHARING
        self._sharing, self._owner = 1, ""
        self._opened: State | None = None  # the state, and the topic's id, when reading began
        self._topic_id: str | None = None
        self.closed: list[Batch] = []
        self.seconds = 0.0  # that the last commit took

    def begin(self, owner: str, opened: State, topic_id: str | None) -> None:
        """Reading starts again from the offsets of that state."""
        self._owner, self._opened, self._topic_id, self.closed = owner, opened, topic_id, []

    @property
    def has_room(self) -> bool:
        """Whether the closed batches may wait for one more."""
        return (
            0 < len(self.closed) < self._sharing
            and time.monotonic() - self.closed[0].closed_at < _SHARING_SECONDS
            and all(batch.is_light for batch in self.closed)
        )

    def commit(self, read_ahead: Errand = None) -> Batch | None:
        """Writes all that are closed. One that cannot be fitted yet comes back, to be filled on.

        Those that `read_ahead` closes meanwhile are left for the next call.
        """
        due = len(self.closed)
        while batches := self.closed[: min(self._sharing, due)]:
            began, confirm = time.monotonic(), self._confirmation(batches[0])
            commit = self._new_commit(batches, self._owner, confirm, self._errand(read_ahead, due))
            try:
                self._waiter.persist(commit.attempt)
            except BatchNotFittable as error:
                self._waiter.persist(commit.send_dead_letters)
                return self._reopened(self.closed.pop(), error)
            except Crowded:
                self._sharing = 1
            except (NumericalFailure, LinAlgError) as error:
                if len(batches) == 1:
                    raise self._pause_for(batches[0], error) from None
                self._sharing = 1  # so that the sound batches before it are written
            else:
                del self.closed[: len(batches)]
                due -= len(batches)
                self.seconds = time.monotonic() - began
                self._sharing = self._more_than(len(batches)) if commit.was_alone else 1
        return None

    def _errand(self, read_ahead: Errand, due: int) -> Errand:
        """Only tracked cases keep Redis long enough, and only a lone writer can afford to dally."""
        if not (read_ahead and self._store.tracking.enabled and self._sharing > 1):
            return None

        def has_room() -> bool:
            ahead = self.closed[due:]
            return len(ahead) < self._sharing and all(batch.is_light for batch in ahead)

        return lambda: has_room() and read_ahead()

    def _more_than(self, count: int) -> int:
        affordable = int(count * _LONGEST_COMMIT_SECONDS / max(self.seconds, 1e-6))
        return max(min(2 * count, affordable, self._most_sharing), 1)

    def _reopened(self, batch: Batch, error: BatchNotFittable) -> Batch:
        if len(batch.reports) >= _MOST_BATCHES_JOINED * max(self._size, 1000):
            raise Pause("batch_not_fittable", str(error)) from None
        log.warning("the batch waits for more records", cause=str(error))
        batch.size += self._size * (batch.room <= 0)
        batch.waiting_since = time.monotonic()
        return batch

    def _pause_for(self, batch: Batch, error: Exception) -> Pause:
        span = f"spans the offsets {batch.start} to {batch.end}"
        if self._store.rules:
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
            if not is_the_same() or topic_of(state) != topic_of(opened):
                log.warning("the input topic is not the one that this batch began in")
                raise Reposition

        return confirm
