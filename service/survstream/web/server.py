"""The HTTP server. It logs no request, since a query can describe a patient."""

import asyncio
import socket
import ssl
from contextlib import suppress
from functools import partial
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from survstream.errors import InputError
from survstream.settings import HttpSettings
from survstream.web.middleware import RequestFilter

_PATIENCE_SECONDS = 10
_SPARE_CONNECTIONS = 32  # for the probes, and to tell the others why they are refused


class HttpServer:
    def __init__(self, settings: HttpSettings, app: ASGIApp) -> None:
        tls = _tls(settings)
        protocol: Any = partial(_Connection, settings.max_connections + _SPARE_CONNECTIONS, tls)
        config = uvicorn.Config(
            RequestFilter(app, settings, lambda: len(self._server.server_state.connections)),
            http=protocol,
            loop="asyncio",
            ws="none",
            lifespan="off",
            interface="asgi3",
            log_config=None,
            log_level="critical",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            h11_max_incomplete_event_size=4 * settings.max_request_bytes,
        )
        config.load()
        self._server: uvicorn.Server = uvicorn.Server(config)
        self._socket = _listen(settings)
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        self.url = f"{'https' if tls else 'http'}://{host}:{self._socket.getsockname()[1]}/"

    def serve_forever(self) -> None:
        self._server.run([self._socket])

    def shutdown(self) -> None:
        self._server.should_exit = self._server.force_exit = True


class _Connection(H11Protocol):
    """uvicorn bounds neither the open sockets nor the time that a request may take to arrive.

    TLS starts here, since asyncio would hide a connection until its handshake is over.
    """

    def __init__(
        self, most: int, tls: ssl.SSLContext | None, *arguments: Any, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self._most, self._tls, self._made_at = most, tls, self.loop.time()
        self._handshake: asyncio.Task[None] | None = None
        self._early = b""  # decrypted before there is a transport to answer on

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._timer = self.loop.call_later(_PATIENCE_SECONDS, self._watch, (None, 0))
        if self._tls:
            self._handshake = self.loop.create_task(self._start_tls(self._tls))
        if len(self.connections) > self._most:
            everyone: Any = self.connections
            oldest = min((one for one in everyone if one.is_idle), key=lambda one: one._made_at)
            self.connections.discard(oldest)
            oldest.transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._handshake:
            self._early += data
        else:
            super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    @property
    def is_idle(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    async def _start_tls(self, context: ssl.SSLContext) -> None:
        plain, secured = self.transport, None
        if not plain.is_closing():
            with suppress(OSError):
                secured = await self.loop.start_tls(plain, self, context, server_side=True)
        self._handshake = None
        if secured is None or plain.is_closing():
            return self.connection_lost(None)
        super().connection_made(secured)
        if self._early:
            self.data_received(self._early)

    def _watch(self, before: tuple[Any, int]) -> None:
        """Drops a client that has neither finished a request nor read a byte since last time."""
        now = self.cycle, self.transport.get_write_buffer_size()
        if now == before and (self.is_idle or now[1]):
            return self.transport.abort()
        self._timer = self.loop.call_later(_PATIENCE_SECONDS, self._watch, now)


def _listen(settings: HttpSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    # With the protocol named, asyncio sends small writes at once.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.host, settings.port))
        listener.listen()
    except OSError as error:
        listener.close()
        raise InputError(
            f"cannot listen on {settings.host}:{settings.port} ({error.strerror}): "
            "change http.host or http.port"
        ) from None
    return listener


def _tls(settings: HttpSettings) -> ssl.SSLContext | None:
    if not settings.tls_certificate:
        return None
    context, secret = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), settings.tls_key_password
    password = secret.get_secret_value() if secret else ""  # with none, OpenSSL would prompt
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key, lambda: password)
    except (OSError, ValueError) as error:
        wrong = "they are not a PEM certificate and its key, or http.tls_key_password is wrong"
        cause = wrong if isinstance(error, ssl.SSLError | ValueError) else error.strerror
        raise InputError(f"http.tls_certificate and http.tls_key cannot be used: {cause}") from None
    return context
