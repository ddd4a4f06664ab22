"""The connection to Redis, a model's keys, and what Redis's errors mean to the service."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import redis
from redis.exceptions import MovedError, RedisClusterException

from survstream.errors import Unavailable
from survstream.settings import Settings
from survstream.state.codec import damaged
from survstream.state.topology import Topology

_RENEW_SECONDS = 30
Errand = Callable[[], bool] | None  # a little work for a wait, which must not raise


class Keys(NamedTuple):
    state: str
    cases: str
    outbox: str
    absent: str


class Connection:
    """A failover can leave sockets open to the old primary, which still answers reads.

    So all connect anew when any of the process's has failed, and now and then in any case.
    """

    _failed_at = 0.0

    def __init__(self, settings: Settings) -> None:
        self._name, options = settings.model.name, settings.redis
        self.keys = Keys(*(f"{options.prefix}:{{{self._name}}}:{key}" for key in Keys._fields))
        self._topology, self._made_at = Topology(options), 0.0
        self._client: Any = None
        self._caller = ThreadPoolExecutor(1, "redis")

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Single commands and scripts work on every topology. Pipelines do not."""
        try:
            yield self._current()
        except (redis.RedisError, RedisClusterException, OSError) as error:
            if "WRONGTYPE" in str(error):
                raise damaged(self._name, "one of its keys has another type") from None
            Connection._failed_at = time.monotonic()
            raise Unavailable("redis", self._explain(error)) from None

    def run(
        self, script: str, keys: Sequence[str], arguments: Sequence[Any], meanwhile: Errand = None
    ) -> Any:
        """Until Redis answers, `meanwhile` is called again for as long as it returns True."""
        with self.open() as client:
            call = partial(client.eval, script, len(keys), *keys, *arguments)
            if meanwhile is None:
                return call()
            reply = self._caller.submit(call)
            while not reply.done() and meanwhile():
                pass
            return reply.result()

    def _current(self) -> Any:
        now = time.monotonic()
        if not self._client or self._made_at <= max(Connection._failed_at, now - _RENEW_SECONDS):
            stale, self._client, self._made_at = self._client, None, now
            if stale:
                stale.close()
            self._client = self._topology.connect()
        return self._client

    def _explain(self, error: Exception) -> str:
        if isinstance(error, MovedError) and not self._topology.kind:
            return "this is a Cluster: begin redis.url with redis+cluster://"
        # Sentinel's error quotes each client, with all its options.
        return re.sub(r"<[^ ]*Redis\(.*?\)>\)> - ", "", str(error)) or type(error).__name__

    def risks(self) -> list[str]:
        """Settings of the server under which the state could be lost."""
        with self.open() as client:
            try:
                if self._topology.kind == "cluster":
                    info = client.info(target_nodes=client.get_node_from_key(self.keys.state))
                else:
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
