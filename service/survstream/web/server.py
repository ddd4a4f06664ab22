"""The HTTP server. It logs no request, since a query can describe a patient."""

import gzip
import socket
import socketserver
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

from survstream.errors import InputError
from survstream.logs import log, without_values
from survstream.settings import HttpSettings
from survstream.web.routes import Response, Routes, failure

_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"


class HttpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, settings: HttpSettings, routes: Routes) -> None:
        self.routes = routes
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on {settings.host}:{settings.port} ({error.strerror}): "
                "change http.host or http.port"
            ) from None
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        self.url = f"http://{host}:{self.server_address[1]}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        error = sys.exception()
        if error and not isinstance(error, OSError):
            log.error("a request failed", trace=without_values(error))


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        self._send(self.server.routes.answer(path, dict(parse_qsl(query, keep_blank_values=True))))

    def do_POST(self) -> None:
        self._send(failure(HTTPStatus.METHOD_NOT_ALLOWED, "the service is read-only"))

    do_HEAD = do_GET
    do_PUT = do_DELETE = do_PATCH = do_POST

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _send(self, response: Response) -> None:
        body = response.body
        self.send_response(response.status)
        if response.is_library and "gzip" in self.headers.get("Accept-Encoding", ""):
            self.send_header("Content-Encoding", "gzip")
        elif response.is_library:
            body = gzip.decompress(body)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "max-age=86400" if response.is_library else "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
