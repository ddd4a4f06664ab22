"""Tracked cases as Redis holds them: a keyed hash of the id, and the model row."""

import secrets
from hashlib import blake2b
from struct import Struct

import msgspec
import numpy as np

from survstream.errors import StateError
from survstream.model.register import ChangedCases
from survstream.records.columnar import arrow
from survstream.records.columnar.digests import digests
from survstream.settings import Settings
from survstream.state.codec import Progress, damaged
from survstream.state.connection import Connection
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

ID_BYTES = 16
# One argument and one reply, since the client takes longer over each than Redis does.
_READ_ROWS = """
local ids, size, nothing, rows = ARGV[1], tonumber(ARGV[2]), ARGV[3], {}
for first = 1, #ids, 1000 * size do
  local asked, count, done = {}, 0, #rows
  for at = first, math.min(first + 999 * size, #ids), size do
    count = count + 1
    asked[count] = ids:sub(at, at + size - 1)
  end
  local found = redis.call('HMGET', KEYS[1], unpack(asked))
  for i = 1, count do
    local row = found[i] or nothing
    if #row ~= #nothing then return '' end
    rows[done + i] = row
  end
end
return table.concat(rows)
"""
_MOST_AT_ONCE = 10_000


class Tracking:
    def __init__(self, settings: Settings) -> None:
        key = settings.redis.case_key
        self._configured = key.get_secret_value() if key else ""
        self.enabled = settings.model.track_cases
        self._name, self._layout = settings.model.name, settings.model.layout
        self.row = Struct(f"<{self._layout.width}d")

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

    def stored(self, connection: Connection, hashed: Array) -> Rows:
        """Each case's row, or NaN."""
        nothing = np.full(self._layout.width, np.nan, "<f8").tobytes()
        replies = []
        with connection.open() as client:
            for start in range(0, len(hashed), _MOST_AT_ONCE):
                asked = hashed[start : start + _MOST_AT_ONCE].tobytes()
                key = connection.keys.cases
                replies.append(client.eval(_READ_ROWS, 1, key, asked, ID_BYTES, nothing))
        if not all(replies):
            raise damaged(self._name, "a tracked case has the wrong size")
        return self.unpack(b"".join(replies))

    def unpack(self, packed: bytes) -> Rows:
        return Rows.of(self._layout, np.frombuffer(packed, "<f8").reshape(-1, self._layout.width))

    def pack(self, cases: ChangedCases | None) -> tuple[bytes, bytes]:
        """The entries to keep, and the ids to forget, each joined end to end."""
        if not cases:
            return b"", b""
        hashed, stays = cases.keys, cases.rows.is_present
        entries = np.hstack([hashed, cases.rows.table.astype("<f8").view(np.uint8)])
        return entries[stays].tobytes(), hashed[~stays].tobytes()

    def _key(self, progress: Progress) -> str:
        return self._configured or progress.case_key


def _check(key: str) -> str:
    return blake2b(key.encode(), digest_size=8, person=b"check").hexdigest()
