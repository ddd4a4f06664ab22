"""The parts of the OpenAPI description that the framework cannot see in a route's signature."""

import json
from typing import Any

from survstream.records.spec import ModelSpec
from survstream.wire.schemas import schema_text

Schema = dict[str, Any]
_PRIMITIVES = {"int": "integer", "long": "integer", "float": "number", "double": "number"}


def _object(**properties: Any) -> Schema:
    typed = {k: {"type": v} if isinstance(v, str | list) else v for k, v in properties.items()}
    return {"type": "object", "properties": typed}


def _array(kind: str | list[str]) -> Schema:
    return {"type": "array", "items": {"type": kind}}


def _array_of(**properties: Any) -> Schema:
    return {"type": "array", "items": _object(**properties)}


def _or_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}


OPTIONS = {
    "stratum": "With model.by: the stratum's values, joined by /",
    "times": "The times of survival, with commas between. By default, model.survival_at.",
    "given": "A time that is known to be survived",
    "extrapolate": "true also answers past the end of follow-up, and marks those values",
    "_seen": "The created_at of an estimate. Those who name the same one may share an answer.",
    "at": "The time of survival. By default five years, or else the last of model.survival_at.",
}
_NUMBER = ["number", "null"]
_CURVE = _array(_NUMBER)
_EFFECTS = {"type": "object", "additionalProperties": _object(average="number", se="number")}
TEXT: Schema = {"type": "string"}
STATUS = _object(
    **dict.fromkeys(("model", "version", "reference"), "string"),
    **dict.fromkeys(("sequence", "n_records", "n_events", "n_strata", "lag"), "integer"),
    activity=["string", "null"],
    time_unit=["string", "null"],
    obstacles=_array("string"),
    counts={"type": "object", "additionalProperties": {"type": "integer"}},
    partitions=_array("integer"),
    covariates=_array_of(name="string", levels=["array", "null"], example=_NUMBER),
    profiles="object",
    by=_array("string"),
    release=["object", "null"],
    effects=_array_of(term="string", description="string"),
    interactions="object",
    landmark="number",
    net="boolean",
    five_years=_NUMBER,
    times=_array("number"),
)
PREDICTION = _object(
    name="string",
    profile="object",
    **dict.fromkeys(("taus", "time", "lower", "upper"), _CURVE),
    outside=_array("string"),
    blank="string",
    extrapolated=_array("boolean"),
    warnings=_array("string"),
    net="boolean",
    horizon="number",
    survival=_or_null(
        _object(
            **dict.fromkeys(("times", "probability", "lower", "upper"), _CURVE),
            given="number",
            blank="string",
            extrapolated=_array("boolean"),
        )
    ),
)
_GAP = _object(**dict.fromkeys(("time", "size", "lower", "upper"), "number"), is_large="boolean")
CALIBRATION = _object(
    blank="string",
    finding="string",
    **dict.fromkeys(("n_large", "n_records", "changes"), "integer"),
    made_at=["integer", "null"],
    covariates=_array_of(
        covariate="string",
        blank="string",
        groups=_array_of(
            label="string",
            n_cases="integer",
            **dict.fromkeys(("times", "observed", "lower", "upper", "n_at_risk", "model"), _CURVE),
            gap=_or_null(_GAP),
        ),
    ),
)
_COUNT = ["integer", "null"]
COHORT = _object(
    release=["string", "null"],
    **dict.fromkeys(("n_cases", "n_events"), "integer"),
    means=_array_of(name="string", mean=_NUMBER, log="boolean"),
    categories=_array_of(
        name="string", levels=_array_of(level="string", n_cases=_COUNT, n_events=_COUNT)
    ),
    text=_object(sentences=_array("string"), tables=_array("array"), notes=_array("string")),
)
HISTORY = _array_of(
    sequence="integer", created_at="integer", n_records="integer", exact="boolean", effects=_EFFECTS
)
PROFILES = _array_of(name="string", profile="object")


def strata_schema() -> Schema:
    return _object(
        profile=["object", "null"],
        at=_NUMBER,
        net="boolean",
        strata=_array_of(
            name="string",
            **dict.fromkeys(("withheld", "exact", "provisional", "drift_alarm"), "boolean"),
            **dict.fromkeys(("sequence", "created_at", "n_records", "n_events"), "integer"),
            misfits="integer",
            large_gaps="integer",
            warnings=_array("string"),
            effects=_EFFECTS,
            median=_or_null(_object(time=_NUMBER, lower=_NUMBER, upper=_NUMBER)),
            survival=_or_null(
                _object(probability=_NUMBER, lower=_NUMBER, upper=_NUMBER, blank="string")
            ),
            outside=_array("string"),
            curves=of_estimate("curves"),
            tables=of_estimate("tables"),
        ),
    )


def replies(media_type: str, schema: Schema, errors: dict[int, str] | None = None) -> Any:
    error = {"application/json": {"schema": _object(error="string")}}
    return {200: {"description": "OK", "content": {media_type: {"schema": schema}}}} | {
        status: {"description": meaning, "content": error}
        for status, meaning in (errors or {}).items()
    }


def parameters(spec: ModelSpec, needs_profile: bool, *options: str) -> Schema:
    taken = {*spec.covariates, *(covariate.field for covariate in spec.covariates.values())}
    listed: list[Schema] = [
        {
            "name": name,
            "required": needs_profile,
            "schema": TEXT | ({"enum": list(covariate.levels)} if covariate.levels else {}),
        }
        for name, covariate in spec.covariates.items()
    ]
    listed += [
        {"name": "_" * (name in taken) + name, "description": OPTIONS[name], "schema": TEXT}
        for name in options
    ]
    return {"parameters": [one | {"in": "query"} for one in listed]}


def estimate_schema() -> Schema:
    return _from_avro(json.loads(schema_text("estimate")), {})


def of_estimate(field: str) -> Schema:
    schema: Schema = estimate_schema()["properties"][field]
    return schema


def _from_avro(part: Any, named: dict[str, Schema]) -> Schema:
    match part:
        case str():
            return named.get(part.rpartition(".")[2]) or {"type": _PRIMITIVES.get(part, part)}
        case list():
            return {"anyOf": [_from_avro(branch, named) for branch in part]}
        case {"type": "array", "items": items}:
            return {"type": "array", "items": _from_avro(items, named)}
        case {"type": "map", "values": values}:
            return {"type": "object", "additionalProperties": _from_avro(values, named)}
        case {"type": "enum", "name": name, "symbols": symbols}:
            return named.setdefault(name, TEXT | {"enum": symbols})
        case {"type": "record", "name": name, "fields": fields}:
            properties = {
                field["name"]: _from_avro(field["type"], named)
                | ({"description": field["doc"]} if "doc" in field else {})
                for field in fields
            }
            return named.setdefault(name, {"type": "object", "properties": properties})
    return _from_avro(part["type"], named)
