"""Inspecting, saving, restoring and replacing a stored state. Safe beside a running service."""

import uuid
from collections.abc import Iterator
from hashlib import sha256
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from survstream.errors import InputError, NotAvailable, StateError, Unavailable
from survstream.saving import replacing_privately
from survstream.settings import Settings
from survstream.state.codec import Fields, State, verify
from survstream.state.store import RESET, Store
from survstream.state.summary import summarise
from survstream.state.tracking import ID_BYTES

_KIND = "survstream state"
_EXPORT_ATTEMPTS = 5
_CHUNK = 5000
# Each begins by deleting, which a full Redis allows. It then lets the script finish.
_REPLACE_ALL = """
local staged, first_field = tonumber(ARGV[1]), 3 + tonumber(ARGV[2])
if staged > 0 and redis.call('HLEN', KEYS[5]) ~= staged then return 0 end
redis.call('UNLINK', KEYS[1], KEYS[2], KEYS[3], KEYS[4])
for i = first_field, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
if staged > 0 then
  redis.call('RENAME', KEYS[5], KEYS[2])
  redis.call('PERSIST', KEYS[2])
end
for i = 3, first_field - 1 do redis.call('XADD', KEYS[3], '*', 'estimate', ARGV[i]) end
return 1"""
_REPLACE_STATE = """
if (redis.call('HGET', KEYS[1], 'checksum') or '') ~= ARGV[1] then return 0 end
redis.call('DEL', KEYS[1])
for i = 2, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
return 1"""


class Export(msgspec.Struct):
    """The file, in MessagePack. `cases` holds each hashed id and its row, end to end."""

    kind: str
    model: str
    fields: Fields
    cases: bytes
    cases_sha256: str


class Upkeep:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._store = settings, Store(settings)
        self._name, self._keys = settings.model.name, self._store.connection.keys
        self._case_bytes = ID_BYTES + self._store.tracking.row.size

    def exists(self) -> bool:
        with self._store.connection.open() as client:
            if not client.exists(self._keys.state, self._keys.cases):
                return False
            return client.type(self._keys.state) != b"hash" or self._store.read_fields()[0] != RESET

    def summary(self, stratum: str | None = None) -> dict[str, Any]:
        return summarise(self._store, *self._stored(), stratum)

    def export(self, path: Path) -> None:
        for _ in range(_EXPORT_ATTEMPTS):
            fields, tracked = self._stored()
            with self._store.connection.open() as client:
                cases = dict(client.hscan_iter(self._keys.cases, count=_CHUNK)) if tracked else {}
            if not tracked or self._store.read_fields()[0] == fields:
                joined = b"".join(key + row for key, row in cases.items())
                export = Export(_KIND, self._name, fields, joined, sha256(joined).hexdigest())
                with replacing_privately(path) as file:
                    file.write(msgspec.msgpack.encode(export))
                return
        raise Unavailable("redis", "the tracked cases keep changing; export between batches")

    def read_export(self, path: Path) -> Export:
        """Raises unless the file is whole and this configuration can use it."""
        try:
            export = msgspec.msgpack.decode(path.read_bytes(), type=Export)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise InputError(f"{path} is not a whole file from `survstream state export`") from None
        if export.kind != _KIND or sha256(export.cases).hexdigest() != export.cases_sha256:
            raise StateError(f"{path} is damaged: the checksum of its cases does not match")
        if export.model != self._name:
            raise StateError(f"{path} holds the model {export.model!r}, not {self._name!r}")
        try:
            self._store.tracking.require_key(self._store.codec.decode(export.fields).progress)
        except StateError as error:
            raise StateError(f"{path}: {error}") from None
        return export

    def restore(self, export: Export) -> None:
        staging = f"{self._keys.cases}:import:{uuid.uuid4().hex}"
        with self._store.connection.open() as client:
            for chunk in self._chunks(export.cases):
                client.hset(staging, mapping=chunk)
                client.expire(staging, 3600)
        model = self._store.codec.decode(export.fields).model
        estimates = [release.estimate for release in model.releases.values()]
        self._replace_all(export.fields, estimates, staging, len(export.cases) // self._case_bytes)

    def reset(self) -> None:
        self._replace_all(RESET, [], self._keys.cases, 0)

    def adopt(self) -> None:
        fields, _ = self._stored()
        self._replace(fields, self._store.codec.decode(fields, adopt=True))

    def _stored(self) -> tuple[Fields, int]:
        fields, tracked = self._store.read_fields()
        if fields in ({}, RESET):
            raise NotAvailable(f"Redis holds no state for the model {self._name!r}")
        verify(fields, self._name)
        return fields, tracked

    def _replace_all(
        self, fields: Fields, estimates: list[bytes], staging: str, staged: int
    ) -> None:
        keys = [*self._keys, self._store.journal_key, staging]
        arguments = [staged, len(estimates), *estimates, *chain(*fields.items())]
        with self._store.connection.open() as client:
            if not client.eval(_REPLACE_ALL, len(keys), *keys, *arguments):
                raise Unavailable("redis", "it lost some of the cases, so nothing was imported")

    def _replace(self, expected: Fields, state: State) -> None:
        fields, checksum = self._store.codec.encode(state), expected.get("checksum", b"")
        with self._store.connection.open() as client:
            done = client.eval(
                _REPLACE_STATE, 1, self._keys.state, checksum, *chain(*fields.items())
            )
        if not done:
            raise StateError("the state changed meanwhile: stop the service first")

    def _chunks(self, cases: bytes) -> Iterator[dict[bytes, bytes]]:
        size = self._case_bytes
        for start in range(0, len(cases), size * _CHUNK):
            places = range(start, min(start + size * _CHUNK, len(cases)), size)
            yield {cases[at : at + ID_BYTES]: cases[at + ID_BYTES : at + size] for at in places}
