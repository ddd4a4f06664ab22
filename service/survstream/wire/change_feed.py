"""Debezium's change events, in their envelope or flattened, and Kafka Connect's JSON."""

from collections.abc import Callable, Iterable, Set
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

import msgspec

from survstream.records.columnar.change_events import CREATE, DELETE, SNAPSHOT, UPDATE, ChangeEvent
from survstream.records.columnar.columns import Record, with_heads
from survstream.records.outcomes import Rejected
from survstream.records.values import code
from survstream.wire import connect, guard
from survstream.wire.parsing import NOT_A_RECORD, parse_json

TOMBSTONE = Rejected("tombstone", "a tombstone removes a case only with model.track_cases")
SIGNS = (b'"op"', b'"schema"', b'"payload"', b'"__')  # JSON without these is a plain record
_OPS = (SNAPSHOT, CREATE, UPDATE, DELETE)
_REFUSED = {
    "t": Rejected(
        "truncate",
        "the table was truncated, which names no case, so the model still holds its rows: "
        "count it again from a new snapshot, in a new topic and under a new model.name",
    ),
    "m": Rejected("undecodable", "it is a logical decoding message, and not a row of a table"),
}
_NO_ROW = Rejected("undecodable", "it is a change event, but its `after` holds no row")
_MARKS = frozenset({"__deleted", "__op"})  # of the flattened forms
_IMAGES = ("before", "after")
_BESIDE_ROW = ("source", "ts_ms")  # what a model may name of the envelope
_FAULTS = (msgspec.DecodeError, UnicodeError, RecursionError)


def may_be_event(fields: Set[str]) -> bool:
    return not _MARKS.isdisjoint(fields) or ("op" in fields and not fields.isdisjoint(_IMAGES))


def interpret(record: Record, has_schema: bool) -> Record | ChangeEvent | Rejected:
    """A record that is no change event is returned as it is."""
    op, before, after = record.get("op"), record.get("before"), record.get("after")
    source = record.get("source")
    if type(op) is str and (type(after) is dict or type(before) is dict or _is_bare(record)):
        if op in _REFUSED:
            return _REFUSED[op]
        if op in _OPS:
            before = before if type(before) is dict and op in (UPDATE, DELETE) else None
            if type(row := (before or {}) if op == DELETE else after) is not dict:
                return _NO_ROW
            for name in _BESIDE_ROW:
                if name in record:
                    row.setdefault(name, record[name])
            marker = source.get("snapshot") if type(source) is dict else None
            return ChangeEvent(op, row, before, has_schema, marker)
    if _MARKS.isdisjoint(record):
        return record
    if (op := record.get("__op")) == DELETE or code(record.get("__deleted")) == "1":
        return ChangeEvent(DELETE, record, record, has_schema)
    return ChangeEvent(op if op in _OPS else UPDATE, record, None, has_schema)


def _is_bare(record: Record) -> bool:
    """Whether it is an envelope with no row in it, as a truncate's is."""
    is_empty = record.get("before", True) is record.get("after", True) is None
    return is_empty or (type(record.get("source")) is dict and "ts_ms" in record)


class _Schema(NamedTuple):
    convert: connect.Convert | None
    is_flattened: bool  # Debezium's row without its envelope


Payload = tuple[Any, _Schema | None]  # the value may be a Rejected


class _Wrapped(msgspec.Struct, forbid_unknown_fields=True):
    schema: msgspec.Raw
    payload: msgspec.Raw


class ConnectJson:
    """Reads JSON, with or without Connect's `schema` and `payload` around it.

    The schema is most of each message, and seldom changes, so it is known again by its bytes.
    """

    def __init__(self, names: Iterable[str] | None = None) -> None:
        """With `names`, the other fields of a record or a change event may be left out."""
        self._decode = msgspec.json.decode if names is None else _decoder_of(names)
        self._split = msgspec.json.Decoder(_Wrapped).decode
        self._opening, self._schema = b"", _Schema(None, False)  # of the last wrapped message

    def read(self, text: bytes) -> Record | ChangeEvent | Rejected:
        value, schema = self.payload(text)
        if type(value) is not dict:
            if isinstance(value, Rejected):
                return value
            return TOMBSTONE if value is None else NOT_A_RECORD
        found = interpret(value, schema is not None)
        if found is value and schema and schema.is_flattened:
            return ChangeEvent(UPDATE, value, None, True)
        return found

    def payload(self, text: bytes) -> Payload:
        if self._opening and text.startswith(self._opening) and text.endswith(b"}"):
            found = self._typed(text[len(self._opening) : -1], self._schema)
            if not isinstance(found[0], Rejected):
                return found
        if b'"payload"' in text and not guard.json_is_too_deep(text):
            with suppress(*_FAULTS):
                wrapped = self._split(text)
                payload, schema = bytes(wrapped.payload), _schema_of(bytes(wrapped.schema))
                if schema and text.endswith(ending := payload + b"}"):
                    opening = text.removesuffix(ending)
                    if opening.rstrip().removesuffix(b":").rstrip().endswith(b'"payload"'):
                        self._opening, self._schema = opening, schema
                return self._typed(payload, schema)
        return self._typed(text, None)

    def _typed(self, text: bytes, schema: _Schema | None) -> Payload:
        value = parse_json(text, self._decode)
        if schema and schema.convert and value is not None and not isinstance(value, Rejected):
            value = schema.convert(value)
        return value, schema


@lru_cache(maxsize=64)
def _schema_of(text: bytes) -> _Schema | None:
    schema = msgspec.json.decode(text, type=dict[str, Any] | None)
    if schema is None:
        return None
    return _Schema(connect.converter(schema), str(schema.get("name")).endswith(".Value"))


def _decoder_of(names: Iterable[str]) -> Callable[[str], Any]:
    def having(fields: dict[str, Any]) -> Any:
        return TypedDict("Fields", fields, total=False)  # type: ignore[operator]

    own = dict.fromkeys([*with_heads(names), "covariates"], Any)
    envelope = dict.fromkeys(["op", "ts_ms", *_MARKS], Any) | dict.fromkeys(
        _IMAGES, having(own) | None
    )
    try:
        return msgspec.json.Decoder(
            having({"source": having({"snapshot": Any})} | envelope | own)
        ).decode
    except ValueError:  # a name has a quote in it
        return msgspec.json.decode
