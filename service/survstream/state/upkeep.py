"""Inspecting, saving, restoring and replacing a stored state. Safe beside a running service."""

import uuid
from collections.abc import Iterable, Iterator
from hashlib import sha256
from io import BytesIO
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from survstream.errors import InputError, NotAvailable, StateError, Unavailable
from survstream.saving import replacing_privately
from survstream.settings import Settings
from survstream.state.codec import Fields, State, verify
from survstream.state.store import RESET, Store
from survstream.state.summary import summarise
from survstream.state.tracking import ID_BYTES, STAMP

_KIND = "survstream state"
_EXPORT_ATTEMPTS = 5
_CHUNK = 5000
_Entries = Iterator[tuple[bytes, bytes]]
# Each begins by deleting, which a full Redis allows. It then lets the script finish.
_REPLACE_ALL = """
local state, cases, outbox, absent, journal = unpack(KEYS)
local staged, first_field = {KEYS[6], KEYS[7]}, 4 + tonumber(ARGV[3])
for i, key in ipairs(staged) do
  if redis.call('HLEN', key) ~= tonumber(ARGV[i]) then return 0 end
end
redis.call('UNLINK', state, cases, outbox, absent, journal)
for i = first_field, #ARGV, 2 do redis.call('HSET', state, ARGV[i], ARGV[i + 1]) end
for i, key in ipairs({cases, absent}) do
  if tonumber(ARGV[i]) > 0 then
    redis.call('RENAME', staged[i], key)
    redis.call('PERSIST', key)
  end
end
for i = 4, first_field - 1 do redis.call('XADD', outbox, '*', 'estimate', ARGV[i]) end
return 1"""
_REPLACE_STATE = """
if (redis.call('HGET', KEYS[1], 'checksum') or '') ~= ARGV[1] then return 0 end
redis.call('DEL', KEYS[1])
for i = 2, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
return 1"""


class Export(msgspec.Struct):
    """The file, in MessagePack. `cases` holds each hashed id and its stored value, end to end."""

    kind: str
    model: str
    fields: Fields
    cases: bytes
    cases_sha256: str
    sizes: bytes = b""  # of those values, two bytes each; in earlier exports all are alike
    absent: bytes = b""  # each hashed id and its stamp
    others_sha256: str = ""  # of those two

    def checksums(self) -> tuple[str, str]:
        others = self.sizes + self.absent
        return sha256(self.cases).hexdigest(), sha256(others).hexdigest() if others else ""


class Upkeep:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._store = settings, Store(settings)
        self._name, self._keys = settings.model.name, self._store.connection.keys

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
                cases = dict(client.hscan_iter(self._keys.cases, count=_CHUNK))
                absent = dict(client.hscan_iter(self._keys.absent, count=_CHUNK))
            if not (tracked or cases or absent) or self._store.read_fields()[0] == fields:
                sizes = np.fromiter(map(len, cases.values()), "<u2", len(cases)).tobytes()
                export = Export(
                    _KIND, self._name, fields, _joined(cases), "", sizes, _joined(absent)
                )
                export.cases_sha256, export.others_sha256 = export.checksums()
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
        if export.kind != _KIND or export.checksums() != (
            export.cases_sha256,
            export.others_sha256,
        ):
            raise StateError(f"{path} is damaged: the checksum of its cases does not match")
        if export.model != self._name:
            raise StateError(f"{path} holds the model {export.model!r}, not {self._name!r}")
        try:
            self._store.tracking.require_key(self._store.codec.decode(export.fields).progress)
        except StateError as error:
            raise StateError(f"{path}: {error}") from None
        return export

    def restore(self, export: Export) -> None:
        state = self._store.codec.decode(export.fields)
        alike = repeat(self._store.tracking.form(state.progress).shortest)
        cases = _entries(export.cases, np.frombuffer(export.sizes, "<u2").tolist() or alike)
        # Under release rules, the service must first see what the topic holds that is newer.
        estimates = [] if self._store.rules else [one.estimate for one in state.releases.values()]
        absent = _entries(export.absent, repeat(STAMP.itemsize))
        self._replace_all(export.fields, estimates, cases, absent)

    def reset(self) -> None:
        self._replace_all(RESET, [], iter(()), iter(()))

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
        self, fields: Fields, estimates: list[bytes], cases: _Entries, absent: _Entries
    ) -> None:
        staged = dict(map(self._stage, (cases, absent)))
        keys = [*self._keys, self._store.journal_key, *staged]
        arguments = [*staged.values(), len(estimates), *estimates, *chain(*fields.items())]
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

    def _stage(self, entries: _Entries) -> tuple[str, int]:
        """The key of a hash that holds them for an hour, and their number."""
        key, count = f"{self._keys.cases}:import:{uuid.uuid4().hex}", 0
        with self._store.connection.open() as client:
            while chunk := dict(islice(entries, _CHUNK)):
                client.hset(key, mapping=chunk)
                client.expire(key, 3600)
                count += len(chunk)
        return key, count


def _joined(entries: dict[bytes, bytes]) -> bytes:
    return b"".join(chain.from_iterable(entries.items()))


def _entries(joined: bytes, sizes: Iterable[int]) -> _Entries:
    source = BytesIO(joined)
    for size in sizes:
        if key := source.read(ID_BYTES):
            yield key, source.read(size)
        else:
            return
