"""What every request passes before its route: the limits, the token and the common headers."""

from base64 import b64decode
from collections.abc import Callable
from contextlib import suppress
from hmac import compare_digest
from http import HTTPStatus

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from survstream.logs import log, without_values
from survstream.settings import HttpSettings
from survstream.web.replies import failure

PROBES = ("/healthz", "/readyz")
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"


class RequestFilter:
    def __init__(
        self, app: ASGIApp, settings: HttpSettings, connections: Callable[[], int]
    ) -> None:
        self._app, self._settings, self._connections = app, settings, connections
        self._token = settings.token.get_secret_value().encode() if settings.token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        is_crowded = self._connections() > self._settings.max_connections

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                reply = MutableHeaders(scope=message)
                reply.setdefault("Cache-Control", "no-store")
                reply["Content-Security-Policy"] = _POLICY
                reply["X-Content-Type-Options"] = "nosniff"
                if has_body or is_crowded:  # no body is ever read
                    reply["Connection"] = "close"
            await send(message)

        answer = self._refusal(scope, headers, is_crowded) or self._app
        try:
            # The server leaves out the body of a HEAD.
            as_get = {**scope, "method": "GET", "is_head": scope["method"] == "HEAD"}
            await answer(as_get, receive, send_with_headers)
        except Exception as error:
            if not isinstance(error, OSError):
                log.error("a request failed", trace=without_values(error))

    def _refusal(self, scope: Scope, headers: Headers, is_crowded: bool) -> Response | None:
        size = len(scope["raw_path"]) + len(scope["query_string"])
        for status, part in [
            (HTTPStatus.REQUEST_URI_TOO_LONG, 0),
            (HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, sum(len(k + v) for k, v in headers.raw)),
            (HTTPStatus.REQUEST_ENTITY_TOO_LARGE, int(headers.get("content-length", 0))),
        ]:
            if (size := size + part) > self._settings.max_request_bytes:
                return failure(status, "the request is larger than http.max_request_bytes")
        if scope["path"] not in PROBES:
            if is_crowded:
                reply = failure(HTTPStatus.SERVICE_UNAVAILABLE, "http.max_connections are open")
                reply.headers["Retry-After"] = "5"
                return reply
            if self._token and not compare_digest(_offered(headers), self._token):
                reply = failure(
                    HTTPStatus.UNAUTHORIZED, "send the token: Authorization: Bearer ..."
                )
                for scheme in ("Bearer", "Basic"):
                    reply.headers.append("WWW-Authenticate", f'{scheme} realm="survstream"')
                return reply
        if scope["method"] not in ("GET", "HEAD"):
            reply = failure(HTTPStatus.METHOD_NOT_ALLOWED, "the service is read-only")
            reply.headers["Allow"] = "GET, HEAD"
            return reply
        return None


def _offered(headers: Headers) -> bytes:
    """A browser asks for a login by itself, and then sends the token as its password."""
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return b64decode(credentials).partition(b":")[2]
    return credentials.strip().encode() if scheme.lower() == "bearer" else b""
