"""Columns of case ids. `values.identifier` is the rule, and most texts need none of it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow.compute as pc

from survstream.records.columnar import arrow
from survstream.records.values import ALWAYS_MISSING, identifier

_IS_ALPHANUMERIC = np.array([bytes([byte]).isalnum() for byte in range(256)])
_LONGEST_MISSING = max(map(len, ALWAYS_MISSING))


def of_values(values: Sequence[Any]) -> arrow.Texts:
    types = set(map(type, values))
    if types == {int}:
        with suppress(OverflowError):
            return arrow.numerals(np.array(values, np.int64))
    if types == {str} and (text := "".join(values)).isascii():
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        return of_texts(arrow.from_bytes(text.encode(), np.concatenate([[0], sizes.cumsum()])))
    return arrow.texts([_encoded(identifier(value)) for value in values])


def of_texts(texts: arrow.Texts, clean: Callable[[str], Any] = str) -> arrow.Texts:
    """A text that starts and ends with a letter or a digit is its own id, unless it is like NA."""
    data, offsets = arrow.to_bytes(texts)
    sizes, is_plain = np.diff(offsets), np.zeros(len(texts), bool)
    if len(data):
        first, last = (data.take(at, mode="clip") for at in (offsets[:-1], offsets[1:] - 1))
        may_be_missing = (sizes <= _LONGEST_MISSING) & (first | 32 == ord("n"))
        is_plain = _IS_ALPHANUMERIC[first] & _IS_ALPHANUMERIC[last] & (sizes > 0) & ~may_be_missing
    others = ~is_plain & arrow.is_valid(texts)
    if not others.any():
        return texts
    mask = arrow.from_numpy(others)
    raw = texts.filter(mask).to_pylist()
    mended = arrow.texts([_encoded(identifier(clean(text.decode()))) for text in raw])
    return pc.replace_with_mask(texts, mask, mended)


def combined(parts: Sequence[arrow.Texts]) -> arrow.Texts:
    """The id of several fields: their values with | between, or none if one is missing."""
    if len(parts) == 1:
        return parts[0]
    escaped = (pc.replace_substring(part, "\\", "\\\\") for part in parts)
    return arrow.joined(*(pc.replace_substring(p, "|", "\\|") for p in escaped), between=b"|")


def or_else(ids: arrow.Texts, others: Callable[[], arrow.Texts]) -> arrow.Texts:
    return pc.coalesce(ids, others()) if ids.null_count else ids


def shown(ids: arrow.Texts, row: int) -> str | None:
    text: bytes | None = ids[row].as_py()
    return None if text is None else text.decode(errors="surrogatepass")


def _encoded(text: str | None) -> bytes | None:
    return None if text is None else text.encode(errors="surrogatepass")
