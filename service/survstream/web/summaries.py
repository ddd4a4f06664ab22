"""What the page draws beside the estimates, whether a service or a report's file supplies it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from survstream.errors import NotAvailable
from survstream.model.message import Message, MessageWriter, key_of, stratum_name
from survstream.model.model import Model
from survstream.records.reading.dates import DAYS_IN
from survstream.records.spec import ModelSpec
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.stats.exactness import PROVISIONAL

Profile = dict[str, Any]
_MOST_PROFILES = 12
_OF_A_STRATUM = ("sequence", "created_at", "n_records", "n_events", "exact", "warnings")
_OF_AN_EFFECT = ("average", "se", "time_ratio", "tau_from", "tau_to")


def model_facts(settings: Settings) -> dict[str, Any]:
    spec = settings.model
    splined = {t for name, c in spec.covariates.items() if c.knots for t in c.terms(name)}
    splined |= {term for term, pair in spec.parents.items() if splined & set(pair)}
    return {
        "model": spec.name,
        "time_unit": spec.time_unit,
        "covariates": [
            {"name": name, "levels": c.levels and list(c.levels), "example": c.example}
            for name, c in spec.covariates.items()
        ],
        "reference": ", ".join(c.reference(name) for name, c in spec.covariates.items()),
        "profiles": spec.profiles,
        "by": spec.by,
        "release": settings.release and settings.release.model_dump(),
        "effects": [
            {"term": term, "description": words}
            for term, words in list(spec.descriptions.items())[1:]
            if term not in splined  # one of a spline's terms means nothing alone
        ],
        "interactions": {term: list(pair) for term, pair in spec.parents.items()},
        "landmark": spec.landmark,
        "net": spec.net,
        "five_years": _five_years(spec),
        "times": usual_times(spec),
    }


def usual_times(spec: ModelSpec) -> list[float]:
    """Those of `survival_at`, and five years if the unit is known. The overview's comes last."""
    five = _five_years(spec)
    return [time for time in spec.survival_at if time != five] + ([five] if five else [])


def suggested_profiles(spec: ModelSpec, fit: Fit | None) -> list[dict[str, Any]]:
    """The configured ones, or else an example, and then the first with one value changed."""
    named: dict[str, Profile] = dict(spec.profiles)
    names = {c.field: name for name, c in spec.covariates.items()}
    names |= {name: name for name in spec.covariates}
    named = {title: {names[k]: v for k, v in one.items()} for title, one in named.items()}
    choices = {name: _choices(spec, name, fit) for name in spec.covariates}
    if not named and all(choices.values()):
        named["example"] = {name: values[0] for name, values in choices.items()}
    for title, first in list(named.items())[:1]:
        for name in sorted(choices, key=lambda name: not spec.covariates[name].levels):
            for value in choices[name]:
                if len(named) < _MOST_PROFILES and first | {name: value} not in named.values():
                    named[f"{title}, but {name} = {value}"] = first | {name: value}
    return [
        {"name": title, "profile": {name: str(one[name]) for name in spec.covariates}}
        for title, one in named.items()
    ]


def with_tables(model: Model, stratum: str | None) -> list[Message]:
    """The newest estimate of that stratum, or of each in the order of their names."""
    if not model.spec.tables:
        raise NotAvailable("the model keeps no tables: add [tables] or [population] to its file")
    is_all = stratum is None and model.spec.by
    releases = model.releases.values() if is_all else [model.find(stratum)]
    messages = sorted((one.message for one in releases), key=lambda m: stratum_name(m).casefold())
    if not messages:
        raise NotAvailable("there is no estimate yet")
    if lacking := [key_of(one) for one in messages if not one.get("tables")]:
        raise NotAvailable(f"{lacking[0]} gains its tables at its next refit and release")
    return messages


def table_rows(messages: Iterable[Message]) -> list[dict[str, Any]]:
    return [row for message in messages for row in message.get("tables", ())]


def withheld_row(name: str) -> dict[str, Any]:
    return {"name": name, "withheld": True}


def overview_row(
    name: str,
    message: Message,
    fit: Fit,
    calibration: Mapping[str, Any],
    writer: MessageWriter,
    profile: Mapping[str, str] | None,
    time: float | None,
) -> dict[str, Any]:
    row = {"name": name, "withheld": False} | {key: message.get(key) for key in _OF_A_STRATUM}
    row["drift_alarm"] = bool(message["drift"] and message["drift"]["alarm"])
    row["misfits"] = sum(check.grade == "major" for check in fit.checks.values())
    row["large_gaps"] = calibration["n_large"]
    row["provisional"] = PROVISIONAL in fit.warnings
    for key in ("curves", "tables"):
        row[key] = [one for one in message.get(key, ()) if not one["group"]]
    effects = message["effects"] or ()
    row["effects"] = {one["term"]: {key: one[key] for key in _OF_AN_EFFECT} for one in effects}
    if profile is None:
        return row | {"median": None, "survival": None, "outside": []}
    predicted = writer.prediction(fit, profile, times=[] if time is None else [time])
    median = survival = None
    if 0.5 in predicted["taus"]:
        median = {k: predicted[k][predicted["taus"].index(0.5)] for k in ("time", "lower", "upper")}
    if at_time := predicted.get("survival"):
        survival = {key: at_time[key][0] for key in ("probability", "lower", "upper")}
        survival["blank"] = at_time["blank"]
    return row | {"median": median, "survival": survival, "outside": predicted.get("outside", [])}


def _five_years(spec: ModelSpec) -> float | None:
    return round(5 * DAYS_IN["years"] / DAYS_IN[spec.time_unit], 2) if spec.time_unit else None


def _choices(spec: ModelSpec, name: str, fit: Fit | None) -> list[Any]:
    """Values worth showing, the most usual first. Rounding keeps a case's own value out."""
    covariate = spec.covariates[name]
    if covariate.levels:
        return list(covariate.levels)
    values = [] if covariate.example is None else [covariate.example]
    if cuts := covariate.groups:
        values = [cuts[0] - (cuts[1] - cuts[0] if cuts[1:] else abs(cuts[0]) or 1) / 2, *cuts]
    elif fit and fit.spread:
        column = fit.terms.index(next(iter(covariate.terms(name)))) - 1
        middle, step = fit.spread.origin[column], fit.spread.unit[column]
        natural = [x * covariate.scale + covariate.centre for x in (middle, middle + step)]
        middle, above = map(math.exp, natural) if covariate.log else natural
        decimals = -math.floor(math.log10(max(above - middle, 1e-9)))
        (first,) = values or [round(middle, decimals)]
        values = [first, round(first + above - middle, decimals)]
    low, high = covariate.range or (-math.inf, math.inf)
    usable = (x for x in values if low <= x <= high and (x > 0 or not covariate.log))
    return [int(x) if x == int(x) else float(x) for x in usable]
