"""Hashes of a column of ids."""

from survstream.records.columnar import arrow
from survstream.stats import _blake2b
from survstream.stats.compiled import Array


def digests(texts: arrow.Texts, size: int, key: bytes = b"") -> Array:
    return _blake2b.digests(*arrow.to_bytes(texts), size, key)


def stable_fractions(keys: arrow.Texts) -> Array:
    return _blake2b.stable_fractions(*arrow.to_bytes(keys))
