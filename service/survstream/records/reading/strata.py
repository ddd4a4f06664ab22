"""Which stratum a record belongs to. Values that are one code are one stratum."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any
from urllib.parse import unquote

import numpy as np

from survstream.records.columnar.columns import Fields
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.rules import Parsed, Rule, required
from survstream.records.values import ALWAYS_MISSING, NO_CODES, code

StratumNames = dict[float, tuple[str, ...]]  # each code's values, as a record spelt them
LONGEST_VALUE = 100
WHOLE = 0.0  # the code of the one stratum of a model without `by`


def code_of(key: str) -> float:
    """A hash that a float holds exactly, so that every replica gives a stratum the same code."""
    digest = blake2b(key.encode(errors="surrogatepass"), digest_size=6).digest()
    return float(int.from_bytes(digest))


def key_of(values: Iterable[Any]) -> str:
    """
    >>> key_of(["C18 ", "01"]), key_of(["8140/3"]), key_of(["8140/3", 1])
    ('c18/1', '8140/3', '8140%2f3/1')
    """
    spellings = list(map(code, values))
    if len(spellings) > 1:
        spellings = [one.replace("%", "%25").replace("/", "%2f") for one in spellings]
    return "/".join(spellings)


def name_of(values: Collection[str]) -> str:
    """A stratum's name in keys, commands and routes. No two strata have the same.

    >>> [name_of(one) for one in (["8140/3"], ["8140/3", "1"], ["8140", "3/1"], ["5%", "a"])]
    ['8140/3', '8140%2F3/1', '8140/3%2F1', '5%/a']
    """
    if len(values) > 1:
        values = [re.sub("%(?=2[5Ff])", "%25", one).replace("/", "%2F") for one in values]
    return "/".join(values)


def values_in(name: str, count: int) -> list[str]:
    """Of a name with so many. A surplus slash is taken as part of the first."""
    if count == 1:
        return [name]
    return [re.sub("%2[5Ff]", lambda x: unquote(x[0]), one) for one in name.rsplit("/", count - 1)]


class StratumReader:
    def __init__(self, fields: Sequence[str]) -> None:
        self._rules = {field: Rule(partial(_read, field)) for field in fields}

    def read(self, fields: Fields) -> tuple[Parsed, StratumNames]:
        parts = [rule(fields[name]) for name, rule in self._rules.items()]
        reading, strata = Parsed.beside(parts), StratumNames()
        rows = np.flatnonzero(~reading.failed)
        places = np.zeros(len(rows), np.int64)
        for part in reading.numbers[rows].T:
            found, index = np.unique(part, return_inverse=True)
            places = np.unique(places * len(found) + index, return_inverse=True)[1]
        codes = []
        for row in rows[np.unique(places, return_index=True)[1]].tolist():
            values = [fields[name].value(row) for name in self._rules]
            codes.append(code_of(key_of(values)))
            strata[codes[-1]] = tuple(map(_shown, values))
        numbers = np.full((len(fields), 1), np.nan)
        numbers[rows, 0] = np.array(codes)[places]
        return Parsed(numbers, reading.faults), strata


def _read(field: str, value: Any) -> tuple[float]:
    spelling = code(required(value, field))
    if spelling in ALWAYS_MISSING:
        raise LeftOut("missing_stratum", field)
    is_code = spelling not in NO_CODES and not isinstance(value, list | dict | bytes)
    if not is_code or len(shown := _shown(value)) > LONGEST_VALUE or not shown.isprintable():
        remedy = f"model.by needs a code or a name of at most {LONGEST_VALUE} printable characters"
        raise Rejected.for_value("invalid_stratum", field, value, remedy)
    return (code_of(spelling),)


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return " ".join(value.replace("\0", " ").replace("\ufeff", "").split())
    return str(value).lower() if isinstance(value, bool) else code(value)
