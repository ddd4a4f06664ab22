"""The HTTP server's replies, its token and its limits."""

import asyncio
import gzip
import json
from base64 import b64encode
from contextlib import suppress
from select import select

import pytest
from playwright.sync_api import expect

from survstream.errors import InputError
from survstream.settings import Settings
from survstream.web import pacing, server
from survstream.web.views import Query
from tests.support.browser import open_page
from tests.support.proxy import self_signed
from tests.support.rig import PATIENCE, eventually
from tests.support.site import Site

TOKEN = "t0ken"


def next_event(stream):
    while not (line := stream.readline()).startswith(b"event: "):
        assert line
    return line.split()[1].decode(), json.loads(stream.readline().removeprefix(b"data: "))


def test_the_replies_keep_their_forms(stack):
    site = Site(stack)
    for method, path, status, kind, start in [
        ("GET", "/", 200, "text/html; charset=utf-8", b"<!doctype"),
        ("GET", "/app.js", 200, "text/javascript; charset=utf-8", b"//"),
        ("GET", "/readyz", 200, "text/plain; charset=utf-8", b"ok\n"),
        ("GET", "/api/estimate", 404, "application/json", b'{"error":"there is no estimate yet"}'),
        ("GET", "/api/status/", 404, "application/json", b'{"error":"the paths are /, '),
        ("GET", "/docs", 404, "application/json", b'{"error":"the paths are /, '),
        ("POST", "/nowhere", 405, "application/json", b'{"error":"the service is read-only"}'),
    ]:
        reply = site.ask(path, method)
        assert (reply.version, reply.status, reply.headers["Content-Type"]) == (11, status, kind)
        assert reply.read().startswith(start)
        assert reply.headers["Cache-Control"] == "no-store"
        assert reply.headers["X-Content-Type-Options"] == "nosniff"
        assert reply.headers["Content-Security-Policy"].startswith("default-src 'self'")

    zipped = site.ask("/plotly.min.js", **{"Accept-Encoding": "gzip"})
    assert gzip.decompress(zipped.read()) == site.ask("/plotly.min.js").read()
    assert zipped.headers["Cache-Control"] == "max-age=86400"
    kept = site.connect()
    for path in ("/api/events", "/api/status", "/healthz"):
        kept.request("HEAD", path)
        reply = kept.getresponse()
        assert (reply.status, reply.read(), reply.will_close) == (200, b"", False)
    assert reply.headers["Content-Length"] == "3"


def test_a_listener_hears_only_of_changes(stack, monkeypatch):
    monkeypatch.setattr(pacing, "_TICK_SECONDS", 0.01)
    site = Site(stack)
    stream = site.ask("/api/events")
    assert stream.headers["Content-Type"].startswith("text/event-stream")
    assert next_event(stream) == ("status", json.load(site.ask("/api/status")))

    site.service.obstacles = lambda: ["stopping"]

    assert next_event(stream)[1]["obstacles"] == ["stopping"]


def test_the_page_says_what_a_starting_service_is_doing(stack, tool):
    site = Site(stack)
    site.service.obstacles, site.service.activity = lambda: ["starting"], "looking for the topics"
    with open_page(tool("chromium")) as page:
        page.goto(site.server.url)
        expect(page.locator("#connection")).to_have_text("Starting", timeout=1000 * PATIENCE)
        expect(page.locator("#notice")).to_have_text(
            "The service is starting: it is looking for the topics."
        )


def test_those_who_ask_the_same_at_once_share_one_answer(monkeypatch):
    monkeypatch.setattr(pacing, "_TICK_SECONDS", 0)
    desk, numbers = pacing.WorkQueue(), iter(range(9))

    async def ask():
        together = await asyncio.gather(*(desk.share(q, numbers.__next__) for q in "aab"))
        await asyncio.sleep(0.01)
        return [*together, await desk.share("a", numbers.__next__)]

    assert asyncio.run(ask()) == [0, 0, 1, 2]


