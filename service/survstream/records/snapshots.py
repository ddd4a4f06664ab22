"""A model that does not track its cases may count a table's snapshot only once."""

from collections.abc import Mapping, Sequence
from typing import Any

from survstream.records.columnar.change_events import SNAPSHOT, ChangeEvents
from survstream.records.outcomes import Rejected

Spans = dict[int, tuple[int, int]]  # in each partition: the first event's offset, and an end
_OPEN = 2**63 - 1
_FIRST, _LAST = ("first", "first_in_data_collection"), ("last", "last_in_data_collection")
_REPEAT = Rejected(
    "repeated_snapshot",
    "it is a row of a later snapshot, whose case may have been counted: set model.track_cases",
)


class FirstSnapshot:
    """It ends at its last row, at any other change, or where another snapshot begins."""

    def __init__(self, spans: Mapping[int, tuple[int, int]] | None = None) -> None:
        self.spans: Spans = dict(spans or {})

    def repeats(self, messages: Sequence[Any], events: ChangeEvents) -> dict[int, Rejected]:
        """The same messages may be shown again, with the same result."""
        found = {}
        for row, (message, marker) in enumerate(zip(messages, events.markers, strict=True)):
            offset, is_snapshot = message.offset(), events.ops[row] == SNAPSHOT
            first, end = self.spans.get(message.partition(), (offset, _OPEN))
            if not is_snapshot or (marker in _FIRST and offset > first):
                end = min(end, offset)
            elif marker in _LAST:
                end = min(end, offset + 1)
            self.spans[message.partition()] = first, end
            if is_snapshot and offset >= end:
                found[row] = _REPEAT
        return found
