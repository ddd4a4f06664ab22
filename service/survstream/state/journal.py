"""A copy of the tracked cases for a refit, taken while other processes go on changing them."""

import uuid

import numpy as np

from survstream.errors import RefitConflict
from survstream.state.store import Snapshot, Store
from survstream.state.tracking import ID_BYTES, STAMP, CaseForm
from survstream.stats.compiled import Array
from survstream.stats.rows import Change, Rows

_ID = f"S{ID_BYTES}"
_ABSENT = np.dtype([("id", _ID), ("stamp", STAMP)])
_WRITES_AT_ONCE = 10
_SPARE_SECONDS, _SLOWEST_RATE = 120, 5000  # a dead refit's journal expires after these
_BEGIN = """
redis.call('UNLINK', KEYS[1])
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('EXPIRE', KEYS[1], ARGV[2])
return redis.call('HGET', KEYS[2], 'checksum')"""
_IF_OURS = (
    "if redis.call('LINDEX', KEYS[1], 0) == ARGV[1] then return redis.call(unpack(ARGV, 2)) end"
)


class CaseScan:
    """A scan sees each case at another moment. The journal of the writes since mends that."""

    def __init__(self, store: Store) -> None:
        self._store, self._token = store, uuid.uuid4().hex
        self._form: CaseForm
        self._scanned: Rows  # in the order of the ids
        self._ids: Array
        self._later: dict[bytes, bytes | None] = {}
        self._checksum, self._read = b"", 1  # the last write followed, and the journal's next item

    def rows(self, snapshot: Snapshot) -> Rows:
        assert snapshot.state
        store, keys = self._store, self._store.connection.keys
        seconds = _SPARE_SECONDS + snapshot.state.model.n_records // _SLOWEST_RATE
        self._form = store.tracking.form(snapshot.state.progress)
        with store.connection.open() as client:
            self._checksum = client.eval(
                _BEGIN, 2, store.journal_key, keys.state, self._token, seconds
            )
        ids, rows = self._form.scan(store.connection)
        distinct = _by_id(ids)
        self._ids, self._scanned = ids[distinct], rows.take(distinct)
        return self._scanned

    def change_up_to(self, snapshot: Snapshot) -> Change:
        latest: dict[bytes, bytes | None] = {}
        while self._checksum != snapshot.checksum:
            items = self._journal("LRANGE", self._read, self._read + 3 * _WRITES_AT_ONCE - 1)
            if not items or not items[0].startswith(self._checksum):
                raise RefitConflict("the state was replaced, or another refit began")
            for link, kept, gone in zip(items[::3], items[1::3], items[2::3], strict=True):
                if self._checksum == snapshot.checksum or not link.startswith(self._checksum):
                    break
                self._checksum, self._read = link[len(self._checksum) :], self._read + 3
                entries = np.frombuffer(kept, self._form.entry)
                rows = self._form.rows(entries["row"].tobytes())
                latest |= zip(entries["id"].tolist(), _packed(rows), strict=True)
                latest |= dict.fromkeys(np.frombuffer(gone, _ABSENT)["id"].tolist())
        before = self._rows_of(list(latest))
        pairs = [pair for pair in zip(before, latest.values(), strict=True) if pair[0] != pair[1]]
        self._later |= latest
        removed, added = (b"".join(pair[side] or b"" for pair in pairs) for side in (0, 1))
        return Change(self._unpacked(added), self._unpacked(removed), n_new=0)

    def close(self) -> None:
        self._journal("UNLINK")

    def _journal(self, command: str, *arguments: int) -> list[bytes]:
        key = self._store.journal_key
        with self._store.connection.open() as client:
            items: list[bytes] = client.eval(
                _IF_OURS, 1, key, self._token, command, key, *arguments
            )
        return items

    def _rows_of(self, ids: list[bytes]) -> list[bytes | None]:
        wanted = np.array(ids, _ID)
        at = self._ids.searchsorted(wanted)
        at = at[at < len(self._ids)]
        rows = _packed(self._scanned.take(at))
        nearest = dict(zip(self._ids[at].tolist(), rows, strict=True))
        return [self._later.get(one, nearest.get(one)) for one in ids]

    def _unpacked(self, packed: bytes) -> Rows:
        layout = self._scanned.layout
        return Rows.of(layout, np.frombuffer(packed).reshape(-1, layout.width))


def _packed(rows: Rows) -> list[bytes]:
    table = np.ascontiguousarray(rows.table, np.float64)
    packed: list[bytes] = table.view(f"V{8 * rows.layout.width}").ravel().tolist()
    return packed


def _by_id(ids: Array) -> Array:
    """The positions that sort them, without a scan's repeats. A number first is far quicker."""
    order = ids.view(">u8")[:: ID_BYTES // 8].astype(np.uint64).argsort()
    order = order[ids[order].argsort(kind="stable")]
    ids = ids[order]
    distinct: Array = order[np.append(ids[1:] != ids[:-1], True)[: len(ids)]]
    return distinct
