import struct

import psutil
import pytest

from survstream.demo import servers
from tests.support.cases import simulated
from tests.support.proxy import Proxy, self_signed
from tests.support.rig import Rig

KAFKA_SECRET, REDIS_SECRET = "kafka-s3cret", "redis-s3cret"
API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE, SASL_FAILED = 18, 17, 36, 58


class SaslProxy(Proxy):
    """Demands SASL PLAIN before it lets a client reach a broker that has no authentication."""

    def greet(self, client, server):
        while len(request := client.recv(1 << 16)) >= 12:
            _, key, version, correlation = struct.unpack(">ihhi", request[:12])
            if key == API_VERSIONS:
                server.sendall(request)
                reply = server.recv(1 << 16)
                while len(reply) < 4 + int.from_bytes(reply[:4]):
                    reply += server.recv(1 << 16)
                client.sendall(reply)
                continue
            accepted = request.endswith(f"\0me\0{KAFKA_SECRET}".encode())
            if key == SASL_HANDSHAKE:
                body = struct.pack(">hih5s", 0, 1, 5, b"PLAIN")
            elif key == SASL_AUTHENTICATE:
                code = 0 if accepted else SASL_FAILED
                body = struct.pack(">hh7si", code, 7, b"refused", 0) + bytes(8 * version)
            else:
                break
            client.sendall(struct.pack(">ii", 4 + len(body), correlation) + body)
            if key == SASL_AUTHENTICATE:
                return accepted
        return False


@pytest.fixture
def secured(tmp_path, stack, tool):
    certificate = self_signed(tmp_path, tool("openssl"))
    broker = servers.broker(tmp_path)
    kafka = stack.enter_context(SaslProxy(broker.port, certificate))
    advertised = broker.command.index("--advertised-listener-url") + 1
    broker.command[advertised] = f"tcp://127.0.0.1:{kafka.port}"
    stack.enter_context(broker)
    plain = stack.enter_context(servers.redis_server(tmp_path, "--requirepass", REDIS_SECRET))
    redis = stack.enter_context(Proxy(plain.port, certificate))
    url = f"rediss://127.0.0.1:{redis.port}/0?ssl_ca_certs={certificate[0]}"
    rig = stack.enter_context(Rig(tmp_path, f"127.0.0.1:{kafka.port}", url))
    client = {
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": str(certificate[0]),
        "sasl.mechanism": "PLAIN",
        "sasl.username": "me",
    }
    rig.configure(kafka={"client": client}, log={"level": "debug"})
    rig.client |= client | {"sasl.password": KAFKA_SECRET}
    return rig


def test_tls_sasl_and_passwords_from_a_file_and_the_environment(secured):
    rig = secured
    (file := rig.folder / "password").write_text(f"{KAFKA_SECRET}\n")
    service = rig.start(
        SURVSTREAM_KAFKA__PASSWORD_FILE=str(file), SURVSTREAM_REDIS__PASSWORD=REDIS_SECRET
    ).ready()
    rig.produce(simulated(500))

    assert rig.estimate_with(500)["sequence"] == 1

    sockets = psutil.Process(service.process.pid).net_connections()
    assert [one.laddr.ip for one in sockets if one.status == "LISTEN"] == ["127.0.0.1"]
    assert "s3cret" not in service.log + service.get("/metrics")[1] + service.get("/api/status")[1]


def test_wrong_passwords_are_reported_and_never_shown(secured):
    service = secured.start(
        SURVSTREAM_KAFKA__CLIENT__SASL_PASSWORD="wrong-s3cret",
        SURVSTREAM_REDIS__PASSWORD="also-wrong-s3cret",
    )

    causes = ("SASL authentication error", "invalid username-password")
    service.until(lambda: all(cause in service.get("/readyz")[1] for cause in causes))

    assert "s3cret" not in service.log + service.get("/readyz")[1]


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("REDIS__URL", "redis://:s3cret/with#marks@127.0.0.1", "redis.url is malformed"),
        ("REDIS__URL", "redis://:s3cret@127.0.0.1?colour=red", "unknown option"),
        ("KAFKA__CLIENT__SASL_PASWORD", "s3cret", "sasl.pasword"),
        ("HTTP__PORT", "{taken}", "change http.host or http.port"),
    ],
)
def test_a_setting_that_a_client_refuses_is_named(tmp_path, stack, variable, value, words):
    taken = stack.enter_context(Proxy(servers.free_port())).port
    rig = stack.enter_context(Rig(tmp_path, f"127.0.0.1:{taken}", f"redis://127.0.0.1:{taken}"))
    service = rig.start(**{f"SURVSTREAM_{variable}": value.format(taken=taken)})
    assert service.exit_code() == 1
    assert words in service.log
    assert "s3cret" not in service.log
    assert "Traceback" not in service.log
