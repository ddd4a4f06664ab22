"""Whether the input topic still holds the records that follow a state."""

from survstream.errors import Unavailable
from survstream.kafka.cluster import Cluster, TopicInfo
from survstream.kafka.gaps import expired, recreated
from survstream.state.codec import State


def describe_input(cluster: Cluster, topic: str) -> TopicInfo:
    if (info := cluster.describe(topic)) is None:
        raise Unavailable("kafka", f"the topic {topic!r} does not exist")
    return info


def topic_of(state: State) -> tuple[str, str | None]:
    return state.progress.topic, state.progress.topic_id


def require_same_topic(state: State, topic: str, info: TopicInfo) -> None:
    progress, read = state.progress, [p for p, offset in state.offsets.items() if offset]
    if not read:
        return
    if progress.topic != topic:
        raise recreated(topic, f"the state was built from {progress.topic!r}")
    if progress.topic_id and info.id and progress.topic_id != info.id:
        raise recreated(topic, "it has another id")
    if gone := set(read) - set(info.partitions):
        raise recreated(topic, f"it has no partition {min(gone)}")


def require_replayable(cluster: Cluster, topic: str, lows: dict[int, int]) -> None:
    """Redis holds no state. The group's commits show if there was one, and where it began."""
    for commit in cluster.committed(topic, [partition for partition, low in lows.items() if low]):
        began = int(commit.metadata) if commit.metadata and commit.metadata.isdigit() else 0
        if lows[commit.partition] > began:
            raise expired(topic, commit.partition, began, lows[commit.partition])
