"""The few Schema Registry endpoints that confluent-kafka's client uses, on loopback."""

import json
import math
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote
from uuid import UUID

from survstream.demo.servers import LOOPBACK


class RegistryStub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__((LOOPBACK, 0), _Handler)
        self.url, self.entries, self.is_down = f"http://{LOOPBACK}:{self.server_port}", [], False
        self.requests, self.allowance, self.has_guids = 0, math.inf, True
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

    def find(self, parts, subject):
        """As in Confluent's, an id outside the default context is found only by its subject."""
        for entry in self.entries:
            unqualified = re.sub("^:.*:", "", entry["subject"])
            by_id = ["schemas", "ids", str(entry["id"])]
            if parts[:3] == by_id and unqualified in (entry["subject"], subject):
                return [entry["subject"]] if parts[3:] == ["subjects"] else entry
            if parts in (
                ["schemas", "guids", entry["guid"]],
                ["subjects", entry["subject"], "versions", str(entry["version"])],
            ):
                return entry
        return ["AVRO"] if parts == ["schemas", "types"] else None

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path, _, query = self.path.partition("?")
        parts = [unquote(part) for part in path.strip("/").split("/")]
        self.server.requests += 1
        self.server.allowance -= 1
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.is_down:
            status, reply = 500, {"error_code": 50001, "message": "Error in the backend datastore"}
        elif self.server.allowance < 0:
            status, reply = 429, {"error_code": 42901, "message": "Too many requests"}
        elif "guids" in parts and not self.server.has_guids:
            status, reply = 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        elif parts[0] == "associations":
            status, reply = 200, []
        elif body:
            status, reply = 200, self.server.register(parts[1], json.loads(body))
        elif entry := self.server.find(parts, dict(parse_qsl(query)).get("subject")):
            status, reply = 200, entry
        elif parts[0] == "subjects":
            status, reply = 404, {"error_code": 40401, "message": "Subject not found"}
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
