"""Message values to records: Avro in the project's schema, Confluent-framed Avro, or JSON."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from survstream.records.outcomes import Rejected
from survstream.wire import guard
from survstream.wire.parsing import AvroReader, Decoded, read_json
from survstream.wire.schemas import schema_text
from survstream.wire.transcoding import decode_cases

if TYPE_CHECKING:
    from survstream.wire.schema_registry import SchemaRegistry

_JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*[{\[]")
_EMPTY_FRAME = bytes(4)  # as a bare record it would have no id, time, event or covariates


class Decoder:
    def __init__(
        self, schema: str, max_bytes: int, registry: "SchemaRegistry | None" = None
    ) -> None:
        self._bare = AvroReader(json.loads(schema_text(schema)))
        self._max_bytes, self._registry, self._is_case = max_bytes, registry, schema == "case"

    def decode_all(
        self, values: Sequence[bytes], schema_ids: Sequence[bytes | None]
    ) -> list[Decoded]:
        """`schema_ids` are the messages' Confluent headers. Raises only Unavailable."""
        limit, framed = self._max_bytes, self._registry is not None
        candidates = sound = values
        if framed or any(schema_ids) or max(map(len, values), default=0) > limit:
            candidates = [
                b"" if len(v) > limit or header or (framed and v[:4] == _EMPTY_FRAME) else v
                for v, header in zip(values, schema_ids, strict=True)
            ]
        if any(verdicts := self._bare.guard.check(candidates)):
            sound = [value for value, verdict in zip(values, verdicts, strict=True) if not verdict]
        records = self._decode_bare(sound)
        if len(records) == len(values):
            return records
        decoded = iter(records)
        return [
            self._decode_other(value, header, verdict) if verdict else next(decoded)
            for value, header, verdict in zip(values, schema_ids, verdicts, strict=True)
        ]

    def _decode_bare(self, values: Sequence[bytes]) -> list[Decoded]:
        if self._is_case:
            with suppress(ValueError):  # one of them is faulty, and is found below
                return decode_cases(values)
        return [self._bare.read_sound(value) for value in values]

    def _decode_other(self, value: bytes, header: bytes | None, verdict: int) -> Decoded:
        if not value:
            return Rejected("empty", "the message has no bytes")
        if len(value) > self._max_bytes:
            detail = f"{len(value)} bytes is more than kafka.max_record_bytes ({self._max_bytes})"
            return Rejected("too_large", detail)
        framed = bool(header) or (value[0] == 0 and len(value) > 5)
        if framed and self._registry:
            return self._registry.read(value, header)
        if not header and _JSON_START.match(value):
            return read_json(value)
        hint = "; if it is Confluent-framed, set registry.url" if framed else ""
        fault = "it names another schema" if header else guard.FAULTS[verdict]
        return Rejected("undecodable", f"neither JSON nor the project's Avro: {fault}{hint}")
