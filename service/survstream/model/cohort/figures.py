"""Follow-up, and each covariate's distribution: from the cases, or from the sums alone."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from survstream.model.gate import Gate
from survstream.records.quality.design import level_totals, totals_of
from survstream.records.quality.placeholders import placeholders
from survstream.records.quality.sample import covariate_values, natural
from survstream.records.spec import ModelSpec
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

Figures = dict[str, Any]
_HEAP_SHARE, _HEAP_HEIGHT, _NEIGHBOURS = 0.02, 3, 5


def follow_up(rows: Rows, gate: Gate) -> Figures:
    return {
        "n_cases": len(rows),
        "n_events": rows.n_events,
        "person_time": float((rows.time - rows.entry).sum()),
        "median_follow_up": median_follow_up(rows),
        "time_range": _range(rows.time, gate) if len(rows) else None,
    }


def median_follow_up(rows: Rows) -> float | None:
    """By reverse Kaplan-Meier (Schemper and Smith, 1996): censoring takes the event's place."""
    times, censored = np.unique(rows.time[rows.event == 0], return_counts=True)
    entered = np.sort(rows.entry).searchsorted(times) if rows.delayed else len(rows)
    curve = np.cumprod(1 - censored / (entered - np.sort(rows.time).searchsorted(times)))
    return next(iter(times[curve <= 0.5 + 1e-9][:1].tolist()), None)


def dates(days: Mapping[str, Array], gate: Gate) -> list[Figures]:
    """Under release rules a date is given as its year, unless many cases share it."""

    def shown(day: float, is_shared: bool = False) -> str:
        return date.fromordinal(int(day)).isoformat()[: 4 if gate.rules and not is_shared else 10]

    found = numbers(days, gate, rounds=False)
    for one in found:
        for key in ("range", "quartiles"):
            one[key] = one[key] and list(map(shown, one[key]))
        one["heaps"] = [heap | {"value": shown(heap["value"], True)} for heap in one["heaps"]]
    return found


def numbers(columns: Mapping[str, Array], gate: Gate, rounds: bool = True) -> list[Figures]:
    found, least = [], gate.rules.min_cases if gate.rules else 0
    for name, column in columns.items():
        values = column[np.isfinite(column)]
        one: Figures = {"name": name, "n": None, "range": None, "quartiles": None, "heaps": []}
        one["n"] = len(values) if len(values) >= least else None
        if one["n"]:
            one["range"] = _range(values, gate if rounds else None)
            one["quartiles"] = np.quantile(values, [0.25, 0.5, 0.75]).tolist()
            one["heaps"] = [{"value": x, "n": n} for x, n in _heaps(values).items() if n >= least]
        found.append(one)
    return found


def covariates(spec: ModelSpec, rows: Rows, gate: Gate) -> Figures:
    columns = {
        name: _as_stated(values)
        for name, values in covariate_values(spec, rows).items()
        if not spec.covariates[name].categories
    }
    columns |= {
        f"({name})": rows[name] for name in ("weight", "entry") if name in rows.layout.optional
    }
    return {
        "numbers": numbers(columns, gate),
        "categories": _categories(spec, totals_of(rows), gate),
    }


def from_sums(spec: ModelSpec, sums: Array, gate: Gate) -> Figures:
    """`sums` are a Fit's totals. A number on the log scale has its geometric mean."""
    count, totals = round(sums[0, 0]), dict(zip(spec.terms, sums[0], strict=True))
    means = {
        name: float(natural(c, totals[next(iter(c.terms(name)))] / count))
        for name, c in spec.covariates.items()
        if not c.categories
    }
    return {
        "release": gate.rules and gate.rules.shortfall,
        "n_cases": count,
        "n_events": round(sums[1, 0]),
        "means": [
            {
                "name": name,
                "mean": None if _counts_few(mean, count, gate) else mean,
                "log": spec.covariates[name].log,
            }
            for name, mean in means.items()
        ],
        "categories": _categories(spec, sums, gate),
    }


def category(name: str, sizes: Mapping[str, Sequence[int] | None]) -> Figures:
    """From each level's cases and events, or None if it is withheld."""
    counts = {level: size or (None, None) for level, size in sizes.items()}
    levels = [{"level": level, "n_cases": n, "n_events": d} for level, (n, d) in counts.items()]
    return {"name": name, "levels": levels}


def _categories(spec: ModelSpec, sums: Array, gate: Gate) -> list[Figures]:
    return [
        category(
            name, dict(zip(spec.covariates[name].categories, _screened(counts, gate), strict=True))
        )
        for name, counts in level_totals(spec, sums).items()
    ]


def _screened(counts: Array, gate: Gate) -> list[list[int] | None]:
    """The total is known, so the next smallest go too, until together they could be shown."""
    sizes = counts.astype(int).T.tolist()
    hidden = np.array([not gate.admits(n, events) for n, events in sizes], bool)
    for place in np.argsort(counts[0], kind="stable"):
        if hidden.any() and not gate.admits(*counts[:, hidden].sum(axis=1)):
            hidden[place] = True
    return [None if is_hidden else size for is_hidden, size in zip(hidden, sizes, strict=True)]


def _counts_few(mean: float, count: int, gate: Gate) -> bool:
    """The mean of a number that is coded 0 and 1, or 1 and 2, tells how many have each."""
    few = abs(mean - round(mean)) * count
    is_count = 0 <= mean <= 2 and abs(few - round(few)) < 1e-3
    return bool(gate.rules and is_count and 0 < round(few) < gate.rules.min_cases)


def _range(values: Array, gate: Gate | None) -> list[float]:
    """Each end is one case's value, so under release rules it is rounded outwards."""
    low, high = float(values.min()), float(values.max())
    if not (gate and gate.rules and low < high):
        return [low, high]
    digits = math.floor(math.log10(high - low)) - 1
    step = next(k * 10.0**digits for k in (1, 2, 5, 10) if k * 10.0 ** (digits + 1) >= high - low)
    return [round(x * step, -digits) for x in (math.floor(low / step), math.ceil(high / step))]


def _heaps(values: Array) -> dict[float, int]:
    """The placeholders, and the commonest value if it towers over those beside it."""
    found, (x, counts) = placeholders(values), np.unique(values, return_counts=True)
    if len(x) > 2 * _NEIGHBOURS:
        at = int(counts.argmax())
        beside = np.delete(counts, at)[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS].max()
        if counts[at] >= max(_HEAP_HEIGHT * beside, _HEAP_SHARE * len(values), 10):
            found[float(x[at])] = int(counts[at])
    return found


def _as_stated(values: Array) -> Array:
    """Without the last digits, which scaling and unscaling have disturbed."""
    rounded: Array = values.round(12 - math.ceil(math.log10(abs(values).max(initial=0) or 1))) + 0.0
    return rounded
