"""Records as they are checked: their rows, beside what their fields stated."""

import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from survstream.records.columnar.columns import Fields
from survstream.records.reading.readers import numbers_among, within, without_unit
from survstream.records.reading.rules import Rule
from survstream.records.reports import Reports
from survstream.records.spec import CovariateSpec, ModelSpec
from survstream.records.spec.event_names import may_mean_death
from survstream.records.values import ALWAYS_MISSING, code, number
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

BLANKS = sorted(ALWAYS_MISSING)  # a blank status is stated as its place here
RECURRING = 3
_MEANT = {"outside_cohort", "outside_follow_up", "zero_weight"}


class Sign(NamedTuple):
    """A warning. The service gives one of each kind for each field."""

    kind: str
    field: str
    words: str


class StatedReader:
    """Gives a table with a column for the status, and one for each number and each date."""

    def __init__(self, spec: ModelSpec, times: Callable[[Fields], dict[str, Array]]) -> None:
        self._status, self._times = spec.event.field, times
        self._status_rule, self._names = Rule(_status), _names(spec)
        self.width = 1 + len(self._names)
        covariates = {c.field: c for c in spec.covariates.values()}
        self._rules = {
            name: _number_rule(covariates[name].unit, covariates[name].labels)
            if name in covariates
            else _number_rule(spec.time.unit, ())
            for name in self._names
            if name not in spec.time.fields
        }

    def read(self, fields: Fields) -> Array:
        found = {name: rule(fields[name]).numbers[:, 0] for name, rule in self._rules.items()}
        found |= self._times(fields)
        status = self._status_rule(fields[self._status]).numbers[:, 0]
        return np.column_stack([status, *(found[name] for name in self._names)])


@dataclass(frozen=True)
class Sample:
    """A whole file, or the latest records of a stream."""

    spec: ModelSpec
    reports: Reports
    stated: Array
    is_whole: bool

    @property
    def least(self) -> int:
        """Of the records that make a sign. On a stream, it must recur."""
        return 1 if self.is_whole else RECURRING

    @property
    def status(self) -> Array:
        """One number for each code."""
        return self.stated[:, 0]

    @cached_property
    def values(self) -> dict[str, Array]:
        return stated_values(self.spec, self.stated)

    @cached_property
    def used(self) -> Array:
        return self.reports.has_row

    @cached_property
    def events(self) -> Array:
        return np.where(self.used, self.reports.rows.event == 1, False)

    @cached_property
    def censored(self) -> Array:
        return self.used & ~self.events

    @cached_property
    def lost(self) -> Array:
        """The positions of the records that are not used, though the model was meant for them."""
        at = np.flatnonzero(~self.used)
        meant = [not fault or fault.reason in _MEANT for fault in self.reports.faults[at]]
        return np.delete(at, np.array(meant, bool))

    @cached_property
    def contact_field(self) -> str:
        """Of the fields that may end follow-up, the one that the censored fill, as events do not.

        It should be listed last, and is taken to be unless the records plainly say otherwise.
        """
        ends = self.spec.time.ends

        def preference(name: str) -> float:
            filled = np.isfinite(self.values[name])
            shares = [filled[own].sum() / max(own.sum(), 1) for own in (self.censored, self.events)]
            return float(shares[0] - shares[1] + 0.2 * (name == ends[-1]))

        others = [name for name in ends[:-1] if not may_mean_death(name)]
        return max([*others, ends[-1]], key=preference) if others else ends[-1]

    @property
    def event_fields(self) -> list[str]:
        """The other ends, such as a date of death."""
        return [name for name in self.spec.time.ends if name != self.contact_field]

    def first_filled(self, names: list[str]) -> Array:
        found = np.full(len(self.stated), np.nan)
        for name in names:
            found = np.where(np.isnan(found), self.values[name], found)
        return found


def stated_values(spec: ModelSpec, stated: Array) -> dict[str, Array]:
    """By field: a number before any scaling, or the first day of a date; else not finite."""
    return dict(zip(_names(spec), stated[:, 1:].T, strict=True))


def covariate_values(spec: ModelSpec, rows: Rows) -> dict[str, Array]:
    """By covariate: a category's place among its levels, or a number in its own unit."""
    found, start = {}, 0
    for name, covariate in spec.covariates.items():
        count = len(covariate.terms(name))
        terms, start = rows.covariates[:, start : start + count], start + count
        if covariate.categories:
            found[name] = (terms @ np.arange(1.0, count + 1)).astype(np.int64)
        else:
            found[name] = natural(covariate, terms[:, 0])
    return found


def natural(covariate: CovariateSpec, term: Array) -> Array:
    """A number in its own unit, from its first term."""
    x: Array = term * covariate.scale + covariate.centre
    return np.exp(x) if covariate.log else x


def records(count: float) -> str:
    return f"{count:,.0f} record{'s' * bool(count != 1)}"


def _names(spec: ModelSpec) -> list[str]:
    numbers = [name for name in spec.number_fields if name not in spec.date_fields]
    return list(dict.fromkeys([*spec.time.fields, *numbers]))


def _status(value: Any) -> tuple[float]:
    if (spelling := code(value)) in ALWAYS_MISSING:
        return (BLANKS.index(spelling),)
    return (len(BLANKS) + zlib.crc32(spelling.encode(errors="replace")),)


def _number_rule(unit: str | None, labels: Iterable[object]) -> Rule:
    """The number that a value spells, or minus infinity if it is not used as one."""
    declared = numbers_among(map(code, labels))

    def read(value: Any) -> tuple[float]:
        x = number(without_unit(code(value), unit))
        return (-math.inf if x is None or x in declared else x,)

    return Rule(read, plain=lambda x: within(x, -math.inf, math.inf, declared))
