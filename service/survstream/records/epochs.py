"""Dates as a count from the start of 1970, in the units that `time.format` names."""

from collections.abc import Sequence
from datetime import date

TICKS_A_DAY = {
    "epoch_days": 1,
    "epoch_seconds": 86_400,
    "epoch_millis": 86_400 * 10**3,
    "epoch_micros": 86_400 * 10**6,
    "epoch_nanos": 86_400 * 10**9,
}
_ZERO = date(1970, 1, 1).toordinal()
_DAYS = range(date(1800, 1, 1).toordinal() - _ZERO, date(2200, 1, 1).toordinal() - _ZERO)
MOST_DAYS = _DAYS.stop
_NEAR_ZERO = 100  # days, within which a count of the next larger unit would fall


def names_epoch(formats: Sequence[str]) -> bool:
    """If so, every number is such a count, and none is a year."""
    return not TICKS_A_DAY.keys().isdisjoint(formats)


def read_epoch(count: float, formats: Sequence[str]) -> date | None:
    """In the largest of the named units that gives a likely date.

    >>> print(*(read_epoch(x, ["epoch_micros", "epoch_days"]) for x in (2010, 1.5e15, 2932896)))
    1975-07-04 2017-07-14 None
    """
    for unit, ticks in TICKS_A_DAY.items():
        if unit not in formats or not _DAYS.start * ticks <= count < _DAYS.stop * ticks:
            continue
        is_on_a_minute = abs(count) >= ticks and not count * 1440 % ticks
        if ticks == 1 or not count or abs(count) >= _NEAR_ZERO * ticks or is_on_a_minute:
            return date.fromordinal(_ZERO + int(count // ticks))
    return None
