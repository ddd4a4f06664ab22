"""What a database's change feed says of its rows, as columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survstream.records.columnar.columns import Fields, Record, RecordFields
from survstream.stats.compiled import Array

SNAPSHOT, CREATE, UPDATE, DELETE = "r", "c", "u", "d"  # Debezium's names


class ChangeEvent(NamedTuple):
    op: str
    row: Record  # after the change; for a delete, before it
    before: Record | None
    has_schema: bool  # which has given the dates their meaning
    marker: object = None  # of a snapshot's row, such as "first" or "last"


class ChangeEvents(RecordFields):
    def __init__(self, events: Sequence[ChangeEvent]) -> None:
        ops, rows, self.befores, has_schema, self.markers = zip(*events, strict=True)
        super().__init__(rows)
        self.ops, self.has_schema = np.array(ops), np.array(has_schema)

    def previous(self) -> tuple[Array, Fields] | None:
        rows = [row for row, before in enumerate(self.befores) if before is not None]
        return (np.array(rows), RecordFields([self.befores[row] for row in rows])) if rows else None
