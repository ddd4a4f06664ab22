"""Survival records as arrays, and the checks on what a caller passes in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError
from survstream.stats.compiled import Array
from survstream.stats.inputs import (
    covariate,
    named_columns,
    numbers,
    require_aligned,
    same_time_unit,
)
from survstream.stats.layout import Layout
from survstream.stats.limits import INTERCEPT, MAX_MAGNITUDE

_AT_ONCE = 2**16  # rows


@dataclass(frozen=True)
class Rows:
    """Records as a table, whose columns are read by their names in the `layout`.

    Where a record may have no row, its time is NaN.
    """

    table: Array
    weighted: bool = False
    delayed: bool = False
    others: tuple[str, ...] = ()  # the optional columns after "weight" and "entry"

    @classmethod
    def empty(cls, n_terms: int, weighted: bool = False, delayed: bool = False) -> "Rows":
        return cls.blank(Layout(n_terms - 1, ("weight",) * weighted + ("entry",) * delayed))

    @classmethod
    def of(cls, layout: Layout, table: Array) -> "Rows":
        others = tuple(name for name in layout.optional if name not in ("weight", "entry"))
        return cls(table, "weight" in layout.optional, "entry" in layout.optional, others)

    @classmethod
    def blank(cls, layout: Layout, count: int = 0) -> "Rows":
        return cls.of(layout, np.full((count, layout.width), np.nan))

    @classmethod
    def from_columns(cls, layout: Layout, columns: "Mapping[str, Array] | Rows") -> "Rows":
        return cls.of(layout, np.column_stack([columns[name] for name in layout.places]))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return replace(parts[0], table=np.concatenate([part.table for part in parts]))

    @property
    def layout(self) -> Layout:
        return _layout(self.table.shape[1], self.weighted, self.delayed, self.others)

    def __getitem__(self, name: str) -> Array:
        """A view of that column."""
        return self.table[:, self.layout.places[name]]

    def __len__(self) -> int:
        return len(self.table)

    def __add__(self, other: "Rows") -> "Rows":
        return Rows.joined([self, other])

    def take(self, index: Array | slice) -> "Rows":
        return Rows(self.table[index], self.weighted, self.delayed, self.others)

    def select(self, layout: Layout) -> "Rows":
        """With only those columns."""
        return self if layout == self.layout else Rows.from_columns(layout, self)

    def blanked(self, index: Any) -> "Rows":
        """A copy in which those records have no row."""
        rows = replace(self, table=self.table.copy())
        rows.time[index] = np.nan
        return rows

    def equals(self, other: "Rows") -> Array:
        """For each record, whether it has the same row in both."""
        equal: Array = (self.table == other.table).all(axis=1)
        return equal

    @property
    def is_present(self) -> Array:
        return ~np.isnan(self.time)

    @property
    def time(self) -> Array:
        return self["time"]

    @property
    def log_time(self) -> Array:
        return np.log(self.time)

    @property
    def event(self) -> Array:
        return np.ascontiguousarray(self["event"])

    @property
    def covariates(self) -> Array:
        return self["covariates"]

    @property
    def weight(self) -> Array:
        return self["weight"].copy() if self.weighted else np.ones(len(self))

    @property
    def entry(self) -> Array:
        return self["entry"] if self.delayed else np.zeros(len(self))

    @property
    def n_events(self) -> int:
        return int(self["event"].sum())

    def blocks(self) -> list[slice]:
        """At least one. Work that goes block by block needs no more memory for more rows."""
        return [slice(start, start + _AT_ONCE) for start in range(0, len(self) or 1, _AT_ONCE)]

    def sorted(self) -> "Rows":
        """The rows in an order that does not depend on the order they came in."""
        rows = replace(self, table=self.table.take(np.argsort(self.time.copy()), axis=0))
        table, same = rows.table, rows.time[1:] == rows.time[:-1]
        if same.any():
            tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
            table[tied] = table[tied[np.lexsort(table[tied].T[::-1])]]
        return rows

    def after(self, landmark: float) -> "Rows":
        """Those that outlast the landmark, with their time and entry counted from it."""
        if not landmark:
            return self
        rows = self.take(self.time > landmark)
        rows.time[:], rows.entry[:] = from_landmark(landmark, rows.time, rows.entry)
        return rows

    def require_like(self, model: "Rows") -> None:
        """Raises InputError unless these rows have the weights and entries that the model has."""
        for name, given, wanted in [
            ("weights", self.weighted, model.weighted),
            ("entry", self.delayed, model.delayed),
        ]:
            if given != wanted:
                raise InputError(
                    f"the model was begun {'with' if wanted else 'without'} {name}=, so give "
                    f"{name}= in every call or in none"
                )


_shared_layout = cache(Layout)  # so that its places are worked out once


@cache
def _layout(width: int, weighted: bool, delayed: bool, others: tuple[str, ...]) -> Layout:
    optional = ("weight",) * weighted + ("entry",) * delayed + others
    return Layout(width - Layout(0, optional).width, optional)


def from_landmark(landmark: float, time: Array, entry: Array) -> tuple[Array, Array]:
    """Times and entries, counted from the landmark. Who had entered by then enters at 0."""
    return time - landmark, np.maximum(entry - landmark, 0.0)


@dataclass(frozen=True)
class Change:
    """One batch. The first `n_new` added rows are new cases; the rest replace earlier versions."""

    added: Rows
    removed: Rows
    n_new: int

    @classmethod
    def adding(cls, rows: Rows) -> "Change":
        return cls(rows, rows.take(slice(0)), len(rows))

    def __len__(self) -> int:
        return len(self.added) + len(self.removed)

    def select(self, layout: Layout) -> "Change":
        return Change(self.added.select(layout), self.removed.select(layout), self.n_new)


def check_grid(taus: ArrayLike) -> Array:
    grid = numbers(taus, "taus").copy()
    if grid.ndim != 1 or not len(grid):
        raise InputError("taus must be a list of quantile levels, such as 0.01, 0.02, ..., 0.5")
    if not (np.all(grid > 0) and np.all(grid < 1) and np.all(np.diff(grid) > 0)):
        raise InputError("taus must increase strictly and lie between 0 and 1, both left out")
    return grid


def check_landmark(landmark: float) -> float:
    if not (isinstance(landmark, int | float | np.number) and 0 <= landmark < np.inf):
        raise InputError(f"landmark must be a number from 0 up, in time's unit, not {landmark!r}")
    return float(landmark)


def read_covariates(X: Any, terms: Sequence[str] | None) -> tuple[Array, tuple[str, ...]]:
    """A checked matrix and its terms. A data frame's columns are matched to `terms` by name."""
    named = named_columns(X)
    names = None if named is None else list(named)
    if named is None:
        matrix = covariate(X, "X")
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    else:
        if INTERCEPT in named:
            raise InputError(f"X needs distinct column names, none of them {INTERCEPT!r}")
        require_aligned({f"X[{name!r}]": column for name, column in named.items()})
        columns = [covariate(column, f"column {name!r} of X") for name, column in named.items()]
        if len({column.shape for column in columns}) > 1:
            raise InputError("the columns of X differ in length")
        matrix = np.column_stack(columns) if columns else np.empty((len(X), 0))
    if matrix.ndim != 2:
        raise InputError("X must have a row for each record and a column for each covariate")
    if terms is None:
        terms = (INTERCEPT, *(names or _default_names(matrix.shape[1])))
    known = list(terms[1:])
    if matrix.shape[1] != len(known):
        raise InputError(f"X has {matrix.shape[1]} columns, but the model has {len(known)}")
    if names is not None and sorted(names) == sorted(known):
        matrix = matrix[:, [names.index(name) for name in known]]
    elif names is not None and known != _default_names(len(known)):
        raise InputError(f"X has the columns {names}, but the model has {known}")
    unusable = ~(np.abs(matrix) <= MAX_MAGNITUDE)
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        raise InputError(
            f"X has {matrix[row, column]} in row {row}, column {known[column]!r}: covariates "
            f"must be finite and within {MAX_MAGNITUDE:g}; drop or correct the record"
        )
    return matrix, tuple(terms)


