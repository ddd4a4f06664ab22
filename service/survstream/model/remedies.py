"""The line of configuration that adds what a model check finds missing."""

import json
import re
from typing import Any

import numpy as np

from survstream.records.spec import ModelSpec
from survstream.stats._follow_up import rounded
from survstream.stats.answers.fit import Fit
from survstream.stats.checks import Check

_KNOTS_AT = [0.1, 0.5, 0.9]  # Harrell's quantiles for three knots


def remedy(spec: ModelSpec, fit: Fit, check: Check) -> str:
    """The line comes last, after a line break. It is empty if there is nothing to mend."""
    if check.grade == "none":
        return ""
    if len(check.covariates) == 2:
        pairs = [*spec.interactions, list(check.covariates)]
        return f"To add it, write in [model]:\ninteractions = {_toml(pairs)}"
    (name,), covariate = check.covariates, spec.covariates[check.covariates[0]]
    assert fit.spread
    column = spec.terms.index(next(iter(covariate.terms(name)))) - 1
    values = covariate.natural(fit.spread.quantiles(column, fit.n_records, _KNOTS_AT))
    knots = distinct_rounded(values.clip(*covariate.range or (-np.inf, np.inf)))
    if len(knots) < len(_KNOTS_AT):
        return f"It takes too few values for a spline: give {name!r} groups or levels"
    stated = covariate.model_dump(mode="json", exclude_defaults=True) | {"knots": knots}
    return f"To add it, write in [model.covariates]:\n{_key(name)} = {_toml(stated)}"


def distinct_rounded(values: Any) -> list[float]:
    """To the fewest digits, from two, that keep unequal values apart."""
    count = len(set(values))
    choices = (sorted({rounded(x, digits) for x in values}) for digits in range(2, 18))
    return next(one for one in choices if len(one) == count)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).removesuffix(".0")
