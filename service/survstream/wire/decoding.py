"""Message values to records: Avro in the project's schema, Confluent-framed Avro, or JSON."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from survstream.records.columnar.change_events import ChangeEvent, ChangeEvents
from survstream.records.columnar.columns import Fields, RecordFields
from survstream.records.outcomes import Rejected
from survstream.stats.compiled import Array
from survstream.wire import guard
from survstream.wire.change_feed import ConnectJson, interpret
from survstream.wire.columns_in import Plan, Unplannable
from survstream.wire.json_columns import JsonPlan, are_plain
from survstream.wire.parsing import AvroReader, Decoded, JsonReader, read_json
from survstream.wire.schemas import schema_text

if TYPE_CHECKING:
    from survstream.wire.schema_registry import SchemaRegistry

_JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:[{\[]|null\s*\Z)")
_EMPTY_FRAME = bytes(4)  # as a bare record it would have no id, time, event or covariates
_FRAME = 5
_PLAIN_JSON = JsonReader()
_Reader = AvroReader | JsonReader
_GROUPED_AS: dict[type, Callable[[Any], Fields]] = {dict: RecordFields, ChangeEvent: ChangeEvents}


class Parts(NamedTuple):
    """Some messages, by their positions: those that were read alike, and those that cannot be.

    A message that says that it has no value is among the latter, as TOMBSTONE.
    """

    groups: list[tuple[Array, Fields]]
    rejected: dict[int, Rejected]


class Decoder:
    """`schema_ids` are the messages' Confluent headers. It raises only Unavailable."""

    def __init__(
        self,
        schema: str,
        max_bytes: int,
        registry: "SchemaRegistry | None" = None,
        most_values: int = guard.MAX_VALUES,
    ) -> None:
        self._bare = AvroReader(json.loads(schema_text(schema)))
        self._max_bytes, self._registry, self._most_values = max_bytes, registry, most_values
        self._plan, self._json = lru_cache(maxsize=1024)(_plan), lru_cache(ConnectJson)

    def decode_columns(
        self, values: Sequence[bytes], schema_ids: Sequence[bytes | None], names: tuple[str, ...]
    ) -> Parts:
        """Only `names` may be asked of the result. What is unusual is read a record at a time."""
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        data, ends = np.frombuffer(b"".join([*values, bytes(_FRAME)]), np.uint8), sizes.cumsum()
        starts, is_left = ends - sizes, np.ones(len(values), bool)
        parts, prefixes = Parts([], {}), np.full(len(values), -1)
        for reader, rows, skipped in self._sorted(values, schema_ids, data, starts, sizes):
            if isinstance(reader, JsonReader):
                prefixes[rows] = skipped
            if not (plan := self._plan(reader, names)):
                continue
            if isinstance(plan, JsonPlan):
                rows = rows[are_plain(data, starts[rows] + skipped, ends[rows])]
                is_all = len(rows) == len(values) and not skipped
                texts = values if is_all else [values[i][skipped:] for i in rows.tolist()]
                fields, is_read = plan.read(texts)
            else:
                fields, is_read = plan.read(data, starts[rows] + skipped, ends[rows])
            is_left[rows[is_read]] = False
            parts.groups.extend([(rows[is_read], fields)] if len(fields) else [])
        found = self._read_each(values, schema_ids, names, np.flatnonzero(is_left), prefixes)
        for kind, columns in _GROUPED_AS.items():
            if alike := {row: one for row, one in found.items() if type(one) is kind}:
                parts.groups.append((np.array(list(alike)), columns([*alike.values()])))
        parts.rejected.update({row: one for row, one in found.items() if type(one) is Rejected})
        return parts

    def _read_each(
        self,
        values: Sequence[bytes],
        schema_ids: Sequence[bytes | None],
        names: tuple[str, ...],
        rows: Array,
        prefixes: Array,
    ) -> dict[int, Decoded | ChangeEvent]:
        """`prefixes` counts the bytes before a message's JSON, or is -1 if that is not known."""
        found, others, read = {}, [], self._json(names).read
        for row, skipped in zip(rows.tolist(), prefixes[rows].tolist(), strict=True):
            if skipped >= 0 or self._is_json(values[row], schema_ids[row]):
                found[row] = read(values[row][skipped:] if skipped > 0 else values[row])
            else:
                others.append(row)
        if others:
            decoded = self.decode_all([values[i] for i in others], [schema_ids[i] for i in others])
            for row, one in zip(others, decoded, strict=True):
                found[row] = one if isinstance(one, Rejected) else interpret(one, has_schema=True)
        return found

    def decode_all(
        self, values: Sequence[bytes], schema_ids: Sequence[bytes | None]
    ) -> list[Decoded]:
        """One message at a time, with all its fields."""
        pairs = list(zip(values, schema_ids, strict=True))
        unframed = [value if self._may_be_bare(value, header) else b"" for value, header in pairs]
        verdicts = self._bare.guard.check(unframed, self._most_values)
        frames = [
            self._frame(*pair) if v else None for pair, v in zip(pairs, verdicts, strict=True)
        ]
        readers = self._registry.readers(filter(None, frames)) if self._registry else {}
        decoded: list[Decoded] = []
        for (value, header), verdict, frame in zip(pairs, verdicts, frames, strict=True):
            if not verdict:
                decoded.append(self._bare.read_sound(value))
            elif frame is None or frame not in readers:
                decoded.append(self._decode_other(value, header, verdict))
            elif isinstance(reader := readers[frame], Rejected):
                decoded.append(reader)
            else:
                decoded.append(reader.read(value if header else value[_FRAME:], self._most_values))
        return decoded

    def _sorted(
        self,
        values: Sequence[bytes],
        schema_ids: Sequence[bytes | None],
        data: Array,
        starts: Array,
        sizes: Array,
    ) -> Iterator[tuple[_Reader, Array, int]]:
        """Each reader with its likely messages, and the bytes before their payloads."""
        is_open, first = (sizes > 0) & (sizes <= self._max_bytes), data[starts]
        framed: dict[tuple[bytes, int], list[int]] = {}
        if any(schema_ids):
            for row in np.flatnonzero(is_open).tolist():
                if header := schema_ids[row]:
                    framed.setdefault((header, 0), []).append(row)
            is_open &= [not header for header in schema_ids]
        if self._registry:
            rows = np.flatnonzero(is_open & (first == 0))
            # As Avro, the frame of a high schema id could start a case that has no id.
            heads = data[starts[rows, None] + np.arange(1, _FRAME)].view(">u4")[:, 0]
            is_frame = heads < 256
            if not is_frame.all():
                verdicts = self._bare.guard.check([values[i] for i in rows.tolist()])
                is_frame |= np.array(verdicts) != guard.SOUND
            is_open[rows[is_frame]] = False
            is_frame &= sizes[rows] > _FRAME
            for head in np.unique(heads[is_frame]).tolist():
                framed[head.to_bytes(_FRAME), _FRAME] = rows[is_frame & (heads == head)].tolist()
            readers = self._registry.readers(frame for frame, _ in framed)
            for (frame, skipped), listed in framed.items():
                if not isinstance(reader := readers[frame], Rejected):
                    yield reader, np.array(listed), skipped
        is_json = first == ord("{")
        for plain, chosen in ((_PLAIN_JSON, is_open & is_json), (self._bare, is_open & ~is_json)):
            if chosen.any():
                yield plain, np.flatnonzero(chosen), 0

    def _may_be_bare(self, value: bytes, header: bytes | None) -> bool:
        is_frame = header or (self._registry and value[:4] == _EMPTY_FRAME)
        return len(value) <= self._max_bytes and not is_frame

    def _is_json(self, value: bytes, header: bytes | None) -> bool:
        return not header and len(value) <= self._max_bytes and bool(_JSON_START.match(value))

    def _frame(self, value: bytes, header: bytes | None) -> bytes | None:
        if not 0 < len(value) <= self._max_bytes:
            return None
        return header or (value[:_FRAME] if value[0] == 0 and len(value) > _FRAME else None)

    def _decode_other(self, value: bytes, header: bytes | None, verdict: int) -> Decoded:
        if not value:
            return Rejected("empty", "the message has no bytes")
        if len(value) > self._max_bytes:
            detail = f"{len(value)} bytes is more than kafka.max_record_bytes ({self._max_bytes})"
            return Rejected("too_large", detail)
        if self._is_json(value, header):
            return read_json(value)
        hint = "; if it is Confluent-framed, set registry.url" if self._frame(value, header) else ""
        fault = "it names another schema" if header else guard.FAULTS[verdict]
        return Rejected("undecodable", f"neither JSON nor the project's Avro: {fault}{hint}")


def _plan(reader: _Reader, names: tuple[str, ...]) -> Plan | JsonPlan | None:
    with suppress(Unplannable):
        return JsonPlan(names) if isinstance(reader, JsonReader) else Plan(reader, names)
    return None
