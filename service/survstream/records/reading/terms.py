"""From the covariates' values to the model's terms: splines, groups and interactions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.records.columnar.columns import Fields
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.readers import covariate_rule
from survstream.records.reading.rules import Parsed
from survstream.records.spec import CovariateSpec, ModelSpec
from survstream.stats.compiled import Array
from survstream.stats.limits import MAX_MAGNITUDE


class TermReader:
    def __init__(self, spec: ModelSpec) -> None:
        self._covariates = spec.covariates
        self._rules = {name: covariate_rule(name, one) for name, one in spec.covariates.items()}
        places = {term: place for place, term in enumerate(spec.terms[1:])}
        self._parents = np.array([[places[a], places[b]] for a, b in spec.parents.values()])

    def read(self, fields: Fields) -> list[Parsed]:
        """The terms after the intercept, side by side."""
        return self._terms([self._rules[n](fields[c.field]) for n, c in self._covariates.items()])

    def read_profile(self, profile: Mapping[str, Any]) -> list[float]:
        """Covariate values in the user's own labels, keyed by covariate or by field."""
        names = {c.field: name for name, c in self._covariates.items()}
        names |= {name: name for name in self._covariates}
        given = {names.get(key, key): value for key, value in profile.items()}
        if set(given) != set(self._covariates):
            raise InputError(
                f"a profile gives a value for each of {list(self._covariates)}, "
                f"but this one has {list(profile)}"
            )
        values = []
        for name, rule in self._rules.items():
            try:
                values.append(Parsed(np.array([rule.read(given[name])]), None))
            except Rejected as rejected:
                raise InputError(rejected.detail) from None
            except LeftOut:
                raise InputError(f"the profile's value for {name!r} means 'missing'") from None
        terms = self._terms(values)
        for reading in terms:
            if reading.faults is not None:
                raise InputError(reading.faults[0].detail)
        return [x for reading in terms for x in reading.numbers[0].tolist()]

    def _terms(self, values: list[Parsed]) -> list[Parsed]:
        terms = list(map(_expanded, values, self._covariates.values()))
        if not len(self._parents):
            return terms
        main = np.hstack([reading.numbers for reading in terms])
        products = main[:, self._parents[:, 0]] * main[:, self._parents[:, 1]]
        interactions = Parsed(np.nan_to_num(products), None)  # a fault is its parent's
        if (too_large := (abs(products) > MAX_MAGNITUDE).any(axis=1)).any():
            detail = "an interaction is too large to sum; give its covariates a larger scale"
            interactions = interactions.failing(too_large, Rejected("out_of_range", detail))
        return [*terms, interactions]


def _expanded(value: Parsed, spec: CovariateSpec) -> Parsed:
    x = value.numbers
    if spec.groups:
        group = np.searchsorted(spec.groups, x, side="right")
        flags = group == np.arange(1, len(spec.groups) + 1)
        return Parsed(np.where(np.isnan(x), np.nan, flags), value.faults)
    if spec.knots:
        raw = [math.log(knot) if spec.log else knot for knot in spec.knots]
        knots = (np.array(raw) - spec.centre) / spec.scale
        # Every term is zero at the centre, so the intercept keeps its meaning.
        bends = _bends(x, knots) - _bends(np.zeros((1, 1)), knots)
        return Parsed(np.hstack([x, bends]), value.faults)
    return value


def _bends(x: Array, knots: Array) -> Array:
    """Harrell's restricted cubic spline. Past the last knot its cubes would cancel badly."""
    *_, before, last = knots
    inner, within = knots[:-2], np.minimum(x, last)

    def cube(knot: Array) -> Array:
        past = np.maximum(within - knot, 0)
        cubed: Array = past * past * past
        return cubed

    curve = cube(inner) - cube(before) * (last - inner) / (last - before)
    slope = 3 * (last - inner) * (before - inner)
    bends: Array = (curve + slope * (x - within)) / (last - knots[0]) ** 2
    return bends
