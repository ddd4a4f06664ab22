"""The words with which exports say that a value is not known."""

import re

from survstream.records.values import ALWAYS_MISSING, fold

_UNKNOWN = re.compile(
    r"unknown|unk|blank\(s\)|missing|nan|'?--|\?|refused|do(n't| not) know|no answer|undetermined"
    r"|not[ _](known|stated|available|applicable|reported|recorded|evaluated|assessed|done)"
    r"|not allowed to collect|\[(discrepancy|pending|completed)\]"
)


def is_unknown(text: str) -> bool:
    """
    >>> [is_unknown(text) for text in ("[Not Available]", "'--", "NA", "Unknown primary")]
    [True, True, True, False]
    """
    folded = fold(text)
    return folded in ALWAYS_MISSING or any(map(_UNKNOWN.fullmatch, (folded, folded.strip("[]"))))
