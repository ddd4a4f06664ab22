"""A duration that comes in another unit than those that the model was fitted on."""

import warnings
from collections.abc import Mapping
from typing import Any

from survstream.errors import DataWarning, InputError
from survstream.stats.inputs import _NO_UNIT, _PRECISIONS, _time_unit, named_columns, numbers

_DAYS_IN = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}


def in_unit(values: Any, unit: str | None, name: str) -> Any:
    """Times in a fit's `unit`. Plain numbers are taken to be in it already."""
    given = _time_unit(values)
    unit = "days" if given in _DAYS_IN and unit in _PRECISIONS else unit
    if unit is None or given in (unit, _NO_UNIT):
        return values
    if given in _DAYS_IN and unit in _DAYS_IN:
        return numbers(values, name) * _DAYS_IN[given] / _DAYS_IN[unit]
    if unit != _NO_UNIT:
        raise InputError(f"{name} is given in {given}, but the model was fitted in {unit}")
    words = (
        f"{name} was counted in {given}, but the model was fitted on plain numbers, which may be "
        "in another unit: give plain numbers in that unit"
    )
    warnings.warn(words, DataWarning, stacklevel=3)
    return values


def duration_units(X: Any) -> dict[str, str]:
    """Of each named column, or value of a profile, that is a duration."""
    columns = dict(X) if hasattr(X, "keys") and not hasattr(X, "columns") else named_columns(X)
    units = {str(name): _time_unit(values) for name, values in (columns or {}).items()}
    return {name: unit for name, unit in units.items() if unit != _NO_UNIT}


def require_units(X: Any, known: Mapping[str, str]) -> None:
    for name, unit in duration_units(X).items() if known else ():
        if known.get(name, unit) != unit:
            raise InputError(f"{name!r} is given in {unit}, but earlier it was in {known[name]}")
