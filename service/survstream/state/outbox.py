"""The estimates that are committed but not yet acknowledged by the broker, oldest first."""

from survstream.settings import Settings
from survstream.state.connection import Connection

_AT_ONCE = 50
_REQUEUE = """
if redis.call('XLEN', KEYS[2]) == 0 then
  local newest = redis.call('HGET', KEYS[1], 'estimate')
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

    def acknowledge(self, entry_ids: list[bytes]) -> None:
        with self._redis.open() as client:
            deleted = client.xdel(self._keys.outbox, *entry_ids)
        if deleted < len(entry_ids):  # another replica went ahead, so these came too late
            self.requeue_newest()

    def newest(self) -> bytes | None:
        with self._redis.open() as client:
            estimate: bytes | None = client.hget(self._keys.state, "estimate")
        return estimate

    def requeue_newest(self) -> None:
        with self._redis.open() as client:
            client.eval(_REQUEUE, 2, self._keys.state, self._keys.outbox)
