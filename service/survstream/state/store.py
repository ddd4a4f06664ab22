"""Reading a model's state from Redis, and writing it only if nothing has moved meanwhile."""

import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import chain

from survstream.errors import Unavailable
from survstream.records.mapping import Row
from survstream.settings import Settings
from survstream.state.codec import Codec, Fields, State, damaged
from survstream.state.connection import Connection
from survstream.state.tracking import ID_BYTES, Tracking

OUTBOX_LIMIT = 200
RESET: Fields = {"reset": b"1"}  # tells a state that was given up from one that was lost
_COMMIT = (files(__package__) / "commit.lua").read_text(encoding="utf-8")
_READ = (
    "return {redis.call('HGETALL', KEYS[1]), redis.call('HLEN', KEYS[2])}"  # a full Redis runs it
)
_TURN_SECONDS = 5


class Fenced(Exception):
    """Another process has claimed one of this worker's partitions."""


@dataclass(frozen=True)
class Snapshot:
    fields: Fields
    state: State | None

    @property
    def checksum(self) -> bytes:
        return self.fields.get("checksum", b"")


@dataclass(frozen=True)
class Write:
    state: State
    owner: str = ""
    expected_offsets: Mapping[int, int] = field(default_factory=dict)
    cases: Mapping[str, Row | None] = field(default_factory=dict)
    publish: bool = False


class Store:
    def __init__(self, settings: Settings) -> None:
        self.name, self.codec = settings.model.name, Codec(settings.model)
        self.connection, self.tracking = Connection(settings), Tracking(settings)
        self._keys, self._latest = self.connection.keys, Snapshot({}, None)
        self.journal_key, self._turn_key = f"{self._keys.cases}:journal", f"{self._keys.state}:turn"

    @property
    def latest(self) -> Snapshot:
        """What this store last read or wrote. Any thread may look at it."""
        return self._latest

    def read_fields(self) -> tuple[Fields, int]:
        """The state as stored, unchecked, and the number of tracked cases at the same moment."""
        with self.connection.open() as client:
            stored, tracked = client.eval(_READ, 2, self._keys.state, self._keys.cases)
        named = zip(
            [name.decode(errors="replace") for name in stored[::2]], stored[1::2], strict=True
        )
        return {name: value for name, value in named if not name.startswith("owner:")}, tracked

    def load(self) -> Snapshot:
        """Raises StateError unless the state is whole and this model's."""
        fields, tracked = self.read_fields()
        snapshot = self._latest
        if fields != snapshot.fields:
            snapshot = Snapshot(
                fields, None if fields in ({}, RESET) else self.codec.decode(fields)
            )
        state = snapshot.state
        if state:
            self.tracking.require_key(state.progress)
        counted = state.estimator.n_records if state and self.tracking.enabled else 0
        if tracked != counted:
            raise damaged(self.name, f"it counts {counted} tracked cases, but Redis has {tracked}")
        self._latest = snapshot
        return snapshot

    def tracked_rows(self, ids: Sequence[str], state: State) -> dict[str, Row]:
        with self.connection.open() as client:
            hashed = self.tracking.hashed(ids, state.progress)
            rows = client.hmget(self._keys.cases, hashed) if ids else []
        if any(row and len(row) != self.tracking.row.size for row in rows):
            raise damaged(self.name, "a tracked case has the wrong size")
        unpack = self.tracking.row.unpack
        return {case_id: unpack(row) for case_id, row in zip(ids, rows, strict=True) if row}

    def claim(self, partitions: Iterable[int], owner: str) -> None:
        """From now on, their earlier owners cannot write."""
        if claims := {f"owner:{partition}": owner for partition in partitions}:
            with self.connection.open() as client:
                client.hset(self._keys.state, mapping=claims)

    @contextmanager
    def turn(self) -> Iterator[str]:
        """For a few seconds at most, only the owner that this yields can write.

        Safety never rests on it. It lets a slow writer in between quick ones.
        """
        owner = uuid.uuid4().hex
        with self.connection.open() as client:
            client.set(self._turn_key, owner, ex=_TURN_SECONDS)
        try:
            yield owner
        finally:
            with self.connection.open() as client:
                client.delete(self._turn_key)

    def write(self, base: Snapshot, write: Write) -> Snapshot | None:
        """None if Redis no longer holds `base`. After Unavailable, the write may have happened."""
        fields = self.codec.encode(write.state)
        arguments = [
            base.checksum,
            write.owner,
            OUTBOX_LIMIT if write.publish else 0,
            ID_BYTES,
            self.tracking.row.size,
            *self.tracking.pack(write.cases, write.state.progress),
            len(write.expected_offsets),
            *chain(*write.expected_offsets.items(), *fields.items()),
        ]
        own = self._keys
        keys = own.state, own.cases, own.outbox, self.journal_key, self._turn_key
        with self.connection.open() as client:
            verdict = client.eval(_COMMIT, len(keys), *keys, *arguments)
        if verdict == b"fenced":
            raise Fenced
        if verdict == b"backlog":
            raise Unavailable("output", f"{OUTBOX_LIMIT} estimates are waiting to be published")
        if verdict == b"wait":
            time.sleep(0.02)
        if verdict != b"written":
            return None
        self._latest = Snapshot(fields, write.state)
        return self._latest
