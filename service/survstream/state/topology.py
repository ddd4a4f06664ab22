"""A client for what redis.url names: one server, the primary that Sentinels know, or a Cluster."""

from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.connection import parse_url
from redis.retry import Retry
from redis.sentinel import Sentinel

from survstream.errors import InputError
from survstream.settings import RedisSettings

_PORTS = {"sentinel": 26379, "cluster": 6379}


class Topology:
    def __init__(self, settings: RedisSettings) -> None:
        self._settings, self._url = settings, settings.url.get_secret_value()
        scheme, _, self.kind = self._url.partition("://")[0].partition("+")
        self._options: dict[str, Any] = {
            "password": settings.password and settings.password.get_secret_value(),
            "socket_timeout": settings.timeout_seconds,
            "socket_connect_timeout": settings.timeout_seconds,
            "retry": Retry(NoBackoff(), 0),  # only the caller can tell if a write may run again
            "protocol": 2,
        }
        self._seen: list[tuple[str, int]] = []  # a Cluster's nodes, in case those named are gone
        try:
            if self.kind:
                self._read_several_hosts(scheme)
            else:
                self.connect().connection_pool.make_connection()  # checks the options only
        except InputError:
            raise
        except (ValueError, TypeError):
            # The library's message could quote a part of the password.
            raise InputError(
                "redis.url is malformed or has an unknown option; percent-encode a password in "
                "it, or use redis.password"
            ) from None

    def connect(self) -> Any:
        if self.kind == "sentinel":
            return self._sentinels().master_for(self._service, **self._options)
        if self.kind == "cluster":
            node: Any = ClusterNode
            nodes = [node(*place) for place in dict.fromkeys(self._hosts + self._seen)]
            client: Any = RedisCluster(
                startup_nodes=nodes, require_full_coverage=False, **self._options
            )
            self._seen = [(one.host, one.port) for one in client.get_nodes()]
            return client
        return redis.Redis.from_url(self._url, **self._options)

    def _sentinels(self) -> Any:
        shared = {k: v for k, v in self._options.items() if k.startswith(("socket_", "ssl"))}
        secret = self._settings.sentinel_password
        login = {"username": self._settings.sentinel_username, "retry": self._options["retry"]}
        login |= {"password": secret and secret.get_secret_value(), "protocol": 2}
        sentinels: Any = Sentinel
        return sentinels(self._hosts, sentinel_kwargs=shared | login)

    def _read_several_hosts(self, scheme: str) -> None:
        rest, _, query = self._url.partition("://")[2].partition("?")
        place, _, path = rest.partition("/")
        login, at, hosts = place.rpartition("@")
        parts = [urlsplit(f"//{host}") for host in hosts.split(",")]
        self._hosts = [(part.hostname or "", part.port or _PORTS[self.kind]) for part in parts]
        if self.kind == "sentinel":
            service, _, path = path.partition("/")
            self._service = unquote(service)
            if not service:
                raise InputError("redis.url must name the primary: redis+sentinel://host/NAME")
        if not all(host for host, _ in self._hosts) or not (path or "0").isdigit():
            raise ValueError
        parse: Any = parse_url
        stated = parse(f"{scheme}://{login}{at}host/{path}?{query}")
        self._options |= {k: v for k, v in stated.items() if k not in ("host", "connection_class")}
        self._options |= {"ssl": True} if scheme == "rediss" else {}
        if self.kind == "cluster" and self._options.pop("db", 0):
            raise InputError("redis.url: a Cluster has only the database 0")
        redis.Redis(**self._options).connection_pool.make_connection()  # checks the options only
