"""A TCP relay on loopback that can end TLS, and lose a reply."""

import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import suppress
from selectors import EVENT_READ, DefaultSelector

from survstream.demo.servers import LOOPBACK


def self_signed(folder, openssl):
    """The files of a certificate for loopback, and of its key."""
    certificate, key = folder / "cert.pem", folder / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [openssl, *request.split(), "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


class Proxy(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True

    def __init__(self, target_port, certificate=None, port=0):
        super().__init__((LOOPBACK, port), None)
        self.target, self.port = (LOOPBACK, target_port), self.server_address[1]
        self.lose_reply, self.lost = None, 0
        self._tls = certificate and ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        if self._tls:
            self._tls.load_cert_chain(*certificate)
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def finish_request(self, client, _address):
        with suppress(OSError), socket.create_connection(self.target) as server:
            client = self._tls.wrap_socket(client, server_side=True) if self._tls else client
            with client, DefaultSelector() as selector:
                selector.register(client, EVENT_READ, server)
                selector.register(server, EVENT_READ, client)
                admitted = self.greet(client, server)
                while admitted and all(
                    self._relay(key.fileobj, key.data) for key, _ in selector.select()
                ):
                    pass

    def greet(self, _client, _server):
        return True

    def _relay(self, source, target):
        data = source.recv(1 << 20)
        if data and data == self.lose_reply:
            self.lose_reply, self.lost = None, self.lost + 1
            return False
        target.sendall(data)
        return bool(data)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
