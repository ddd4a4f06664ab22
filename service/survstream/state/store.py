"""Reading a model's state from Redis, and writing it only if nothing has moved meanwhile."""

import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.resources import files
from itertools import chain

import msgspec

from survstream.errors import Unavailable
from survstream.model.model import Model
from survstream.model.register import ChangedCases
from survstream.settings import Settings
from survstream.state.codec import (
    DIGEST,
    NOTHING,
    Codec,
    Fields,
    Snapshot,
    State,
    damaged,
    is_estimate,
    shared_strata,
)
from survstream.state.connection import Connection, Errand
from survstream.state.tracking import ID_BYTES, STAMP, Tracking

__all__ = ["OUTBOX_LIMIT", "RESET", "Fenced", "Snapshot", "Store", "Write"]

OUTBOX_LIMIT = 200
RESET: Fields = {"reset": b"1"}  # tells a state that was given up from one that was lost
_COMMIT, _READ = (
    (files(__package__) / f"{name}.lua").read_text(encoding="utf-8") for name in ("commit", "read")
)
_TURN_SECONDS = 5


class Fenced(Exception):
    """Another process has claimed one of this worker's partitions."""


@dataclass(frozen=True)
class Write:
    state: State
    owner: str = ""
    expected_offsets: Mapping[int, int] = field(default_factory=dict)
    cases: ChangedCases | None = None
    passed: Sequence[bytes] = ()  # estimates made on the way to those that the state holds


class Store:
    def __init__(self, settings: Settings) -> None:
        self.name, self.empty = settings.model.name, Model.new(settings.model, settings.release)
        self.codec, self.rules = Codec(self.empty), settings.release
        # One batch may bring an estimate of every stratum.
        self._outbox_limit = OUTBOX_LIMIT + 4 * settings.model.max_strata * bool(settings.model.by)
        self.connection, self.tracking = Connection(settings), Tracking(settings)
        self._keys, self._latest = self.connection.keys, NOTHING
        self.journal_key, self._turn_key = f"{self._keys.cases}:journal", f"{self._keys.state}:turn"

    @property
    def latest(self) -> Snapshot:
        """What this store last read or wrote. Any thread may look at it."""
        return self._latest

    def read_fields(self, base: Snapshot = NOTHING) -> tuple[Fields, int]:
        """The state as stored, unchecked, and the number of tracked cases at the same moment."""
        known = [digest for name, digest in base.fields.items() if name.startswith(DIGEST)]
        with self.connection.open() as client:
            stored, tracked = client.eval(_READ, 2, self._keys.state, self._keys.cases, *known)
        names = (name.decode(errors="replace") for name in stored[::2])
        fields = dict(zip(names, stored[1::2], strict=True))
        return fields | shared_strata(fields, base.fields), tracked

    def load(self) -> Snapshot:
        """Raises StateError unless the state is whole and this model's."""
        fields, tracked = self.read_fields(snapshot := self._latest)
        if fields != snapshot.fields:
            is_empty = fields in ({}, RESET)
            snapshot = Snapshot(fields, None if is_empty else self.codec.decode(fields, snapshot))
        state = snapshot.state
        if state:
            self.tracking.require_key(state.progress)
        counted = state.model.n_records if state and self.tracking.enabled else 0
        if tracked != counted:
            raise damaged(self.name, f"it counts {counted} tracked cases, but Redis has {tracked}")
        self._latest = snapshot
        return snapshot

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

    def write(self, base: Snapshot, write: Write, meanwhile: Errand = None) -> Snapshot | None:
        """None if Redis no longer holds `base`. After Unavailable, the write may have happened."""
        state, form = write.state, self.tracking.form(write.state.progress)
        if write.cases:
            progress = msgspec.structs.replace(state.progress, case_columns=form.columns)
            state = replace(state, progress=progress)
        fields = self.codec.encode(state, base)
        dropped = base.fields.keys() - fields.keys()
        news = {k: v for k, v in fields.items() if v != base.fields.get(k) or k == "checksum"}
        estimates = [*write.passed, *state.retractions]
        estimates += [v for name, v in news.items() if v and is_estimate(name)]
        arguments = [
            base.checksum,
            write.owner,
            self._outbox_limit,
            ID_BYTES,
            form.value.itemsize,
            STAMP.itemsize,
            *form.pack(write.cases),
            len(write.expected_offsets),
            len(estimates),
            len(dropped),
            *chain(*write.expected_offsets.items(), estimates, dropped, *news.items()),
        ]
        keys = *self._keys, self.journal_key, self._turn_key
        verdict = self.connection.run(_COMMIT, keys, arguments, meanwhile)
        if verdict == b"fenced":
            raise Fenced
        if verdict == b"backlog":
            raise Unavailable(
                "output", f"{self._outbox_limit} estimates are waiting to be published"
            )
        if verdict == b"wait":
            time.sleep(0.02)
        if verdict != b"written":
            return None
        self._latest = Snapshot(fields, replace(state, retractions=()))
        return self._latest
