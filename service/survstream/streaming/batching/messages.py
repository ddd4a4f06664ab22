"""From the input topic's messages to reports, for the service and for a refit's replay alike."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from survstream.errors import Unavailable
from survstream.kafka.clients import KEY_SCHEMA_ID_HEADER, SCHEMA_ID_HEADER, headers_named
from survstream.logs import log
from survstream.records.changes import ids_in_keys, read_changes, read_tombstones, unexplained_dates
from survstream.records.columnar import arrow
from survstream.records.columnar.change_events import ChangeEvents
from survstream.records.columnar.columns import Fields
from survstream.records.mapping import Mapper, place_of
from survstream.records.outcomes import Rejected
from survstream.records.reports import Reports
from survstream.records.snapshots import FirstSnapshot
from survstream.settings import Settings
from survstream.stats.compiled import Array
from survstream.wire.change_feed import TOMBSTONE
from survstream.wire.decoding import Decoder
from survstream.wire.keys import KeyDecoder
from survstream.wire.registry_client import schema_registry_of


class MessageReader:
    def __init__(self, settings: Settings) -> None:
        registry, self._tracks = schema_registry_of(settings), settings.model.track_cases
        self.decoder = Decoder("case", settings.kafka.max_record_bytes, registry)
        self.mapper, self._keys = Mapper(settings.model), KeyDecoder(registry)
        self.snapshot = FirstSnapshot()

    def read(self, messages: Sequence[Any]) -> Reports:
        """A report for each, in their order. It may be called again after Unavailable.

        A message that no check foresaw is found by halving, and rejected. Otherwise it would end
        the service, and be there again at each restart.
        """
        try:
            return self._read(messages)
        except (Unavailable, MemoryError):
            raise
        except Exception as error:
            if half := len(messages) // 2:
                return Reports.joined([self.read(messages[:half]), self.read(messages[half:])])
            log.error("a message could not be read", cause=type(error).__name__)
            return self._refusing([Rejected("undecodable", f"reading it failed: {error!r:.200}")])

    def _read(self, messages: Sequence[Any]) -> Reports:
        values = [message.value() or b"" for message in messages]
        schema_ids = headers_named(messages, SCHEMA_ID_HEADER)
        groups, rejected = self.decoder.decode_columns(values, schema_ids, self.mapper.names)
        rejected |= {row: TOMBSTONE for row in rejected if messages[row].value() is None}
        tombstones = [row for row, why in rejected.items() if why is TOMBSTONE and self._tracks]
        for row in tombstones:
            del rejected[row]

        found = [self._read_alike(messages, rows, fields) for rows, fields in groups]
        if rejected:
            found.append(self._refusing(list(rejected.values())))
        if tombstones:
            keys = self._keys_of([messages[row] for row in tombstones])
            found.append(read_tombstones(self.mapper, keys))
        for (_, fields), reports in zip(groups, found, strict=False):
            self.mapper.quality.observe(fields, reports)
        order = np.concatenate([*(rows for rows, _ in groups), [*rejected, *tombstones]])
        reports = Reports.joined(found)
        return reports if (np.diff(order) > 0).all() else reports.take(np.argsort(order))

    def _read_alike(self, messages: Sequence[Any], rows: Array, fields: Fields) -> Reports:
        def own() -> list[Any]:
            return [messages[row] for row in rows.tolist()]

        def places() -> arrow.Texts:
            return arrow.texts(list(map(place_of, own())))

        def keys(whole: bool) -> arrow.Texts:
            return ids_in_keys(self.mapper, self._keys_of(own()), whole)

        def are_flattened() -> Array:
            return np.array(list(map(_is_flattened_row, own())))

        if isinstance(fields, ChangeEvents):
            reports = read_changes(self.mapper, fields, places, partial(keys, True))
            return reports.refusing({} if self._tracks else self.snapshot.repeats(own(), fields))
        if not self._tracks:
            return self.mapper.read_columns(fields, places)
        reports = self.mapper.read_columns(fields, places, partial(keys, False))
        return reports.refusing(unexplained_dates(self.mapper.spec, fields, are_flattened))

    def _keys_of(self, messages: Sequence[Any]) -> list[Any]:
        keys = (message.key() for message in messages)
        return list(map(self._keys.decode, keys, headers_named(messages, KEY_SCHEMA_ID_HEADER)))

    def _refusing(self, faults: list[Rejected]) -> Reports:
        return Reports.blank(len(faults), self.mapper.layout).refusing(dict(enumerate(faults)))


def _is_flattened_row(message: Any) -> bool:
    """In JSON without a schema, only a key with fields tells it from any other record."""
    key, value = message.key() or b"", message.value()
    return key.startswith((b'{"', b"Struct{")) and value[:1] == b"{" and b'"payload"' not in value
