"""The few Schema Registry endpoints that confluent-kafka's client uses, on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from uuid import UUID

from survstream.demo.servers import LOOPBACK


class RegistryStub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__((LOOPBACK, 0), _Handler)
        self.url, self.entries, self.is_down = f"http://{LOOPBACK}:{self.server_port}", [], False
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def register(self, subject, body):
        for entry in self.entries:
            if (entry["subject"], entry["schema"]) == (subject, body["schema"]):
                return entry
        number = len(self.entries) + 1
        version = 1 + sum(entry["subject"] == subject for entry in self.entries)
        identity = {"id": number, "guid": str(UUID(int=number))}
        self.entries.append(body | identity | {"subject": subject, "version": version})
        return self.entries[-1]

    def find(self, parts):
        for entry in self.entries:
            if parts in (
                ["schemas", "ids", str(entry["id"])],
                ["schemas", "guids", entry["guid"]],
                ["subjects", entry["subject"], "versions", str(entry["version"])],
            ):
                return entry
        return None

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        parts = self.path.partition("?")[0].strip("/").split("/")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.is_down:
            status, reply = 500, {"error_code": 50001, "message": "Error in the backend datastore"}
        elif parts[0] == "associations":
            status, reply = 200, []
        elif body:
            status, reply = 200, self.server.register(parts[1], json.loads(body))
        elif entry := self.server.find(parts):
            status, reply = 200, entry
        else:
            status, reply = 404, {"error_code": 40403, "message": "Schema not found"}
        data = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_POST = do_GET

    def log_message(self, *_):
        pass
