"""The types of Kafka Connect and Debezium, which a schema names, as Python's values."""

from base64 import b64decode
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from functools import partial
from operator import index
from typing import Any

import msgspec

from survstream.records.columnar.columns import UNAVAILABLE
from survstream.wire import guard

Convert = Callable[[Any], Any]
DATE = "io.debezium.time.Date"
_EPOCH, _EPOCH_DAY = datetime(1970, 1, 1, tzinfo=UTC), date(1970, 1, 1).toordinal()
_MOST_REMEMBERED = 20_000
_LONGEST_DECIMAL = 100  # in bytes, and in decimal places


def _day(days: int) -> date:
    return date.fromordinal(_EPOCH_DAY + days)


def _moment(ticks_a_second: int, ticks: int) -> datetime:
    return _EPOCH + timedelta(0, 0, index(ticks) * 1_000_000 // ticks_a_second)


def _decimal(scale: Any, unscaled: Any) -> Any:
    if isinstance(unscaled, int | float):  # the converter's decimal.format is NUMERIC
        return unscaled
    data = unscaled if isinstance(unscaled, bytes) else b64decode(unscaled, validate=True)
    if not data or max(len(data), abs(scale := int(scale))) > _LONGEST_DECIMAL:
        raise ValueError
    top, bottom = int.from_bytes(data, signed=True) * 10 ** max(-scale, 0), 10 ** max(scale, 0)
    return top / bottom if top % bottom else top // bottom  # a whole one may be a long id


def _calendar_day(parts: dict[str, Any]) -> date:
    return date(parts["year"], parts["month"], parts["day"])


def _document(text: str) -> Any:
    if guard.json_is_too_deep(text.encode()):
        raise ValueError
    return msgspec.json.decode(text)


TYPES: dict[str, Convert] = {
    DATE: _day,
    "org.apache.kafka.connect.data.Date": _day,
    "org.apache.kafka.connect.data.Timestamp": partial(_moment, 10**3),
    "io.debezium.time.Timestamp": partial(_moment, 10**3),
    "io.debezium.time.MicroTimestamp": partial(_moment, 10**6),
    "io.debezium.time.NanoTimestamp": partial(_moment, 10**9),
    "io.debezium.time.IsoDate": lambda text: date.fromisoformat(text.removesuffix("Z")),
    "io.debezium.time.StructuredDate": _calendar_day,
    "io.debezium.time.StructuredTimestamp": _calendar_day,
    "io.debezium.time.StructuredZonedTimestamp": _calendar_day,
    "io.debezium.time.MicroDuration": lambda micros: timedelta(0, 0, micros),
    "io.debezium.data.VariableScaleDecimal": lambda one: _decimal(one["scale"], one["value"]),
    "io.debezium.data.Json": _document,
}


def converted(name: str, convert: Convert, raw: Any) -> Any:
    """Only the mapping may reject a record, so an impossible value becomes a text that it will."""
    try:
        return convert(raw)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return raw if raw == UNAVAILABLE else f"<not a possible {name}: {raw!r}>"


def converter(schema: Any) -> Convert | None:
    """For a schema in Connect's JSON, if it has such a type. A struct is changed in place."""
    match schema:
        case {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": scale}}:
            return _remembering(partial(converted, "Decimal", partial(_decimal, scale)))
        case {"name": str(name)} if name in TYPES:
            return partial(converted, name, TYPES[name])
        case {"type": "struct", "fields": list(fields)}:
            named = (one for one in fields if isinstance(one, dict))
            parts = [(str(one.get("field")), found) for one in named if (found := converter(one))]
            return partial(_struct, parts) if parts else None
    return None


def _remembering(convert: Convert) -> Convert:
    """For a type whose values often repeat."""
    known: dict[int | str, Any] = {}

    def remembered(raw: Any) -> Any:
        if type(raw) not in (int, str):
            return convert(raw)
        if (value := known.get(raw)) is None:
            value = convert(raw)
            if len(known) < _MOST_REMEMBERED and type(value) is not str:
                known[raw] = value
        return value

    return remembered


def _struct(parts: list[tuple[str, Convert]], struct: Any) -> Any:
    if type(struct) is dict:
        for name, convert in parts:
            if (raw := struct.get(name)) is not None:
                struct[name] = convert(raw)
    return struct
