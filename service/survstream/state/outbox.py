"""The estimates that are committed but not yet acknowledged by the broker, oldest first."""

from collections.abc import Sequence

from survstream.settings import Settings
from survstream.state.connection import Connection

_AT_ONCE = 50
_REQUEUE = """
for _, field in ipairs(ARGV) do
  local newest = redis.call('HGET', KEYS[1], field)
  if newest and #newest > 0 then redis.call('XADD', KEYS[2], '*', 'estimate', newest) end
end"""


class Outbox:
    def __init__(self, settings: Settings) -> None:
        self._redis = Connection(settings)
        self._keys = self._redis.keys

    def waiting(self, wait_ms: int | None) -> tuple[dict[bytes, bytes], int]:
        """The oldest estimates by their entry ids, and how many wait in all."""
        with self._redis.open() as client:
            found = client.xread({self._keys.outbox: "0"}, _AT_ONCE, wait_ms)
            entries = {key: fields[b"estimate"] for key, fields in (found[0][1] if found else [])}
            full = len(entries) == _AT_ONCE
            return entries, client.xlen(self._keys.outbox) if full else len(entries)

    def acknowledge(self, entry_ids: list[bytes]) -> bool:
        """False if another replica went ahead, so that these came too late."""
        with self._redis.open() as client:
            return bool(client.xdel(self._keys.outbox, *entry_ids) == len(entry_ids))

    def newest(self, fields: Sequence[str]) -> list[bytes | None]:
        """The estimates that these fields of the state hold now."""
        with self._redis.open() as client:
            return list(client.hmget(self._keys.state, fields))

    def requeue_newest(self, fields: Sequence[str]) -> None:
        with self._redis.open() as client:
            client.eval(_REQUEUE, 2, self._keys.state, self._keys.outbox, *fields)
