"""What stands in for a file's own order: a shuffle, and numbers for the rows without an id."""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import numpy as np

from survstream.records.columnar import arrow
from survstream.records.columnar.columns import Column
from survstream.records.columnar.digests import digests
from survstream.records.values import ALWAYS_MISSING, code, number
from survstream.stats.compiled import Array, kernel


def shuffled(keys: arrow.Texts, seed: int | None) -> Array:
    """A case's place comes from a seeded hash of its key, so its records stay in their order."""
    if seed is None:
        return np.arange(len(keys))
    places = digests(arrow.joined(b"%d:" % seed, keys), 8).view(">i8")[:, 0]
    return np.argsort(places.astype(np.int64), kind="stable")


class Numbering:
    """Numbers a row by its values and by how many equal rows came before it.

    Equal rows can change places, so the same rows get the same numbers in any order.
    """

    def __init__(self) -> None:
        self._keys, self._counts = np.zeros(0, np.uint64), np.zeros(0, np.int64)

    def numbers(self, columns: Mapping[str, Column]) -> Array:
        hashes = np.add.reduce([_hashes(name, column) for name, column in columns.items()])
        known = np.flatnonzero(self._counts)
        if 3 * (len(known) + len(hashes)) >= 2 * len(self._keys):
            keys, counts = self._keys[known], self._counts[known]
            size = 3 * (len(known) + len(hashes)) + 1
            self._keys, self._counts = np.zeros(size, np.uint64), np.zeros(size, np.int64)
            _count(self._keys, self._counts, keys, counts)
        before = _count(self._keys, self._counts, hashes, np.ones(len(hashes), np.int64))
        numbers: Array = hashes.view(np.int64) + before
        return numbers


def _hashes(name: str, column: Column) -> Array:
    """The same for all the spellings of a value."""
    listed = np.array([*map(_bits, column.values), 0, 0], np.uint64)
    bits = np.where(column.index < 0, (column.numbers + 0.0).view(np.uint64), listed[column.index])
    bits ^= np.uint64(_bits(f"field {name}"))
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # SplitMix
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits


def _bits(value: Any) -> int:
    spelling = "" if code(value) in ALWAYS_MISSING else code(value)
    if (x := number(spelling)) is not None:
        return int(np.float64(x).view(np.uint64))
    return int.from_bytes(blake2b(spelling.encode(errors="replace"), digest_size=8).digest())


@kernel
def _count(keys: Array, counts: Array, hashes: Array, weights: Array) -> Array:
    """Adds to an open-addressed table, and gives each hash's count before its turn."""
    before = np.empty(len(hashes), np.int64)
    for i in range(len(hashes)):
        at = np.int64(hashes[i] % np.uint64(len(keys)))
        while counts[at] and keys[at] != hashes[i]:
            at = (at + 1) % len(keys)
        keys[at], before[i] = hashes[i], counts[at]
        counts[at] += weights[i]
    return before
