"""A message's key, in the forms that Kafka Connect's converters give it."""

import re
from typing import TYPE_CHECKING, Any

from survstream.records.outcomes import Rejected
from survstream.wire.change_feed import ConnectJson
from survstream.wire.parsing import JsonReader

if TYPE_CHECKING:
    from survstream.wire.schema_registry import SchemaRegistry

_STRUCT = re.compile(r"Struct\{(\w+=.*)\}", re.DOTALL)  # as the StringConverter writes one
_FIELD = re.compile(r"(?:^|,)(\w+)=")
_FRAME = 5


class KeyDecoder:
    def __init__(self, registry: "SchemaRegistry | None") -> None:
        self._registry, self._json = registry, ConnectJson()

    def decode(self, key: bytes | None, schema_id: bytes | None) -> Any:
        """A mapping of fields, a single value, or a Rejected. It raises only Unavailable."""
        if not key:
            return None
        if schema_id or (key[0] == 0 and len(key) > _FRAME):
            return self._framed(schema_id or key[:_FRAME], key if schema_id else key[_FRAME:])
        if key.lstrip().startswith((b"{", b'"')):
            value, _ = self._json.payload(key)
            if not isinstance(value, Rejected):
                return value
        text = key.decode(errors="replace")
        if struct := _STRUCT.fullmatch(text):
            parts = _FIELD.split(struct[1])
            return dict(zip(parts[1::2], parts[2::2], strict=True))
        return text

    def _framed(self, frame: bytes, payload: bytes) -> Any:
        if not self._registry:
            return Rejected(
                "undecodable", "it is binary; if it is Confluent-framed, set registry.url"
            )
        reader = self._registry.readers([frame])[frame]
        if isinstance(reader, JsonReader):
            return self._json.payload(payload)[0]
        return reader if isinstance(reader, Rejected) else reader.parse(payload)
