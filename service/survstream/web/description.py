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


_CURVE = _array(["number", "null"])
TEXT: Schema = {"type": "string"}
STATUS = _object(
    model="string",
    obstacles=_array("string"),
    version="string",
    sequence="integer",
    counts={"type": "object", "additionalProperties": {"type": "integer"}},
    partitions=_array("integer"),
    lag="integer",
    time_unit=["string", "null"],
    covariates=_array("object"),
    reference="string",
    profiles="object",
)
PREDICTION = _object(
    name="string",
    profile="object",
    **dict.fromkeys(("taus", "time", "lower", "upper"), _CURVE),
    outside=_array("string"),
)


def replies(media_type: str, schema: Schema, errors: dict[int, str] | None = None) -> Any:
    error = {"application/json": {"schema": _object(error="string")}}
    return {200: {"description": "OK", "content": {media_type: {"schema": schema}}}} | {
        status: {"description": meaning, "content": error}
        for status, meaning in (errors or {}).items()
    }


def profile_parameters(spec: ModelSpec) -> list[Schema]:
    return [
        {
            "name": name,
            "in": "query",
            "required": True,
            "schema": TEXT | ({"enum": list(covariate.levels)} if covariate.levels else {}),
        }
        for name, covariate in spec.covariates.items()
    ]


def estimate_schema() -> Schema:
    return _from_avro(json.loads(schema_text("estimate")), {})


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
