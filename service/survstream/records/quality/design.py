"""A model that is not what it seems: the outcome is a covariate, or a reference has no cases."""

from collections.abc import Iterator

import numpy as np

from survstream.records.quality.sample import Sample, Sign, covariate_values
from survstream.records.spec import ModelSpec
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

_MOST_CASES, _MOST_EVENTS, _FEWEST = 5000, 200, 20


def outcome_signs(sample: Sample) -> Iterator[Sign]:
    spec, rows = sample.spec, sample.reports.rows
    cases = rows.take(_some(sample.used, _MOST_CASES))
    events = rows.take(_some(sample.events, _MOST_EVENTS))
    # From the entry, since an age at entry all but settles the age at death.
    time = events.time - events.entry
    apart = time[:, None] - time
    order = np.where(abs(apart) > (spec.time.resolution or 0), np.sign(apart), 0)
    at_events = covariate_values(spec, events)
    for name, values in covariate_values(spec, cases).items():
        covariate = spec.covariates[name]
        columns = [values == place for place in range(len(covariate.categories))] or [values]
        if covariate.field in (spec.event.field, *spec.time.ends):
            finding = f"is the outcome's own field {covariate.field!r}"
        elif any(separates(column * 1.0, cases.event == 1) for column in columns):
            finding = "all but tells who had the event"
        elif _follows(at_events[name], order):
            finding = "all but tells the time of the event"
        else:
            continue
        words = (
            f"the covariate {name!r} {finding}. Unless it was known when follow-up began, it is "
            "part of the outcome and distorts every other effect: remove it from model.covariates"
        )
        yield Sign("outcome_as_covariate", covariate.field, words)


def reference_signs(sample: Sample) -> Iterator[Sign]:
    if sample.spec.categories:
        rows = sample.reports.rows
        parts = [totals_of(rows.take(block).take(sample.used[block])) for block in rows.blocks()]
        totals = np.sum(parts, axis=0)
        for name, stand_in in stand_ins(sample.spec, totals).items():
            yield Sign("absent_reference", name, absent_reference(sample.spec, name, stand_in))


def totals_of(rows: Rows) -> Array:
    """As a Fit has them: each term's sum over all the cases, and over the events."""
    chosen = np.array([np.ones(len(rows)), rows.event])
    return np.column_stack([chosen.sum(axis=1), chosen @ rows.covariates])


def level_totals(spec: ModelSpec, totals: Array) -> dict[str, Array]:
    """By category: a row of its levels' cases, and one of their events, from a Fit's totals."""
    found = {}
    for name, own in spec.categories.items():
        first = spec.terms.index(own[0])
        others = totals[:, first : first + len(own)].round()
        found[name] = np.column_stack([totals[:, 0].round() - others.sum(axis=1), others])
    return found


def stand_ins(spec: ModelSpec, totals: Array) -> dict[str, str]:
    """By category whose reference has no cases, the level that the others are compared with.

    It is the last that has some, since the fit drops the last of terms that are collinear.
    """
    return {
        name: spec.covariates[name].categories[np.flatnonzero(counts)[-1]]
        for name, (counts, _) in level_totals(spec, totals).items()
        if not counts[0] and np.count_nonzero(counts) > 1
    }


def absent_reference(spec: ModelSpec, name: str, stand_in: str) -> str:
    covariate = spec.covariates[name]
    remedy = "list first a level that has cases" if covariate.levels else "drop its first cut"
    return (
        f"the reference level {covariate.categories[0]!r} of {name!r} has no cases, so "
        f"{stand_in!r} stands in: the other levels are compared with it, and the intercept is "
        f"for it; {remedy}"
    )


def _some(chosen: Array, most: int) -> Array:
    return np.flatnonzero(chosen)[:: (int(chosen.sum()) - 1) // most + 1 or 1]


def separates(values: Array, is_event: Array) -> bool:
    """Whether much of one outcome lies where the other hardly ever does."""
    sides = np.sort(values[is_event]), np.sort(values[~is_event])
    if min(map(len, sides)) < _FEWEST:
        return False
    for own, other in (sides, sides[::-1]):
        low, high = other[[len(other) // 100, -1 - len(other) // 100]]
        outside = np.count_nonzero((own < low) | (own > high))
        # The squared correlation of lying outside with that outcome. A strong risk factor that
        # takes many values can reach 0.5.
        share = outside / len(own) * len(other) / (len(values) - outside)
        if outside >= _FEWEST and share >= (0.3 if low == high else 0.9):
            return True
    return False


def _follows(values: Array, order: Array) -> bool:
    """Whether nearly every pair of events is in that order, or nearly every pair reversed."""
    agreement = np.sign(values[:, None] - values) * order
    pairs = np.count_nonzero(agreement)
    is_enough = pairs >= max(2 * _FEWEST**2, agreement.size / 10)
    return bool(is_enough and abs(agreement.sum()) >= 0.99 * pairs)
