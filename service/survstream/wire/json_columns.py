"""JSON messages as columns. Only the wanted fields are made into values."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from survstream.records.columnar import arrow, ids
from survstream.records.columnar.columns import ABSENT, Column, Fields, earlier_versions
from survstream.stats.compiled import Array
from survstream.wire.columns_in import Unplannable

_FAULTS = (msgspec.DecodeError, UnicodeError)


class JsonPlan:
    """How to find `names` in an object, and in the one under its `covariates`."""

    def __init__(self, names: Sequence[str]) -> None:
        spelt = {f"field{place}": name for place, name in enumerate(names)}
        self.places = {name: place for place, name in enumerate(names)}
        fields: list[Any] = [(field, Any, ABSENT) for field in spelt]
        try:
            inner = msgspec.defstruct("Covariates", fields, rename=spelt, gc=False)
            nested = "covariates", inner | None, None
            outer = msgspec.defstruct("Record", [*fields, nested], rename=spelt, gc=False)
            self._decode = msgspec.json.Decoder(outer).decode
        except ValueError:  # a name has a quote in it, or is `covariates`
            raise Unplannable from None
        self.nothing = inner()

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
