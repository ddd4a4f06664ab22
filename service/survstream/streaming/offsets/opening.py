"""The state to read on from: the stored one if it fits the topic, or else a new one."""

from dataclasses import replace

import msgspec

from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.logs import log
from survstream.settings import Settings
from survstream.state.codec import Progress, State
from survstream.state.store import RESET, Snapshot, Store, Write
from survstream.streaming.offsets import continuity


def open_state(settings: Settings, store: Store, cluster: Cluster, info: TopicInfo) -> Snapshot:
    topic, rules = settings.kafka.input_topic, store.empty.gate.stored_rules
    while True:
        snapshot = store.load()
        if state := snapshot.state:
            continuity.require_same_topic(state, topic, info)
            if state.progress.topic != topic or info.id not in (None, state.progress.topic_id):
                progress = msgspec.structs.replace(state.progress, topic=topic, topic_id=info.id)
                state = replace(state, progress=progress)
            elif all(one.ledger.rules == rules for one in state.model.strata.values()):
                return snapshot
            state = state.releasing(state.model, {})
        else:
            state = new_state(settings, store, cluster, info)
            if snapshot.fields != RESET:
                continuity.require_replayable(cluster, topic, state.offsets)
            if any(state.offsets.values()):
                log.warning("the topic's first records have expired", starting_at=state.offsets)
        if written := store.write(snapshot, Write(state)):
            return written


def new_state(settings: Settings, store: Store, cluster: Cluster, info: TopicInfo) -> State:
    """An empty model at the start of what the topic holds."""
    topic = settings.kafka.input_topic
    lows = {partition: cluster.watermarks(topic, partition)[0] for partition in info.partitions}
    progress = store.tracking.with_key(
        Progress(topic, info.id, first_offsets=lows, spreads_dates=True)
    )
    return State(store.empty, progress, lows)
