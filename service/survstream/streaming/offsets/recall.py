"""What the output topic holds of a model beyond its state, which a reset or a backup loses."""

from dataclasses import replace

import msgspec

from survstream.errors import Unavailable
from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.kafka.estimates import EstimateReader
from survstream.kafka.subscriber import Subscriber, audit_depth
from survstream.logs import log
from survstream.model.message import key_of
from survstream.model.published import Published
from survstream.records.outcomes import Rejected
from survstream.settings import Settings
from survstream.state.codec import Snapshot, State


def last_published(settings: Settings, snapshot: Snapshot) -> dict[str, Published]:
    """By key, the last estimates that are not retracted.

    The whole topic is read only if its end does not show that the state is up to date.
    """
    spec, state = settings.model, snapshot.state
    matters = spec.by or settings.release  # else the next estimate simply replaces the last
    try:
        if state and snapshot.fields["format"] not in (b"1", b"2"):  # which retracted nothing
            if not matters:
                return {}
            found = _read(settings, audit_depth(spec.max_strata if spec.by else 1))
            if found and not _lost(state, found):
                return found
        found = _read(settings, None)
    except Unavailable as problem:
        if settings.release:  # its rules cannot be kept without them
            raise
        log.warning("the output topic's earlier estimates are unchecked", cause=problem.detail)
        return {}
    return {key: one for key, one in found.items() if matters or key != spec.name}


def recalling(
    state: State, found: dict[str, Published], cluster: Cluster, info: TopicInfo
) -> State:
    """With those that it does not know. The state must have been read after they were."""
    if not (lost := _lost(state, found)):
        return state
    log.info("the output topic holds estimates that the state lacks", count=len(lost))
    progress = state.progress
    ends = {p: cluster.watermarks(progress.topic, p)[1] for p in info.partitions}
    published = progress.published | lost
    progress = msgspec.structs.replace(progress, published=published, replay_ends=ends)
    return replace(state, progress=progress).releasing(state.model, {})


def _lost(state: State, found: dict[str, Published]) -> dict[str, Published]:
    known = {key_of(one.message): one.message["created_at"] or 0 for one in state.releases.values()}
    for key, one in state.progress.published.items():
        known[key] = -1 if one.is_retracted else one.created_at
    return {key: one for key, one in found.items() if one.created_at > known.get(key, -1)}


def _read(settings: Settings, depth: int | None) -> dict[str, Published]:
    spec, reader, found = settings.model, EstimateReader(settings), {}
    name = spec.name.encode()
    last = Subscriber(settings).newest(
        lambda key: key == name or key.startswith(name + b"/"), None, depth
    )
    for key, message in last.items():
        one = reader.read(message)
        if not isinstance(one, Rejected) and one.get("model") == spec.name and one["n_records"]:
            found[key.decode(errors="replace")] = Published.of(one, spec.by)
    return found
