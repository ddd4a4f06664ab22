"""The image's health check. It reads no configuration, so it tries without TLS and then with."""

import os
import ssl
import sys
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection


def _is_alive(port: int) -> bool:
    # The certificate names the service's public host, and nothing secret is sent.
    unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
    for connection in (
        HTTPConnection("127.0.0.1", port, timeout=10),
        HTTPSConnection("127.0.0.1", port, timeout=10, context=unverified),
    ):
        try:
            with closing(connection):
                connection.request("GET", "/healthz")
                return connection.getresponse().status == HTTPStatus.OK
        except (OSError, HTTPException) as error:
            print(f"{type(connection).__name__} to port {port}: {error}")
    return False


if __name__ == "__main__":
    sys.exit(0 if _is_alive(int(os.environ.get("SURVSTREAM_HTTP__PORT", 8000))) else 1)
