"""Inspecting, saving, restoring and replacing a stored state. Safe beside a running service."""

import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any

import msgspec
import redis

from survstream.errors import InputError, NotAvailable, StateError, Unavailable
from survstream.settings import Settings
from survstream.state.codec import Fields, Progress, State, offsets, verify
from survstream.state.store import RESET, Store
from survstream.state.tracking import ID_BYTES

_KIND = "survstream state"
_EXPORT_ATTEMPTS = 5
_CHUNK = 5000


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

    def exists(self) -> bool:
        with self._store.connection.open() as client:
            if not client.exists(self._keys.state, self._keys.cases):
                return False
            return client.type(self._keys.state) != b"hash" or self._store.read_fields()[0] != RESET

    def summary(self) -> dict[str, Any]:
        """Works on another model's state too, so that one can see whose it is."""
        fields, tracked = self._stored()
        progress = msgspec.json.decode(fields["progress"], type=Progress)
        estimate = json.loads(fields["estimate"] or "{}")
        try:
            self._store.load()
            problem = None
        except StateError as error:
            problem = str(error)
        return {
            "model": self._name,
            "format": int(fields["format"]),
            "fingerprint": fields["fingerprint"].decode(),
            "problem": problem,
            "sequence": progress.sequence,
            **{key: estimate.get(key, 0) for key in ("n_records", "n_events")},
            "counts": progress.counts,
            "topic": progress.topic,
            "offsets": dict(sorted(offsets(fields).items())),
            "skipped_offsets": progress.skipped,
            "tracked_cases": tracked,
            "bytes": sum(map(len, fields.values())),
            "definition": json.loads(fields["definition"]),
        }

    def export(self, path: Path) -> None:
        for _ in range(_EXPORT_ATTEMPTS):
            fields, tracked = self._stored()
            with self._store.connection.open() as client:
                cases = dict(client.hscan_iter(self._keys.cases, count=_CHUNK)) if tracked else {}
            if not tracked or self._store.read_fields()[0] == fields:
                joined = b"".join(key + row for key, row in cases.items())
                export = Export(_KIND, self._name, fields, joined, sha256(joined).hexdigest())
                return _write_privately(path, msgspec.msgpack.encode(export))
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
                client.pipeline().hset(staging, mapping=chunk).expire(staging, 3600).execute()
            swap = (
                client.pipeline().unlink(*self._keys).hset(self._keys.state, mapping=export.fields)
            )
            if export.cases:
                swap.rename(staging, self._keys.cases).persist(self._keys.cases)
            if export.fields["estimate"]:
                swap.xadd(self._keys.outbox, {"estimate": export.fields["estimate"]})
            swap.execute()

    def reset(self) -> None:
        with self._store.connection.open() as client:
            client.pipeline().unlink(*self._keys).hset(self._keys.state, mapping=RESET).execute()

    def adopt(self) -> None:
        fields, _ = self._stored()
        self._replace(fields, self._store.codec.decode(fields, adopt=True))

    def _stored(self) -> tuple[Fields, int]:
        fields, tracked = self._store.read_fields()
        if fields in ({}, RESET):
            raise NotAvailable(f"Redis holds no state for the model {self._name!r}")
        verify(fields, self._name)
        return fields, tracked

    def _replace(self, expected: Fields, state: State) -> None:
        with self._store.connection.open() as client, client.pipeline() as swap:
            try:
                swap.watch(self._keys.state)
                if self._store.read_fields()[0] != expected:
                    raise redis.WatchError
                swap.multi()
                swap.delete(self._keys.state)
                swap.hset(self._keys.state, mapping=self._store.codec.encode(state)).execute()
            except redis.WatchError:
                raise StateError("the state changed meanwhile: stop the service first") from None

    def _chunks(self, cases: bytes) -> Iterator[dict[bytes, bytes]]:
        size = ID_BYTES + self._store.tracking.row.size
        for start in range(0, len(cases), size * _CHUNK):
            places = range(start, min(start + size * _CHUNK, len(cases)), size)
            yield {cases[at : at + ID_BYTES]: cases[at + ID_BYTES : at + size] for at in places}


def _write_privately(path: Path, data: bytes) -> None:
    """An earlier backup stays whole until the new one is."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        try:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            os.replace(file.name, path)
        except OSError:
            os.unlink(file.name)
            raise
