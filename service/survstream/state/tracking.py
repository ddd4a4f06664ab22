"""Tracked cases as Redis holds them: under a keyed hash of the id, the model row and a stamp.

A case that was deleted or left out is absent: it has only a stamp, in a hash of its own.
"""

import secrets
from hashlib import blake2b
from importlib.resources import files

import msgspec
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from survstream.errors import StateError
from survstream.model.register import ChangedCases
from survstream.records.columnar import arrow
from survstream.records.columnar.digests import digests
from survstream.settings import Settings
from survstream.state.codec import Progress, damaged
from survstream.state.connection import Connection, Errand
from survstream.stats.compiled import Array
from survstream.stats.layout import Layout
from survstream.stats.rows import Rows

ID_BYTES = 16
STAMP = np.dtype([("version", "<f8"), ("timestamp", "<f8"), ("partition", "<f4")])
_FORMAT_2_COLUMNS = ("weight", "entry", "stratum")
_WHOLE = (files(__package__) / "cases.lua").read_text(encoding="utf-8")
# One argument and one reply, since the client takes longer over each than Redis does.
_READ = """
local ids, id_size, no_row, values = ARGV[4], tonumber(ARGV[5]), ARGV[6], {}
local nothing, has_absent = no_row .. no_stamp, redis.call('EXISTS', KEYS[2]) == 1
for first = 1, #ids, 1000 * id_size do
  local asked, count, done = {}, 0, #values
  for at = first, math.min(first + 999 * id_size, #ids), id_size do
    count = count + 1
    asked[count] = ids:sub(at, at + id_size - 1)
  end
  local found = redis.call('HMGET', KEYS[1], unpack(asked))
  local absent = has_absent and redis.call('HMGET', KEYS[2], unpack(asked)) or {}
  for i = 1, count do
    values[done + i] = found[i] and whole(found[i]) or absent[i] and no_row .. absent[i] or nothing
  end
end
return table.concat(values)"""
_SCAN = """
local cursor, found = unpack(redis.call('HSCAN', KEYS[1], ARGV[4], 'COUNT', ARGV[5]))
for i = 2, #found, 2 do found[i] = whole(found[i]) end
return {cursor, table.concat(found), #found / 2}"""
_MOST_AT_ONCE = 10_000
_SCANNED_AT_ONCE = 2000  # cases, which keep Redis for a few milliseconds


class Tracking:
    def __init__(self, settings: Settings) -> None:
        key = settings.redis.case_key
        self._configured = key.get_secret_value() if key else ""
        self.enabled = settings.model.track_cases
        self._name, self._layout = settings.model.name, settings.model.layout

    def with_key(self, progress: Progress) -> Progress:
        """For a new state. Without a configured key, one is made and stored with it."""
        if not self.enabled:
            return progress
        made = "" if self._configured else secrets.token_hex(32)
        check = _check(made or self._configured)
        return msgspec.structs.replace(progress, case_key=made, case_key_check=check)

    def require_key(self, progress: Progress) -> None:
        if self.enabled and _check(self._key(progress)) != progress.case_key_check:
            raise StateError(
                "redis.case_key is not the key that the stored state began with, so every known "
                "case would count again: restore it, or rebuild with `survstream state reset`"
            )

    def hashed(self, ids: arrow.Texts, progress: Progress) -> Array:
        """A row of bytes for each id."""
        return digests(ids, ID_BYTES, blake2b(self._key(progress).encode()).digest())

    def form(self, progress: Progress) -> "CaseForm":
        return CaseForm(self._name, self._layout, progress.case_columns)

    def _key(self, progress: Progress) -> str:
        return self._configured or progress.case_key


class CaseForm:
    """Stored rows keep their columns in the order in which the state gained them.

    A row from before a column is shorter, and reads as -inf there: unlike NaN, that equals itself.
    """

    def __init__(self, model: str, layout: Layout, columns: tuple[str, ...]) -> None:
        first = tuple(name for name in _FORMAT_2_COLUMNS if name in layout.optional)
        self.columns = tuple(dict.fromkeys([*first, *columns, *layout.optional]))
        self._model, self._layout = model, layout
        self._stored = Layout(layout.n_covariates, self.columns)
        self.shortest = 8 * Layout(layout.n_covariates, first).width
        self.value = np.dtype([("row", f"V{8 * self._stored.width}"), ("stamp", STAMP)])
        self.entry = np.dtype([("id", f"S{ID_BYTES}"), *self.value.descr])
        no_stamp = np.full(1, np.nan, STAMP).tobytes()
        self._padding = self._row_of(-np.inf), no_stamp, self.shortest

    def read(
        self, connection: Connection, hashed: Array, meanwhile: Errand = None
    ) -> tuple[Rows, Array]:
        """Each case's row and stamp, or NaN."""
        keys, replies = (connection.keys.cases, connection.keys.absent), []
        for start in range(0, len(hashed), _MOST_AT_ONCE):
            asked = hashed[start : start + _MOST_AT_ONCE].tobytes()
            arguments = *self._padding, asked, ID_BYTES, self._row_of(np.nan)
            replies.append(connection.run(_WHOLE + _READ, keys, arguments, meanwhile))
        values = self._parsed(b"".join(replies), self.value, len(hashed))
        return self.rows(values["row"].tobytes()), structured_to_unstructured(values["stamp"])

    def scan(self, connection: Connection) -> tuple[Array, Rows]:
        """The hashed id and the row of every case in the model. Some may come twice."""
        ids, table, cursor = bytearray(), bytearray(), None
        with connection.open() as client:
            while cursor != b"0":
                arguments = connection.keys.cases, *self._padding, cursor or 0, _SCANNED_AT_ONCE
                cursor, packed, count = client.eval(_WHOLE + _SCAN, 1, *arguments)
                entries = self._parsed(packed, self.entry, count)
                ids += entries["id"].tobytes()
                table += entries["row"].tobytes()
        return np.frombuffer(ids, self.entry["id"]), self.rows(table)

    def rows(self, packed: bytes | bytearray) -> Rows:
        table = np.frombuffer(packed, "<f8").reshape(-1, self._stored.width)
        return Rows.of(self._stored, table).select(self._layout)

    def pack(self, cases: ChangedCases | None) -> tuple[bytes, bytes]:
        """The entries of the cases that are present, and of the absent ones, each end to end."""
        if not cases:
            return b"", b""
        table, stays = np.full((len(cases), self._stored.width), -np.inf), cases.rows.is_present
        for name in self._layout.places:
            table[:, self._stored.places[name]] = cases.rows[name]
        stamps = unstructured_to_structured(cases.stamps, STAMP)[:, None].view(np.uint8)
        present = np.hstack([cases.keys, table.astype("<f8", copy=False).view(np.uint8), stamps])
        return present[stays].tobytes(), np.hstack([cases.keys[~stays], stamps[~stays]]).tobytes()

    def _row_of(self, number: float) -> bytes:
        return np.full(self._stored.width, number, "<f8").tobytes()

    def _parsed(self, packed: bytes, kind: np.dtype, count: int) -> Array:
        if len(packed) != count * kind.itemsize:
            raise damaged(self._model, "a tracked case has the wrong size")
        return np.frombuffer(packed, kind)


def _check(key: str) -> str:
    return blake2b(key.encode(), digest_size=8, person=b"check").hexdigest()
