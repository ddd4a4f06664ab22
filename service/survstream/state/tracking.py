"""Tracked cases as Redis holds them: a keyed hash of the id, and the model row."""

import secrets
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from struct import Struct

import msgspec

from survstream.errors import StateError
from survstream.records.mapping import Row
from survstream.settings import Settings
from survstream.state.codec import Progress

ID_BYTES = 16


class Tracking:
    def __init__(self, settings: Settings) -> None:
        key = settings.redis.case_key
        self._configured = key.get_secret_value() if key else ""
        self.enabled = settings.model.track_cases
        self.row = Struct(f"<{len(settings.model.terms) + 1}d")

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

    def hashed(self, ids: Sequence[str], progress: Progress) -> list[bytes]:
        keyed = blake2b(key=blake2b(self._key(progress).encode()).digest(), digest_size=ID_BYTES)
        digests = []
        for case_id in ids:
            one = keyed.copy()
            one.update(case_id.encode(errors="surrogatepass"))
            digests.append(one.digest())
        return digests

    def pack(self, cases: Mapping[str, Row | None], progress: Progress) -> tuple[bytes, bytes]:
        """The entries to keep, and the ids to forget, each joined end to end."""
        pairs = list(zip(self.hashed(list(cases), progress), cases.values(), strict=True))
        kept = b"".join(digest + self.row.pack(*row) for digest, row in pairs if row)
        return kept, b"".join(digest for digest, row in pairs if not row)

    def _key(self, progress: Progress) -> str:
        return self._configured or progress.case_key


def _check(key: str) -> str:
    return blake2b(key.encode(), digest_size=8, person=b"check").hexdigest()
