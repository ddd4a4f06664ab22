"""The service's health, drawn from what each thread reports of itself.

A report has one writer, which replaces each attribute whole, so reading needs no lock.
"""

import threading
import time
from dataclasses import dataclass, field

from survstream.errors import Unavailable
from survstream.kafka.cluster import TopicInfo
from survstream.kafka.membership import Assignment, Membership
from survstream.state.store import Snapshot, Store
from survstream.streaming.waiting import Waiter

DEPENDENCIES = ("kafka", "group", "redis", "registry", "output", "dead_letters")
PAUSE_REASONS = ("rejected_run", "batch_not_fittable", "numerical_failure")
_STALLED_SECONDS = 120
_LAG_STEP = 1000


class Pause(Exception):
    """Going on would do harm. Consumption waits for an operator to act and restart."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass
class WorkerReport:
    partitions: frozenset[int] | None = None  # None until the first assignment is read
    ends: dict[int, int] = field(default_factory=dict)  # as the latest fetches gave them
    pause: Pause | None = None
    is_compiling: bool = False


@dataclass
class TopicReport:
    topics_exist: threading.Event = field(default_factory=threading.Event)
    input_topic: TopicInfo | None = None
    stall: str | None = None
    ends: dict[int, int] = field(default_factory=dict)


@dataclass
class PublisherReport:
    waiting: int = 0  # estimates in the outbox
    problem: Unavailable | None = None


class Status:
    def __init__(self, store: Store, membership: Membership, waiter: Waiter) -> None:
        self._store, self._membership, self._waiter = store, membership, waiter
        self.worker, self.topics = WorkerReport(), TopicReport()
        self.publisher = PublisherReport()

    @property
    def snapshot(self) -> Snapshot:
        return self._store.latest

    @property
    def assignment(self) -> Assignment | None:
        return self._membership.assignment

    @property
    def partitions(self) -> frozenset[int]:
        return self.worker.partitions or frozenset()

    @property
    def is_alive(self) -> bool:
        return time.monotonic() - self._membership.last_poll < _STALLED_SECONDS

    @property
    def unavailable(self) -> list[Unavailable]:
        others = self._membership.health.problem, self.publisher.problem
        return [*self._waiter.unavailable, *filter(None, others)]

    @property
    def activity(self) -> str | None:
        """What it is doing while it starts."""
        if self.worker.partitions is not None:
            return None
        if self.worker.is_compiling:
            return "loading the fitting code, which the first start compiles"
        if not self.topics.topics_exist.is_set():
            return "looking for the topics"
        return "opening the stored state" if self.assignment else "joining the consumer group"

    def coarse(self, count: int, step: int) -> int:
        """Under release rules, a figure that could give a count of cases away is rounded up."""
        return -(-count // step) * step if self._store.rules else count

    def obstacles(self) -> list[str]:
        """Why the service is not ready. Empty if it is."""
        found = [str(problem) for problem in self.unavailable]
        if pause := self.worker.pause:
            found.append(f"paused: {pause}")
        if not found and (stall := self.topics.stall):
            found.append(f"stalled: {stall}")
        if self._waiter.stopping.is_set():
            found.append("stopping")
        return list(dict.fromkeys(found)) or ["starting"] * (self.worker.partitions is None)

    def lag(self) -> dict[int, int]:
        """For each partition of this replica, the offsets that are not yet in the state."""
        state, queried, fetched = self.snapshot.state, self.topics.ends, self.worker.ends
        offsets = state.offsets if state else {}
        ends = {p: max(queried.get(p, 0), fetched.get(p, 0)) for p in self.partitions}
        return {
            p: self.coarse(max(end - offsets.get(p, 0), 0), _LAG_STEP) for p, end in ends.items()
        }
