"""Rows kept for an exact refit, from which any can be taken back by its value."""

from collections import Counter
from dataclasses import replace

import numpy as np

from survstream.errors import InputError
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows


class RowBag:
    def __init__(self, like: Rows) -> None:
        self._empty = replace(like, table=np.empty((0, like.table.shape[1])))
        self._recent: list[Array] = []  # indexed only when a row is first looked for
        self._indexed = Counter[bytes]()

    def require(self, removed: Rows) -> None:
        """Raises InputError unless every one of these rows is here."""
        while len(removed) and self._recent:
            self._indexed.update(_keys(self._recent.pop()))
        wanted = Counter(_keys(removed.table))
        if absent := sum(max(count - self._indexed[key], 0) for key, count in wanted.items()):
            raise InputError(
                f"{absent} of the records to retract were never given; "
                "pass each exactly as it was passed to update"
            )

    def add(self, rows: Rows) -> None:
        self._recent.append(rows.table)

    def remove(self, rows: Rows) -> None:
        """All of them, or none."""
        self.require(rows)
        for key in _keys(rows.table):
            if (count := self._indexed.pop(key)) > 1:
                self._indexed[key] = count - 1

    def rows(self) -> Rows:
        values = np.frombuffer(b"".join(self._indexed.elements()))
        indexed = values.reshape(-1, self._empty.table.shape[1])
        return replace(self._empty, table=np.concatenate([indexed, *self._recent]))


def _keys(table: Array) -> list[bytes]:
    plain = np.ascontiguousarray(table + 0.0)  # which makes -0.0 into 0.0
    keys: list[bytes] = plain.view(f"V{8 * table.shape[1]}").ravel().tolist()
    return keys
