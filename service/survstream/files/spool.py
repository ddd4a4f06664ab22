"""Records held in a temporary database, to come back shuffled in bounded memory."""

import sqlite3
from collections.abc import Iterator
from hashlib import blake2b

import msgspec

from survstream.records.mapping import Record


class Spool:
    """A case's place comes from a seeded hash of its id, so its records stay in their order."""

    def __init__(self, seed: int | None) -> None:
        self._seed, self._count = seed, 0
        # With no name, SQLite keeps its pages in a file that it has already unlinked.
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE spool (place INTEGER, id TEXT, record BLOB)")

    def add(self, record: Record) -> None:
        place = self._count = self._count + 1
        if self._seed is not None:
            key = f"{self._seed}:{record['case_id'] or record['source_row']}"
            place = int.from_bytes(blake2b(key.encode(), digest_size=8).digest(), signed=True)
        # An amendment repeats its id on purpose.
        case_id = None if record.get("previous") else record["case_id"]
        self._database.execute(
            "INSERT INTO spool VALUES (?, ?, ?)", (place, case_id, msgspec.msgpack.encode(record))
        )

    def repeated_ids(self) -> int:
        """The records whose id an earlier one has."""
        query = "SELECT count(id) - count(DISTINCT id) FROM spool"
        return int(self._database.execute(query).fetchone()[0])

    def keep_last_versions(self) -> None:
        self._count -= self._database.execute(
            "DELETE FROM spool WHERE rowid NOT IN (SELECT max(rowid) FROM spool GROUP BY id)"
        ).rowcount

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Record]:
        for (record,) in self._database.execute("SELECT record FROM spool ORDER BY place, rowid"):
            yield msgspec.msgpack.decode(record)

    def close(self) -> None:
        self._database.close()
