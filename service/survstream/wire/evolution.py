"""Estimates of earlier releases, which lack the fields that were appended since."""

import json
from functools import cache
from typing import Any

from survstream.records.outcomes import Rejected
from survstream.wire.guard import MAX_VALUES
from survstream.wire.parsing import AvroReader, Decoded
from survstream.wire.schemas import schema_text

_FIRST_RELEASE_FIELDS = 26


def brought_up_to_date(decoded: Decoded, value: bytes, most_values: int = MAX_VALUES) -> Decoded:
    """`decoded` is what the current schema made of the message `value`."""
    fields = _schema()["fields"]
    for count in range(len(fields) - 1, _FIRST_RELEASE_FIELDS - 1, -1):
        if isinstance(decoded, Rejected):
            older = AvroReader(_schema() | {"fields": fields[:count]}).read(value, most_values)
            decoded = decoded if isinstance(older, Rejected) else older
    if isinstance(decoded, Rejected):
        return decoded
    later = fields[_FIRST_RELEASE_FIELDS:]
    return decoded | {f["name"]: f["default"] for f in later if f["name"] not in decoded}


@cache
def _schema() -> Any:
    return json.loads(schema_text("estimate"))
