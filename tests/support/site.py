"""The real HTTP server in this process, before a service that the test plays."""

import socket
import ssl
import threading
from http.client import HTTPConnection, HTTPSConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry

from survstream.settings import Settings
from survstream.state.store import Snapshot
from survstream.web import server
from survstream.web.routes import make_app
from tests.support.cases import MODEL
from tests.support.rig import PATIENCE


class Site:
    def __init__(self, stack, serves=True, **http):
        settings, self._stack = Settings(model=MODEL, http={"port": 0} | http), stack
        self.service = SimpleNamespace(
            snapshot=Snapshot({}, None),
            partitions={0},
            is_alive=True,
            obstacles=list,
            lag=dict,
            activity=None,
        )
        app = make_app(settings, self.service, CollectorRegistry())
        self.server = server.HttpServer(settings.http, app)
        self.address, self._trusted = urlsplit(self.server.url), http.get("tls_certificate")
        if serves:
            self.serve()

    def serve(self):
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self._stack.callback(self.server.shutdown)

    def connect(self):
        if self._trusted:
            context = ssl.create_default_context(cafile=self._trusted)
            connection = HTTPSConnection(self.address.netloc, timeout=PATIENCE, context=context)
        else:
            connection = HTTPConnection(self.address.netloc, timeout=PATIENCE)
        self._stack.callback(connection.close)
        return connection

    def ask(self, path, method="GET", body=None, **headers):
        connection = self.connect()
        connection.request(method, path, body, headers)
        return connection.getresponse()

    def socket(self):
        place = self.address.hostname, self.address.port
        return self._stack.enter_context(socket.create_connection(place, timeout=PATIENCE))
