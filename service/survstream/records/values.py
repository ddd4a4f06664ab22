"""Codes and numbers, whatever their case, padding or type."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

ALWAYS_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", ".", "null"})
NO_CODES = frozenset({"nan", "inf", "-inf"})
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?", re.ASCII)
_BOOLEANS = {"true": "1", "false": "0"}
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\u2212": "-", "\u2019": "'"})
_LONGEST_CACHED = 100


def fold(text: str) -> str:
    """Text without its case, its padding and its typographic variants."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(plain.replace("\0", " ").split()).casefold()


def loose_name(name: str) -> str:
    """A column's name without its case, spaces and punctuation.

    >>> loose_name("Last Contact") == loose_name("last_contact") == loose_name("lastContact")
    True
    """
    return "".join(filter(str.isalnum, fold(name))) or fold(name)


def code(value: object) -> str:
    """One spelling for all the forms of a value.

    >>> {code(one) for one in ("1", 1, 1.0, " 01 ", True)}, code(" DEAD")
    ({'1'}, 'dead')
    """
    if isinstance(value, str):
        return _cached_text_code(value) if len(value) <= _LONGEST_CACHED else _text_code(value)
    if value is None:
        return ""
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, float | Decimal):
        return _number_code(float(value))
    return fold(str(value))


def codes(values: Iterable[object]) -> frozenset[str]:
    return frozenset(map(code, values))


def number(spelling: str) -> float | None:
    """The number that a code spells, if any."""
    return float(spelling) if _NUMBER.fullmatch(spelling) else None


def identifier(value: object) -> str | None:
    """A case's id as text. Its case and zero padding are kept, since they may tell ids apart."""
    if value is None or value != value:
        return None
    text = _number_code(value) if isinstance(value, float) else str(value).strip()
    return None if text.lower() in ALWAYS_MISSING else text


def _text_code(text: str) -> str:
    folded = fold(text)
    if len(folded) < 19 and folded.isascii() and folded.isdigit():
        return str(int(folded))
    parsed = number(folded)
    return _BOOLEANS.get(folded, folded) if parsed is None else _number_code(parsed)


_cached_text_code = lru_cache(maxsize=4096)(_text_code)


def _number_code(value: float) -> str:
    return str(int(value)) if value.is_integer() else repr(value)
