"""JSON messages as columns. Only the wanted fields are made into values."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from survstream.records.columnar import arrow, ids
from survstream.records.columnar.columns import (
    ABSENT,
    Column,
    Fields,
    earlier_versions,
    value_at,
    with_heads,
)
from survstream.stats.compiled import Array, inner, kernel
from survstream.wire import guard
from survstream.wire.change_feed import SIGNS
from survstream.wire.columns_in import Unplannable

_FAULTS = (msgspec.DecodeError, UnicodeError)
_SIGNS = np.array([[*sign.ljust(16, b"\0")] for sign in SIGNS], np.uint8)


class JsonPlan:
    """How to find `names` in an object, and in the one under its `covariates`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.places = {name: place for place, name in enumerate(with_heads(names))}
        spelt = {f"field{place}": name for name, place in self.places.items()}
        fields: list[Any] = [(field, Any, ABSENT) for field in spelt]
        try:
            covariates = msgspec.defstruct("Covariates", fields, rename=spelt, gc=False)
            nested = "covariates", covariates | None, None
            outer = msgspec.defstruct("Record", [*fields, nested], rename=spelt, gc=False)
            self._decode = msgspec.json.Decoder(outer).decode
        except ValueError:  # a name has a quote in it, or is `covariates`
            raise Unplannable from None
        self.nothing = covariates()

    def read(self, values: Sequence[bytes]) -> tuple[Fields, Array]:
        """The messages that could be read this way, and a flag for each that tells which."""
        with suppress(*_FAULTS):  # as text, since the decoder does not check what it skips
            records = list(map(self._decode, map(bytes.decode, values)))
            return _StructFields(self, records), np.ones(len(values), bool)
        attempts = list(map(self._attempt, values))
        records = [one for one in attempts if one is not None]
        return _StructFields(self, records), np.array([one is not None for one in attempts], bool)

    def _attempt(self, value: bytes) -> Any:
        with suppress(*_FAULTS):
            return self._decode(value.decode())
        return None


class _StructFields(Fields):
    def __init__(self, plan: JsonPlan, records: list[Any]) -> None:
        super().__init__(len(records))
        self._places, width = plan.places, len(plan.places)
        # The values lie end to end, record after record, so that a column is a slice.
        self._outer = _end_to_end(records)
        self._inner = _end_to_end([one or plan.nothing for one in self._outer[width :: width + 1]])

    def identifiers(self, name: str, outermost: bool = False) -> arrow.Texts:
        return ids.of_values([None if v is ABSENT else v for v in self._values(name, outermost)])

    def previous(self) -> tuple[Array, Fields] | None:
        return earlier_versions(self._values("previous", outermost=True))

    def _column(self, name: str) -> Column:
        return Column.of(self._values(name))

    def _values(self, name: str, outermost: bool = False) -> list[Any]:
        values, head = self._named(name, outermost), name.partition(".")[0]
        if head == name or ABSENT not in values:
            return values
        pairs = zip(values, self._named(head, outermost), strict=True)
        return [value_at({head: whole}, name) if own is ABSENT else own for own, whole in pairs]

    def _named(self, name: str, outermost: bool) -> list[Any]:
        place, width = self._places[name], len(self._places)
        outer, nested = self._outer[place :: width + 1], self._inner[place::width]
        kinds = set() if outermost else set(map(type, nested))
        if kinds <= {type(ABSENT)}:
            return outer
        if type(ABSENT) not in kinds:
            return nested
        return [b if a is ABSENT else a for a, b in zip(nested, outer, strict=True)]


def _end_to_end(structs: list[Any]) -> list[Any]:
    return list(chain.from_iterable(map(msgspec.structs.astuple, structs)))


def are_plain(data: Array, starts: Array, ends: Array) -> Array:
    """Whether each message is surely no change event, and surely not nested too deep."""
    return _are_plain(data, starts, ends, _SIGNS, guard.MAX_DEPTH)


@kernel
def _are_plain(data: Array, starts: Array, ends: Array, signs: Array, most: int) -> Array:
    """Each sign starts with a quote, and is padded with zeros."""
    is_plain, follows_quote = np.ones(len(starts), np.bool_), np.zeros(256, np.bool_)
    for sign in range(len(signs)):
        follows_quote[signs[sign, 1]] = True
    for row in range(len(starts)):
        brackets, end = 0, ends[row]
        for at in range(starts[row], end - 1):
            brackets += data[at] | 32 == 123  # { or [
            if (data[at] == 34) & follows_quote[data[at + 1]] and _has_sign(data, at, end, signs):
                brackets = most + 1
                break
        is_plain[row] = brackets <= most
    return is_plain


@inner
def _has_sign(data: Array, at: int, end: int, signs: Array) -> bool:
    for sign in range(len(signs)):
        same = 0
        while signs[sign, same] and at + same < end and data[at + same] == signs[sign, same]:
            same += 1
        if not signs[sign, same]:
            return True
    return False
