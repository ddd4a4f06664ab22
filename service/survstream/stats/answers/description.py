"""A fit as plain values, from which its message, its summary and its figure are all made."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survstream.errors import NotAvailable
from survstream.stats._follow_up import rounded
from survstream.stats.answers import words
from survstream.stats.answers.coefficients import Coefficients, Range
from survstream.stats.answers.contrasts import Spline
from survstream.stats.checks import Check
from survstream.stats.compiled import Array


def describe(
    fit: Coefficients,
    tau_range: Range,
    groups: Mapping[str, Sequence[str]],
    splines: Mapping[str, Spline],
) -> dict[str, Any]:
    return {
        "method": fit.method,
        "n_records": fit.n_records,
        "n_events": fit.n_events,
        "warming_up": fit.warming_up,
        "terms": list(fit.terms),
        "descriptions": list(fit.terms),
        "taus": fit.taus.tolist(),
        "beta": nullable(fit.beta),
        "se": nullable(fit.se),
        "lower": nullable(fit.lower),
        "upper": nullable(fit.upper),
        "max_identified_tau": highest_identified(fit),
        "blanks": [vars(blank) for blank in fit.blanks],
        "diagnostics": vars(fit.diagnostics),
        "time_ratio": nullable(fit.time_ratio),
        **_across_levels(fit, tau_range, groups, splines),
        "drift": vars(fit.drift) if fit.drift else None,
        **vars(fit.exactness),
        "warnings": list(fit.warnings),
        "landmark": fit.landmark,
        "checks": [_check(name, check) for name, check in fit.checks.items()],
        "check_advice": [
            {"name": name, "grade": check.grade, "remedy": ""} for name, check in fit.checks.items()
        ],
        "follow_up_end": fit.follow_up_end and rounded(fit.follow_up_end),
        "net": fit.net,
        "horizon": fit.horizon,
    }


def highest_identified(fit: Coefficients) -> float | None:
    """The top level at which every term that is known anywhere is known."""
    known = ~np.isnan(fit.beta)
    complete = known[:, known.any(axis=0)].all(axis=1) & known.any(axis=1)
    return float(fit.taus[complete].max()) if complete.any() else None


def nullable(values: Array) -> Any:
    blank = np.isnan(values)
    if not blank.any():
        return values.tolist()
    cells = values.astype(object)
    cells[blank] = None
    return cells.tolist()


def _across_levels(
    fit: Coefficients,
    tau_range: Range,
    groups: Mapping[str, Sequence[str]],
    splines: Mapping[str, Spline],
) -> dict[str, Any]:
    try:
        effects = fit.effects(tau_range)
    except NotAvailable as error:
        notes = [str(error)] + ["only 'joint' tests for drift"] * (fit.method == "mm")
        absent = dict.fromkeys(["band_lower", "band_upper", "effects"])
        return absent | {"unavailable": notes, "covariate_tests": [], "splines": []}
    lower, upper = fit.bands_of(effects)
    tests = fit.covariate_tests(tau_range, {n: t for n, t in groups.items() if len(t) > 1})
    tested = {name: (list(test.terms), test.p_value) for name, test in tests.items()}
    for name, (term, *others) in groups.items():
        if not others and term in effects:
            tested[name] = [term], effects[term].p_no_effect
    return {
        "band_lower": nullable(lower),
        "band_upper": nullable(upper),
        "effects": [{"term": term} | vars(effect) for term, effect in effects.items()],
        "unavailable": [],
        "covariate_tests": [
            {"covariate": name, "terms": tested[name][0], "p_value": tested[name][1]}
            for name in groups
            if name in tested
        ],
        "splines": [_spline(fit, name, spline, tau_range) for name, spline in splines.items()],
    }


def _check(name: str, check: Check) -> dict[str, Any]:
    misfit, size = None, "fit better, though too few records tell by how much"
    if not math.isnan(check.misfit):
        misfit = check.misfit
        size = f"change predicted times by about {math.expm1(min(misfit, 9)):.0%}"
    finding = f"adding {check.term} would {size} (p {words.p_value(check.p_value, '= ')})"
    if check.grade == "minor":
        finding += ", which is too small or too uncertain to change a conclusion"
    elif check.grade == "none":
        finding = f"no sign that {check.term} is needed"
    return {"name": name, "p_value": check.p_value, "misfit": misfit, "finding": finding}


def _spline(fit: Coefficients, name: str, spline: Spline, tau_range: Range) -> dict[str, Any]:
    middle = len(spline.values) // 2
    differences = spline.columns - spline.columns[middle]
    effect, lower, upper = map(nullable, fit.average_effect(spline.terms, differences, tau_range))
    return {
        "covariate": name,
        "terms": list(spline.terms),
        "values": spline.values.tolist(),
        "reference": float(spline.values[middle]),
        "effect": effect,
        "lower": lower,
        "upper": upper,
    }
