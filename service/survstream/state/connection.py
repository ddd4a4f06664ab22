"""The connection to Redis, a model's keys, and what Redis's errors mean to the service."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from survstream.errors import InputError, Unavailable
from survstream.settings import Settings
from survstream.state.codec import damaged


class Keys(NamedTuple):
    state: str
    cases: str
    outbox: str


class Connection:
    def __init__(self, settings: Settings) -> None:
        self._name, options = settings.model.name, settings.redis
        self.keys = Keys(*(f"{options.prefix}:{{{self._name}}}:{key}" for key in Keys._fields))
        try:
            self._client: Any = redis.Redis.from_url(
                options.url.get_secret_value(),
                password=options.password and options.password.get_secret_value(),
                socket_timeout=options.timeout_seconds,
                socket_connect_timeout=options.timeout_seconds,
                retry=Retry(NoBackoff(), 0),  # only the caller can tell if a write may run again
                protocol=2,
            )
            self._client.connection_pool.make_connection()  # checks the options; it connects later
        except (ValueError, TypeError):
            # The library's message could quote a part of the password.
            raise InputError(
                "redis.url is malformed or has an unknown option; percent-encode a password in "
                "it, or use redis.password"
            ) from None

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            yield self._client
        except (redis.RedisError, OSError) as error:
            # A pipeline's error quotes the command, and with it the state, before this phrase.
            detail = str(error).rpartition("caused error: ")[2]
            if "WRONGTYPE" in detail:
                raise damaged(self._name, "one of its keys has another type") from None
            raise Unavailable("redis", detail or type(error).__name__) from None

    def risks(self) -> list[str]:
        """Settings of the server under which the state could be lost."""
        with self.open() as client:
            try:
                info = client.info()
            except redis.ResponseError:
                return ["Redis refuses INFO, so its persistence and eviction were not checked"]
        risks = []
        if not info.get("aof_enabled"):
            risks.append(
                "Redis does not persist each write, so a restart can lose the state: "
                "set appendonly yes"
            )
        if str(policy := info.get("maxmemory_policy")).startswith("allkeys"):
            risks.append(f"Redis may evict the state ({policy}): set maxmemory-policy noeviction")
        return risks