def read_rows(
    X: Any,
    time: ArrayLike,
    event: ArrayLike,
    terms: Sequence[str] | None = None,
    *,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    others: Mapping[str, Array] | None = None,
) -> tuple[Rows, tuple[str, ...]]:
    """Checked rows and their terms. A record of weight 0 is left out.

    `others` are further columns, already checked. A single value stands for every row.
    """
    matrix, names = read_covariates(X, terms)
    require_aligned({"X": X, "time": time, "event": event, "weights": weights, "entry": entry})
    times, flags = numbers(time, "time"), numbers(event, "event")
    if not times.shape == flags.shape == (len(matrix),):
        raise InputError(
            f"X has {len(matrix)} rows, but time has the shape {times.shape} and event "
            f"{flags.shape}: each needs one value for each row"
        )
    _require(
        (times > 0) & np.isfinite(times),
        times,
        "time must be positive, finite and not logged (spread_ties takes care of zeros)",
    )
    _require((flags == 0) | (flags == 1), flags, "event must be 1 (event) or 0 (censored)")
    columns = {"time": times, "event": flags, "covariates": matrix}
    if weights is not None:
        w = columns["weight"] = _beside(times, weights, "weights")
        usable = (w == 0) | ((w >= 1 / MAX_MAGNITUDE) & (w <= MAX_MAGNITUDE))
        _require(
            usable, w, f"weights must be 0, or from {1 / MAX_MAGNITUDE:g} to {MAX_MAGNITUDE:g}"
        )
    if entry is not None:
        e = columns["entry"] = _beside(times, entry, "entry")
        unit, entry_unit = (same_time_unit(None, [values]) for values in (time, entry))
        if unit != entry_unit:
            raise InputError(f"time is given in {unit}, but entry in {entry_unit}")
        _require((e >= 0) & (e < times), e, "entry must be 0 or more and less than time")
    for name, values in (others or {}).items():
        columns[name] = _beside(
            times, values.repeat(len(times)) if len(values) == 1 else values, name
        )
    rows = Rows.from_columns(_shared_layout(len(names) - 1, tuple(columns)[3:]), columns)
    return rows if weights is None else rows.take(rows.weight > 0), names


def _beside(times: Array, values: ArrayLike, name: str) -> Array:
    column = numbers(values, name)
    if column.shape != times.shape:
        raise InputError(
            f"X has {len(times)} rows, but {name} has the shape {column.shape}: it needs one "
            "value for each row"
        )
    return column


def _default_names(count: int) -> list[str]:
    return [f"x{j + 1}" for j in range(count)]


def _require(holds: Array, values: Array, rule: str) -> None:
    if not holds.all():
        row = int(np.argmin(holds))
        raise InputError(f"{rule}, but row {row} has {values[row]:g}")
