"""Signs that sound records are being read wrongly, gathered as they pass."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from survstream.records.columnar.columns import Fields
from survstream.records.reading.readers import numbers_among, within, without_unit
from survstream.records.reading.rules import Rule
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.records.spec.event_names import is_event_flag
from survstream.records.values import code, number
from survstream.stats.compiled import Array

SENTINELS = frozenset(10**digits - 1 for digits in range(3, 10))
# Registries put other codes beside a run of nines: 988 to 998, 888 and 777.
_CODES = np.array(
    sorted(x for n in SENTINELS for x in (n // 9 * 7, n // 9 * 8, *range(n - 11, n + 1)))
)
_MEANT = {"outside_cohort", "outside_follow_up", "zero_weight"}
_FAR, _RECURRING, _ENOUGH_RECORDS = 1.5, 3, 100
_LEANING_ODDS, _LEANING_DEVIANCE = 1.5, 12  # the latter is passed by chance once in 2,000


class QualityMonitor:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec, self._used = spec, np.zeros(2)  # censored, events
        self._unused: defaultdict[str, Array] = defaultdict(lambda: np.zeros(2))
        numbers = {c.field: c for c in spec.covariates.values()}
        self._numbers = {
            name: _Numbers(numbers[name].unit, numbers[name].labels)
            if name in numbers
            else _Numbers(spec.time.unit, spec.time.missing)
            for name in spec.number_fields
            if name in numbers or name not in spec.date_fields
        }
        self._midpoints = self._times = 0
        self._told: set[tuple[str, str]] = set()
        self.strays = Counter[str]()  # by field: values seen here, and then rejected
        self.displaced = 0  # tracked cases that a record from outside the cohort has removed

    def observe(self, fields: Fields, reports: Reports) -> None:
        used, events = reports.has_row, reports.rows.event
        self._used += np.bincount(events[used] == 1, minlength=2)
        if not used.all():
            known = ~used & ~np.isnan(events)
            unused = Counter(zip(reports.faults[known], events[known].tolist(), strict=True))
            for (fault, event), count in unused.items():
                if fault.reason not in _MEANT:
                    self._unused[fault.field][int(event)] += count
        time = self._spec.time
        for name, numbers in self._numbers.items():
            values = numbers.observe(fields, name, used)
            if name in time.ends and time.resolution and "rounding" not in time.model_fields_set:
                self._times += len(values)
                self._midpoints += int((abs(values / time.resolution % 1 - 0.5) < 1e-6).sum())

    def news(self) -> list[tuple[str, str]]:
        """The kind and the words of each warning on a stream that has not been given yet."""
        fresh = {key: words for key, words in self.warnings(False).items() if key not in self._told}
        self._told.update(fresh)
        return [(kind, words) for (kind, _), words in fresh.items()]

    def warnings(self, is_whole: bool) -> dict[tuple[str, str], str]:
        """By kind and field. Unless every record has been seen, a sign must recur to count."""
        found = {("leaning", name): words for name, words in self._leanings()}
        event, used = self._spec.event, self._used.sum()
        if used and not event.is_declared and not is_event_flag(event.field):
            found["event_name", event.field] = (
                f"true in field {event.field!r} was read as the event, and false as censored; "
                "to confirm or reverse that, declare event = [...] and censored = [...]"
            )
        if used and self._may_revive():
            found["presumed", event.field] = (
                "presume_alive carried on every censored case; if one of the censored codes is a "
                'death of another cause, list those that mean alive: presume_alive = ["Alive"]'
            )
        if self.displaced >= (1 if is_whole else max(_RECURRING, used / 100)):
            apart = json.dumps([*self._spec.id_fields, *self._spec.where], ensure_ascii=False)
            found["displaced", ""] = (
                f"{self.displaced:,} cases were removed by a later record with the same id that "
                "is outside model.where. If those are other tumours or endpoints, and not "
                f"corrections, give model.id the fields that tell them apart, such as {apart}"
            )
        if not is_whole and used < _ENOUGH_RECORDS:
            return found
        for name, numbers in self._numbers.items():
            if words := numbers.warning(name, is_whole, self.strays[name]):
                found["sentinel", name] = words
        if self._midpoints > 0.9 * self._times:
            found["midpoints", ""] = (
                "the times lie halfway between whole units, but were taken as rounded down, which "
                'makes them half a unit too long; set time.rounding = "midpoint"'
            )
        if self._spec.event.otherwise and used and not self._used.all():
            everyone = "an event" if self._used[1] else "censored"
            found["one_outcome", event.field] = (
                f"every case is {everyone}: see that model.event spells its codes as field "
                f"{event.field!r} does"
            )
        return found

    def _may_revive(self) -> bool:
        time, censored = self._spec.time, self._spec.event.censored
        return time.presume_alive is True and len(time.ends) == 1 and len(censored) > 1

    def _leanings(self) -> Iterator[tuple[str, str]]:
        if not self._unused:
            return
        groups = {name: counts for name, counts in self._unused.items() if self._leans(counts)}
        if not groups and self._leans(everyone := sum(self._unused.values(), np.zeros(2))):
            groups = {", ".join(self._unused): everyone}
        for name, (censored, events) in groups.items():
            remedy = "correct those values, or declare them as a level of their own"
            if name in self._spec.time.fields or name == ", ".join(self._spec.time.ends):
                key = "end" if self._spec.time.start else "field"
                remedy = f"if the dead and the living have a column each, list both in time.{key}"
            words = (
                f"the {censored + events:,.0f} records left out or rejected for field {name!r} "
                f"lean to one outcome: {events / (censored + events):.0%} are events, against "
                f"{self._used[1] / self._used.sum():.0%} of those used, which may bias the fit"
            )
            yield name, f"{words}; {remedy}"

    def _leans(self, unused: Array) -> bool:
        """By the odds ratio, and the likelihood-ratio test, of outcome against use."""
        table = np.array([self._used, unused])
        if not (table.sum(axis=0).all() and table.sum(axis=1).all()):
            return False
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        deviance = 2 * (table * np.log(np.maximum(table, 1) / expected)).sum()
        (a, b), (c, d) = table + 0.5
        is_large = abs(math.log(a * d / (b * c))) >= math.log(_LEANING_ODDS)
        return bool(is_large and deviance >= _LEANING_DEVIANCE)


class _Numbers:
    """Finds codes such as 999 that stand far above all the other values of a number."""

    def __init__(self, unit: str | None, declared: Iterable[object]) -> None:
        self._largest, self._codes = 0.0, Counter[int]()
        self._rule = _raw_rule(unit, numbers_among(map(code, declared)))

    def observe(self, fields: Fields, name: str, used: Array) -> Array:
        values: Array = self._rule(fields[name]).numbers[used, 0]
        values = others = values[values > -np.inf]
        if values.max(initial=0) >= _CODES[0]:
            is_code = _CODES.take(np.searchsorted(_CODES, values), mode="clip") == values
            self._codes.update(values[is_code].astype(int).tolist())
            others = values[~is_code]
        self._largest = max(self._largest, others.max(initial=0))
        return values

    def warning(self, name: str, is_whole: bool, strays: int) -> str | None:
        least = 1 if is_whole else _RECURRING
        far = {x: n for x, n in sorted(self._codes.items()) if x > _FAR * self._largest}
        if not any(n >= (least if x in SENTINELS else _RECURRING) for x, n in far.items()):
            return None
        if sum(far.values()) <= strays:
            return None
        counts = " and ".join(f"{x} in {n:,} rows" for x, n in far.items())
        it, means = ("it was", "it means") if len(far) == 1 else ("each was", "they mean")
        unless = "" if is_whole else " unless rejected as a stray"
        return (
            f"field {name!r} has {counts}, far above its other values, and {it} "
            f"used as a number{unless}; if {means} unknown, declare missing = {list(far)}"
        )


def _raw_rule(unit: str | None, declared: set[float]) -> Rule:
    """The number that a value spells, or minus infinity if it is not used as one."""

    def read(value: Any) -> tuple[float]:
        x = number(without_unit(code(value), unit))
        return (-math.inf if x is None or x in declared else x,)

    return Rule(read, plain=lambda x: within(x, -math.inf, math.inf, declared))
