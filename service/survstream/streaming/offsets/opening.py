"""The state to read on from: the stored one if it fits the topic, or else a new one."""

from dataclasses import replace

import msgspec

from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.kafka.sender import client_limit
from survstream.logs import log
from survstream.settings import Settings
from survstream.state.codec import Progress, State
from survstream.state.store import RESET, Snapshot, Store, Write
from survstream.streaming.offsets import continuity
from survstream.streaming.offsets.recall import last_published, recalling
from survstream.wire.size import estimate_bytes


def open_state(settings: Settings, store: Store, cluster: Cluster, info: TopicInfo) -> Snapshot:
    topic = settings.kafka.input_topic
    while True:
        first = store.load()
        published, snapshot = last_published(settings, first), store.load()
        if first.state and not snapshot.state:  # a reset, which calls for a longer look
            continue
        if state := snapshot.state:
            continuity.require_same_topic(state, topic, info)
            if state.progress.topic != topic or info.id not in (None, state.progress.topic_id):
                progress = msgspec.structs.replace(state.progress, topic=topic, topic_id=info.id)
                state = replace(state, progress=progress)
            state = recalling(state, published, cluster, info)
            model, progress = state.model, state.progress
            if all(one.is_retracted for one in progress.published.values()):
                model = model.with_estimates_under(_room(settings, cluster), progress.counts)
            state = state.releasing(model, {})
            if store.codec.encode(state, snapshot) == store.codec.encode(snapshot.state, snapshot):
                return snapshot
        else:
            state = new_state(settings, store, cluster, info)
            if snapshot.fields != RESET:
                continuity.require_replayable(cluster, topic, state.offsets)
            if any(state.offsets.values()):
                log.warning("the topic's first records have expired", starting_at=state.offsets)
            state = recalling(state, published, cluster, info)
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


def _room(settings: Settings, cluster: Cluster) -> int:
    """A size under which a stored estimate surely can be published."""
    limit = cluster.message_limit(settings.kafka.output_topic) or estimate_bytes(settings, "json")
    return min(limit, client_limit(settings)) * 9 // 10
