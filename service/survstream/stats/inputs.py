"""What a caller's array means beyond its numbers: an index, a mask, a unit or a category.

Each is honoured or refused by name.
"""

from collections.abc import Iterable, Mapping, Sized
from datetime import date, timedelta
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.stats.compiled import Array

_LONG_UNITS = {"W": "weeks", "M": "months", "Y": "years"}  # nobody stores in these by chance
_PRECISIONS = ("s", "ms", "us", "ns")
_NO_UNIT = "plain numbers"
_PLAIN = (np.ndarray, list, tuple, range)


def named_columns(X: Any) -> dict[str, Any] | None:
    """The columns of a data frame, a mapping or a structured array. None for a plain matrix."""
    pairs: list[tuple[Any, Any]]
    if isinstance(X, np.ndarray) and X.dtype.names:
        pairs = [(name, X[name]) for name in X.dtype.names]
    elif isinstance(X, Mapping):
        pairs = list(X.items())
    elif isinstance(X, _PLAIN):
        return None
    else:
        import narwhals
        from narwhals.exceptions import DuplicateError

        try:
            frame = narwhals.from_native(X, pass_through=True)
        except DuplicateError:
            raise InputError("X needs distinct column names") from None
        if isinstance(frame, narwhals.LazyFrame):
            raise InputError("X is a lazy frame, whose rows have no order yet: collect it first")
        if isinstance(frame, narwhals.DataFrame):
            pairs = [(column.name, column.to_native()) for column in frame.iter_columns()]
        elif hasattr(X, "columns"):
            pairs = [(name, X[name]) for name in X.columns]
        else:
            return None
    if len(columns := {str(name): column for name, column in pairs}) < len(pairs):
        raise InputError("X needs distinct column names")
    return columns


def broadcast(profile: Mapping[str, Any]) -> dict[str, Any]:
    """Columns from a mapping in which a single value stands for every row."""
    rows = max((len(values) for values in profile.values() if np.ndim(values)), default=1)
    return {name: v if np.ndim(v) else [v] * rows for name, v in profile.items()}


def numbers(values: Any, name: str) -> Array:
    """As floats. A duration is counted in days, and what is masked or null becomes NaN."""
    try:
        raw = np.asarray(values)
        first = raw.flat[0] if raw.dtype == object and raw.size else None
        if isinstance(first, timedelta):
            raw = raw.astype("timedelta64[us]")
        if raw.dtype.kind == "m":
            unit = np.datetime_data(raw.dtype)[0]
            raw = raw / np.timedelta64(1, unit if unit in _LONG_UNITS else "D")  # type: ignore[call-overload]
        elif raw.dtype.kind in "Mc" or isinstance(first, date):
            kind = "complex numbers" if raw.dtype.kind == "c" else "dates"
            raise InputError(f"{name} holds {kind}; for a time, subtract the start from the end")
        floats = np.asarray(values if raw.dtype == object else raw, dtype=np.float64)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold numbers only; code a category as 0/1 columns ({error})"
        ) from None
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        row = np.argwhere(np.ma.getmaskarray(values))[0][0]
        raise InputError(f"{name} is masked in row {row}: drop or complete the record")
    return floats


def covariate(values: Any, name: str) -> Array:
    """A category passes only if it has two levels, for which a slope is their difference."""
    if (levels := _count_levels(values)) > 2:
        raise InputError(
            f"{name} is a category of {levels} levels, which one slope cannot describe: code it "
            "as 0/1 columns, give OnlineCQR a formula, or convert it to numbers if a slope is meant"
        )
    return numbers(values, name)


def require_aligned(parts: Mapping[str, Any]) -> None:
    """Rows are paired by position, so labels must not say otherwise.

    The labels 0, 1, 2, ... may be a default. They count only beside themselves in another order.
    """
    indexes = {n: p.index for n, p in parts.items() if hasattr(getattr(p, "index", 0), "equals")}
    for position, (name, index) in enumerate(indexes.items()):
        for other_name, other in list(indexes.items())[:position]:
            if len(index) != len(other) or index.equals(other):
                continue
            has_default = any(one.tolist() == list(range(len(one))) for one in (index, other))
            if not has_default or set(index) == set(other):
                raise InputError(
                    f"{other_name} and {name} have different indexes, so their rows may not belong "
                    f"together: pair them by label with {name}.loc[{other_name}.index], or by "
                    "position with .to_numpy()"
                )


def same_time_unit(known: str | None, times: Iterable[Any]) -> str | None:
    """The unit of these times, which must be that of the earlier ones."""
    for unit in (_time_unit(one) for one in times if len(one)):
        # A model that was saved earlier may hold the precision of a pandas index as its unit.
        if known not in (None, unit) and not (unit == "days" and known in _PRECISIONS):
            raise InputError(f"time is given in {unit}, but earlier it was in {known}")
        known = unit
    return known


def _time_unit(values: Any) -> str:
    for name in ("units", "unit"):  # a quantity of pint or astropy
        if hasattr(type(values), name) and not type(values).__name__.startswith("Timedelta"):
            return str(getattr(values, name))
    raw = np.asarray(values)
    if raw.dtype.kind == "m":
        return _LONG_UNITS.get(np.datetime_data(raw.dtype)[0], "days")
    return "days" if raw.size and isinstance(raw.flat[0], timedelta) else _NO_UNIT


def _count_levels(values: Any) -> int:
    """Of a categorical column: those that it declares or holds. Otherwise 0."""
    if isinstance(values, _PLAIN):
        return 0
    declared = getattr(getattr(values, "dtype", None), "categories", None)
    if isinstance(declared, Sized):
        return len(declared)
    import narwhals

    series = narwhals.from_native(values, series_only=True, pass_through=True)
    is_category = isinstance(series, narwhals.Series) and series.dtype == narwhals.Categorical
    return len(set(series.drop_nulls().to_list())) if is_category else 0
