"""The rules for a status, a covariate and the cohort. Each gives numbers, or raises a Fault."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from survstream.records.columnar.columns import ABSENT
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.rules import Rule, required
from survstream.records.spec import Code, CovariateSpec, EventSpec, FieldSpec, Interval
from survstream.records.spec.event_names import is_event_flag
from survstream.records.spec.fields import WeightSpec
from survstream.records.values import (
    ALWAYS_MISSING,
    NO_CODES,
    code,
    codes,
    fold,
    loose_name,
    number,
)
from survstream.stats.compiled import Array
from survstream.stats.limits import MAX_MAGNITUDE

LARGEST_NUMBER = 1e9  # one absurd value would dominate the sums for good
_POSTGRES_FLAGS = {"t": "1", "f": "0"}


def event_rule(spec: EventSpec) -> Rule:
    field, (missing, _) = spec.field, missing_codes(spec)
    meaning = dict.fromkeys(codes(spec.event), 1.0) | dict.fromkeys(codes(spec.censored), 0.0)
    remedy = "add it to the event, censored or missing codes of model.event"
    if not meaning:
        remedy = "declare the coding in model.event, with event = [...] and censored = [...]"
        meaning = {"1": 1.0, "0": 0.0}
    exceptions = codes(spec.censored if spec.otherwise == "event" else spec.event)
    trusted = spec.is_declared or is_event_flag(field)
    spell = flag_coder([*spec.event, *spec.censored] or [0, 1], spec.missing, bool(spec.otherwise))

    def read(value: Any) -> tuple[float]:
        spelling = spell(required(value, field))
        if spelling in missing and not (spec.is_declared and spelling in meaning):
            raise LeftOut("missing_event", field)
        if spelling in meaning and (trusted or is_boolean(value) or spelling != code(value)):
            return (meaning[spelling],)
        is_code = spelling not in NO_CODES and not isinstance(value, list | dict)
        if spec.otherwise and is_code and not any(_resembles(spelling, one) for one in exceptions):
            return (float(spec.otherwise == "event"),)
        raise Rejected.for_value("undeclared_event_code", field, value, remedy)

    return Rule(read)


def _resembles(spelling: str, listed: str) -> bool:
    """Whether it may be that code in other punctuation, or a subdivision of an ICD category."""
    if number(spelling) is not None:
        return False
    one, other = loose_name(spelling), loose_name(listed)
    return one == other or bool(re.fullmatch(r"[a-z]\d\d", other) and one.startswith(other))


def covariate_rule(name: str, spec: CovariateSpec) -> Rule:
    return _category_rule(name, spec, spec.levels) if spec.levels else _number_rule(name, spec)


def _category_rule(name: str, spec: CovariateSpec, levels: dict[str, list[Code]]) -> Rule:
    missing, _ = missing_codes(spec)
    columns = {
        spelling: tuple(float(position == j) for j in range(1, len(levels)))
        for position, (level, labels) in enumerate(levels.items())
        for spelling in codes([level, *labels])
    }
    remedy = f"it is none of {list(levels)}; add it to the levels or missing codes of {name!r}"
    spell = flag_coder(columns, spec.missing)

    def read(value: Any) -> tuple[float, ...]:
        spelling = spell(None if value is ABSENT else value)
        if spelling in columns:
            return columns[spelling]
        if spelling in missing:
            raise LeftOut("missing_covariate", spec.field)
        raise Rejected.for_value("undeclared_level", spec.field, value, remedy)

    return Rule(read, len(levels) - 1)


def _number_rule(name: str, spec: CovariateSpec) -> Rule:
    field, centre, scale, log = spec.field, spec.centre, spec.scale, spec.log
    missing, sentinels = missing_codes(spec)
    labels = {code(label): value for label, value in spec.labels.items()}
    special = sentinels | numbers_among(labels)
    low, high = spec.range or (-LARGEST_NUMBER, LARGEST_NUMBER)
    spell = flag_coder([0, 1, *labels], spec.missing)

    def interpret(value: Any) -> float:
        spelling = spell(None if value is ABSENT else value)
        if spelling in labels:
            return labels[spelling]
        bare = without_unit(spelling, spec.unit)
        if spelling in missing or (bare != spelling and number(bare) in sentinels):
            raise LeftOut("missing_covariate", field)
        if (parsed := number(bare)) is not None:
            return parsed
        remedy = f"it is not a finite number; give {name!r} a unit, labels, levels or missing codes"
        raise Rejected.for_value("invalid_number", field, value, remedy)

    def read(value: Any) -> tuple[float]:
        x = interpret(value)
        if not low <= x <= high:
            remedy = f"it is outside {low:g} to {high:g}; see the range and missing of {name!r}"
        elif log and x <= 0:
            remedy = f"{name!r} has log = true, so it must be positive"
        elif abs(result := ((math.log(x) if log else x) - centre) / scale) <= MAX_MAGNITUDE:
            return (result,)
        else:
            remedy = f"it is too large to sum; give {name!r} a larger scale"
        raise Rejected.for_value("out_of_range", field, value, remedy)

    def plain(x: Array) -> Array:
        x = within(x, max(low, math.ulp(0)) if log else low, high, special)
        if log:  # numpy's last digit depends on the processor, and a row must come back the same
            x = np.fromiter(map(math.log, x.tolist()), np.float64, len(x))
        with np.errstate(over="ignore"):
            return within((x - centre) / scale, -MAX_MAGNITUDE, MAX_MAGNITUDE)

    return Rule(read, plain=plain)


def weight_rule(spec: WeightSpec) -> Rule:
    field, (missing, sentinels) = spec.field, missing_codes(spec)
    low, high = 1 / LARGEST_NUMBER, LARGEST_NUMBER

    def read(value: Any) -> tuple[float]:
        if (spelling := code(required(value, field))) in missing:
            raise LeftOut("missing_weight", field)
        if (weight := number(spelling)) == 0:
            raise LeftOut("zero_weight", field)
        if weight is not None and low <= weight <= high:
            return (weight,)
        remedy = f"a weight is 0, or from {low:g} to {high:g}; add a sentinel to weight.missing"
        raise Rejected.for_value("invalid_weight", field, value, remedy)

    return Rule(read, plain=lambda x: within(x, low, high, sentinels))


def cohort_rule(field: str, rule: Interval | list[Code]) -> Rule:
    accepted = frozenset() if isinstance(rule, Interval) else codes(rule)
    interval = rule if isinstance(rule, Interval) else Interval()
    largest = float(np.finfo(np.float64).max)
    low = -largest if interval.min is None else interval.min
    high = largest if interval.max is None else interval.max
    spell = flag_coder([] if isinstance(rule, Interval) else rule, takes_any=True)

    def is_within(value: Any) -> bool:
        if code(value) in ALWAYS_MISSING:
            return False
        if (x := number(code(value))) is None:
            remedy = "model.where compares it with a number; list the accepted codes instead"
            raise Rejected.for_value("invalid_number", field, value, remedy)
        return low <= x <= high

    def read(value: Any) -> tuple[float]:
        required(value, field)
        if not (is_within(value) if rule is interval else spell(value) in accepted):
            raise LeftOut("outside_cohort", field)
        return (1.0,)

    return Rule(read, plain=(lambda x: 0 * within(x, low, high) + 1) if rule is interval else None)


def flag_coder(
    declared: Collection[Code], missing: Iterable[Code] = (), takes_any: bool = False
) -> Callable[[Any], str]:
    """`code`, which for a flag also reads Postgres's t and f, unless they are declared.

    In a field that `takes_any` other code, only a declared true or false shows a flag.
    """
    is_flag = any(map(is_boolean, declared)) or (not takes_any and {"0", "1"} <= codes(declared))
    if not is_flag or codes([*declared, *missing]) & set(_POSTGRES_FLAGS):
        return code
    return lambda value: code(_POSTGRES_FLAGS.get(value, value) if type(value) is str else value)


def within(x: Array, low: float, high: float, special: Iterable[float] = ()) -> Array:
    """NaN in place of the numbers that are outside the limits, or special."""
    is_plain = (x >= low) & (x <= high)
    for one in special:
        is_plain &= x != one
    return np.where(is_plain, x, np.nan)


def missing_codes(spec: FieldSpec) -> tuple[frozenset[str], set[float]]:
    """The spellings that mean "unknown", and the numbers among them."""
    declared = codes(spec.missing)
    return declared | ALWAYS_MISSING, numbers_among(declared)


def numbers_among(spellings: Iterable[str]) -> set[float]:
    return {x for x in map(number, spellings) if x is not None}


def is_boolean(value: Any) -> bool:
    return isinstance(value, bool) or (isinstance(value, str) and fold(value) in ("true", "false"))


def without_unit(spelling: str, unit: str | None) -> str:
    if not unit:
        return spelling
    plural = fold(unit)
    ending = plural if spelling.endswith(plural) else plural.removesuffix("s")
    return spelling.removesuffix(ending).strip()
