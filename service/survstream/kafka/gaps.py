"""What an operator is told when the input topic no longer follows the state."""

from survstream.errors import GapError

_REMEDY = "Nothing was skipped. To go on without them, run `survstream state skip-gap`"


def expired(topic: str, partition: int, needed: int, low: int) -> GapError:
    return GapError(
        f"gap in the input: {topic}[{partition}] starts at offset {low}, but the state needs the "
        f"records from {needed}, which the topic no longer holds. Restore a newer state with "
        f"`survstream state import` if there is one. {_REMEDY}"
    )


def recreated(topic: str, evidence: str) -> GapError:
    return GapError(
        f"the input topic {topic!r} was recreated or cut short ({evidence}), so the stored offsets "
        "do not describe it. If it holds only new records, run `survstream state skip-gap "
        "--from-start`; if it holds all the records again, run `survstream state reset`"
    )
