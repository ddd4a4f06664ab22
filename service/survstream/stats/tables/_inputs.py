"""The columns that a caller gives a SurvivalTable, checked."""

import re
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.stats._demography import coded
from survstream.stats.compiled import Array
from survstream.stats.inputs import named_columns, numbers, same_time_unit
from survstream.stats.limits import MAX_MAGNITUDE
from survstream.stats.tables._settings import PER_YEAR

_MISSING = ("", "nan", "None", "<NA>", "NaT")


def follow_up(time: Any, event: Any, entry: Any, weights: Any, unit: str | None) -> list[Array]:
    """Those four as numbers. A duration is converted to the unit."""
    times = _in_unit(time, "time", unit)
    if times.ndim != 1:
        raise InputError("time must have one value for each case")
    events = one_each(numbers(event, "event"), "event", len(times))
    entries = np.zeros(len(times)) if entry is None else _in_unit(entry, "entry", unit)
    w = np.ones(len(times)) if weights is None else numbers(weights, "weights")
    entries, w = one_each(entries, "entry", len(times)), one_each(w, "weights", len(times))
    is_weight = (w == 0) | ((w >= 1 / MAX_MAGNITUDE) & (w <= MAX_MAGNITUDE))
    is_entry = (entries == 0) | ((entries > 0) & (entries < times))
    for values, holds, rule in [
        (times, (times >= 0) & np.isfinite(times), "time must be finite and 0 or more"),
        (events, (events == 0) | (events == 1), "event must be 1 (event) or 0 (censored)"),
        (entries, is_entry, "entry must be 0 or more and less than time"),
        (w, is_weight, "weights must be finite and 0 or more"),
    ]:
        if not holds.all():
            raise InputError(f"{rule}, but row {holds.argmin()} has {values[holds.argmin()]:g}")
    return [times, events, entries, w]


def variables(group: Any) -> dict[str, Any]:
    """The columns of a frame or a mapping. A single column keeps its name, if it has one."""
    if group is None:
        return {}
    if np.ndim(group) == 1 and not getattr(getattr(group, "dtype", None), "names", None):
        name = getattr(group, "name", None)
        return {name if isinstance(name, str) and name else "group": group}
    if (named := named_columns(group)) is None:
        raise InputError("group must be one column, or a data frame or a mapping of columns")
    return named


def levels(column: Any, name: str, count: int) -> tuple[list[str], Array]:
    """A column's values as text, and each row's place among them. A missing one is ""."""
    names, index = coded(column, _text)
    return names, one_each(index, name, count)


def one_each(values: Array, name: str, count: int) -> Array:
    if values.shape != (count,):
        raise InputError(f"time has {count} values, but {name} has the shape {values.shape}")
    return values


def in_order(level: str) -> tuple[float, str]:
    """A key by which 2 comes before 10, and "(5, 20]" before "(20, 100]"."""
    first = re.match(r"[(\[]?(-?\d+(\.\d+)?)", level)
    return (float(first[1]) if first else np.inf), level


def _text(value: Any) -> str:
    """1 and 1.0 are one level, since a column's type can change from batch to batch."""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    return "" if text in _MISSING and (not isinstance(value, str) or text == "nan") else text


def _in_unit(values: Any, name: str, unit: str | None) -> Array:
    times = numbers(values, name)
    given = same_time_unit(None, [values]) if times.ndim else None
    if given in (None, "plain numbers", unit):
        return times
    if not unit or given not in PER_YEAR:
        raise InputError(f"{name} is given in {given}: give plain numbers, or the table a unit")
    return times * PER_YEAR[unit] / PER_YEAR[given]
