"""The times and the age standard of a table. Light enough for the configuration to import."""

from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

from survstream.errors import InputError

PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}
# Corazziari, Quinn and Capocaccia (2004), in percent.
_ICSS_AGES = (15, 45, 55, 65, 75)
_ICSS = {
    "ICSS1": (7, 12, 23, 29, 29),
    "ICSS2": (28, 17, 21, 20, 14),
    "ICSS3": (60, 10, 10, 10, 10),
}


class Standard(NamedTuple):
    cuts: tuple[float, ...]  # the age at which each group starts; younger cases are in none
    weights: tuple[float, ...]  # which sum to 1


def read_standard(stated: Any) -> Standard:
    """From a name, or from a mapping with `cuts` and `weights`.

    >>> read_standard({"cuts": [65], "weights": [3, 1]})
    Standard(cuts=(0.0, 65.0), weights=(0.75, 0.25))
    """
    if isinstance(stated, str) and stated.upper() in _ICSS:
        stated = {"cuts": _ICSS_AGES, "weights": _ICSS[stated.upper()]}
    if not isinstance(stated, Mapping) or set(stated) != {"cuts", "weights"}:
        raise InputError(f"a standard is one of {list(_ICSS)}, or cuts and weights, not {stated!r}")
    cuts, weights = (_numbers(stated[name], name) for name in ("cuts", "weights"))
    if len(cuts) == len(weights) - 1:
        cuts = [0.0, *cuts]
    if len(cuts) != len(weights) or not cuts or any(a >= b for a, b in pairwise(cuts)):
        raise InputError("a standard's cuts are the increasing ages at which its groups start")
    if min(weights) <= 0:
        raise InputError("a standard's weights must be positive")
    return Standard(tuple(cuts), tuple(weight / sum(weights) for weight in weights))


def read_times(at: Any, unit: str | None) -> tuple[float, ...]:
    """In order. By default they are 1, 5 and 10 years."""
    if unit is not None and unit not in PER_YEAR:
        raise InputError(f"unit is one of {list(PER_YEAR)}, not {unit!r}")
    if at is None and unit is None:
        raise InputError("a table needs its times as at = [...], or the time's unit")
    if at is None:
        return tuple(years * PER_YEAR[unit or ""] for years in (1, 5, 10))
    times = sorted(set(_numbers(at if hasattr(at, "__iter__") else [at], "at")))
    if not times or times[0] <= 0 or times[-1] > 1e6 * times[0]:
        raise InputError("at lists positive times, within a factor of a million of each other")
    return tuple(times)


def read_horizon(horizon: Any, unit: str, landmark: float) -> float:
    """Where a regression on net survival cuts follow-up. By default that is at ten years."""
    if horizon is None:
        horizon = 10 * PER_YEAR[unit]
    if not (isinstance(horizon, Real) and landmark < float(horizon) <= 50 * PER_YEAR[unit]):
        after = f"the landmark, {landmark:g}," if landmark else "0"
        raise InputError(
            f"horizon must be a number of {unit} past {after} and within 50 years, not {horizon!r}"
        )
    return float(horizon)


def _numbers(values: Any, name: str) -> list[float]:
    try:
        found = [float(value) for value in values]
    except (TypeError, ValueError):
        found = [float("nan")]
    if isinstance(values, str) or not all(abs(value) < 1e30 for value in found):
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    return found
