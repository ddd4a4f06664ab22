"""What a field's name tells of the meaning of true, or 1."""

import re
from functools import lru_cache

from survstream.records.values import fold

_EVENT = {"event", "death", "dead", "died", "deceased", "failure", "failed"}
_FLAG = {"is", "has", "flag", "ind", "indicator", "observed", "occurred", "os", "pfs", "dfs"}
_NEGATION = {"no", "non", "not", "without"}
_CENSORING = {"cens", "cns", "lost", "ltf", "ltfu", "lfu", "withdrawn", "withdrew", "emigrated"}
_CENSORING_STEMS = re.compile("alive|living|censor|censur|cnsr|surviv|vital|free|drop.?out")


@lru_cache(maxsize=256)
def is_event_flag(field: str) -> bool:
    """Whether the name leaves no doubt that 1 marks the event."""
    words = _words(field)
    return bool(words & _EVENT) and words <= _EVENT | _FLAG


def may_mean_censoring(field: str) -> bool:
    """
    >>> [may_mean_censoring(name) for name in ("CNSR", "os_cens", "notDead", "census", "relapse")]
    [True, True, True, False, False]
    """
    words = {word.rstrip("0123456789") for word in _words(field)}
    denies_event = words & _NEGATION and words & _EVENT
    return bool(_CENSORING_STEMS.search(fold(field)) or words & _CENSORING or denies_event)


def may_mean_death(field: str) -> bool:
    return bool(_words(field) & {"dod", "dthdt"} or re.search("death|dead|died|dece", fold(field)))


def _words(field: str) -> set[str]:
    return set(re.findall("[a-z0-9]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", field))))