def test_an_option_gives_way_to_a_covariate_of_its_name():
    settings = Settings(model={"name": "m", "covariates": ["given"]})
    query = Query(settings, {"given": "1", "_given": "2", "times": "3,4"})
    assert (query.times("given", 1), query.times("times", 2)) == ([2], [3, 4])
    assert query.profile == {"given": "1"}


def test_a_token_over_tls_guards_all_but_the_probes(stack, tmp_path, tool):
    certificate, key = self_signed(tmp_path, tool("openssl"))
    site = Site(stack, token=TOKEN, tls_certificate=certificate, tls_key=key)
    login = "Basic " + b64encode(f"anyone:{TOKEN}".encode()).decode()
    document = json.load(site.ask("/openapi.json", Authorization=login))

    assert site.address.scheme == "https"
    for path in [*document["paths"], "/", "/openapi.json", "/nowhere"]:
        is_open = path in ("/healthz", "/readyz")
        for wrong in ("", "Bearer", "Bearer t0ke", "Bearer \xe9", "Basic \xe9", TOKEN):
            assert site.ask(path, Authorization=wrong).status == (200 if is_open else 401)
        assert site.ask(path, Authorization=f"bearer {TOKEN}").status in (200, 404)
        if path in document["paths"]:
            assert bool(document["paths"][path]["get"]["security"]) != is_open
    parameters = document["paths"]["/api/predict"]["get"]["parameters"]
    assert [one["name"] for one in parameters if one.get("required")] == ["x1", "x2"]
    with pytest.raises(InputError, match="not a PEM certificate and its key"):
        Site(stack, tls_certificate=certificate)
    with pytest.raises(InputError, match="No such file"):
        Site(stack, tls_certificate=tmp_path / "absent")
    with pytest.raises(ValueError, match="not empty"):
        Site(stack, token="")


def test_a_large_request_is_refused(stack):
    site = Site(stack, max_request_bytes=1024)
    assert site.ask("/api/predict?x1=" + "1" * 2000).status == 414
    assert site.ask("/", Cookie="x" * 2000).status == 431
    assert site.ask("/", body=b"x" * 2000).status == 413
    assert site.ask("/", **{"Transfer-Encoding": "chunked"}).will_close


@pytest.fixture(params=["plain", "tls"])
def tls(request, tmp_path, tool):
    if request.param == "plain":
        return {}
    certificate, key = self_signed(tmp_path, tool("openssl"))
    return {"tls_certificate": certificate, "tls_key": key}


def test_the_probes_answer_however_many_connections_are_open(stack, monkeypatch, tls):
    monkeypatch.setattr(server, "_PATIENCE_SECONDS", 3600)
    site = Site(stack, max_connections=2, **tls)
    streams = [site.ask("/api/events") for _ in range(3)]
    assert [stream.status for stream in streams] == [200, 200, 503]

    silent = [site.socket() for _ in range(50)]

    assert site.ask("/healthz").status == 200
    assert select(silent[:1], [], [], 0)[0]  # closed already, and by no timer
    assert silent[0].recv(1) == b""


def test_a_request_that_never_ends_is_dropped_but_not_a_listener(stack, monkeypatch):
    monkeypatch.setattr(server, "_PATIENCE_SECONDS", 0.5)
    site = Site(stack, serves=False)
    listener, slow = site.connect(), site.socket()
    listener.request("GET", "/api/events")  # before the server's clock starts
    slow.sendall(b"GET / HTTP/1.1\r\n")
    site.serve()
    next_event(stream := listener.getresponse())

    assert slow.recv(1) == b""

    site.service.obstacles = lambda: ["stopping"]
    assert eventually(lambda: next_event(stream)[1]["obstacles"]) == ["stopping"]


def test_a_handshake_that_never_ends_is_dropped(stack, monkeypatch, tmp_path, tool):
    monkeypatch.setattr(server, "_PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(asyncio.constants, "SSL_HANDSHAKE_TIMEOUT", 3600)
    certificate, key = self_signed(tmp_path, tool("openssl"))
    slow = Site(stack, tls_certificate=certificate, tls_key=key).socket()
    slow.sendall(b"\x16\x03\x01")  # the start of a greeting

    with suppress(ConnectionResetError):
        assert slow.recv(1) == b""
