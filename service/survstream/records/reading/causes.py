"""The group that a death's cause belongs to."""

import re
from typing import Any
from zlib import crc32

import numpy as np

from survstream.records.columnar.columns import Fields
from survstream.records.reading.rules import Parsed, Rule, required
from survstream.records.spec.tables import CausesSpec
from survstream.records.values import ALWAYS_MISSING, code, codes
from survstream.stats.compiled import Array

_ICD = re.compile(r"([a-z]\d\d)[. ]?(\d*)[-x]?")


def cause_number(name: str) -> float:
    """What a row holds. A stored case keeps its cause when the list of causes changes."""
    return float(crc32(name.encode()))


class CauseReader:
    def __init__(self, spec: CausesSpec) -> None:
        self._field, self._rule = spec.field, Rule(self._number)
        unknown = codes(spec.missing) | ALWAYS_MISSING if spec.missing else ()
        self._names = {_spellings(one)[0]: "unknown" for one in unknown} | {
            _spellings(one)[0]: name
            for name, listed in spec.groups.items()
            for one in codes([name, *listed])
        }

    def read(self, fields: Fields, events: Array) -> Parsed:
        """0 for the censored, whose records need not have the field."""
        found = self._rule(fields[self._field])
        return Parsed(np.where(events[:, None] == 1, found.numbers, 0.0), found.faults)

    def _number(self, value: Any) -> tuple[float]:
        spellings = _spellings(code(required(value, self._field)))
        return (cause_number(next(filter(None, map(self._names.get, spellings)), "other")),)


def _spellings(spelling: str) -> list[str]:
    """An ICD-10 code without its dot, and then each category that holds it.

    >>> _spellings("c18.7")
    ['c187', 'c18']
    """
    if not (parts := _ICD.fullmatch(spelling)):
        return [spelling]
    return [parts[1] + parts[2][:length] for length in range(len(parts[2]), -1, -1)]
