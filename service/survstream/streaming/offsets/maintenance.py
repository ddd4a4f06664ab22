"""The repairs of a stored state that need the input topic. Safe beside a running service."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import msgspec

from survstream.errors import InputError, NotAvailable
from survstream.kafka.cluster import Cluster
from survstream.state.codec import State
from survstream.state.store import Snapshot
from survstream.state.upkeep import Upkeep
from survstream.streaming.offsets import continuity
from survstream.streaming.offsets.opening import new_state


class Maintenance(Upkeep):
    def plan_skip(self, from_start: bool, targets: Mapping[int, int]) -> tuple[Snapshot, State]:
        """The stored state, and the same with its offsets moved to what the topic holds."""
        snapshot, cluster = self._store.load(), Cluster(self._settings)
        topic = self._settings.kafka.input_topic
        info = continuity.describe_input(cluster, topic)
        fresh = new_state(self._settings, self._store, cluster, info)
        if (state := snapshot.state) is None:
            return snapshot, _moved(fresh, fresh.offsets, sum(fresh.offsets.values()), ())
        if from_start:
            over = dict.fromkeys(info.partitions if state.progress.snapshots else (), (0, 0))
            renamed = msgspec.structs.replace(
                state.progress, topic=topic, topic_id=info.id, snapshots=over
            )
            return snapshot, _moved(replace(state, progress=renamed), fresh.offsets, 0, ())
        continuity.require_same_topic(state, topic, info)
        current = {partition: state.offsets.get(partition, 0) for partition in info.partitions}
        if wrong := [p for p, offset in targets.items() if offset <= current.get(p, offset)]:
            raise InputError(f"--to must move partition {wrong[0]} forward from {current}")
        moved = {
            p: max(offset, fresh.offsets[p], targets.get(p, 0)) for p, offset in current.items()
        }
        if moved == current:
            raise NotAvailable("there is no gap: the topic holds all that follows the state")
        skipped = sum(moved.values()) - sum(current.values())
        return snapshot, _moved(state, moved, skipped, [p for p in moved if moved[p] == current[p]])

    def apply_skip(self, snapshot: Snapshot, state: State) -> None:
        self._replace(snapshot.fields, state)


def _moved(state: State, to: dict[int, int], skipped: int, unmoved: Iterable[int]) -> State:
    old = state.progress
    anchors = {p: old.anchors[p] for p in unmoved if p in old.anchors}
    progress = msgspec.structs.replace(old, skipped=old.skipped + skipped, anchors=anchors)
    return replace(state, progress=progress, offsets=to)
