"""`survstream demo`: real servers, the real service, and a simulated registry."""

import json
import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import click

from survstream.cli.output import print_estimate
from survstream.cli.showing import published_estimates
from survstream.demo import registry, servers
from survstream.demo.servers import Server
from survstream.errors import NotAvailable, Unavailable
from survstream.kafka.sender import Letter, Sender
from survstream.settings import Settings, load_settings
from survstream.wire.encoding import encoder
from survstream.wire.message import Message

_CASES_A_YEAR = 4000
_SECONDS_A_YEAR = 1.5  # slow enough to watch
_PATIENCE_SECONDS = 180
_SHOWN_LEVEL = 24


def run_demo(then_exit: bool) -> None:
    for name in [name for name in os.environ if name.upper().startswith("SURVSTREAM_")]:
        del os.environ[name]  # they could point the demo at real servers
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="survstream-")))
        _say("Starting a broker, a Redis server and the service (the first run compiles)...")
        config, service = _start(folder, stack)
        page = f"http://{service.address}/"
        _say(f"The live page is at {page}\n")
        _stream(load_settings(config), service, 0 if then_exit else _SECONDS_A_YEAR)
        if not then_exit:
            _say(f"Still serving {page} until Ctrl-C. In another terminal, try:")
            _say(
                f"  {sys.executable} -m survstream predict -c {config} surgery=Yes age=70 sex=Male"
            )
        while not then_exit:
            service.require_running()
            time.sleep(0.5)


def _start(folder: Path, stack: ExitStack) -> tuple[Path, Server]:
    broker = stack.enter_context(servers.broker(folder))
    redis = stack.enter_context(servers.redis_server(folder))
    config, port = folder / "demo.toml", servers.free_port(preferred=8000)
    config.write_text(
        f"{registry.MODEL}\n[batch]\nmax_wait_seconds = 0.3\n"
        f'[kafka]\nbootstrap_servers = "{broker.address}"\n'
        f'[redis]\nurl = "redis://{redis.address}/0"\n[http]\nport = {port}\n'
    )
    command = [sys.executable, "-m", "survstream", "run", "-c", config]
    return config, stack.enter_context(
        Server(command, port, folder / "service.log", dict(os.environ))
    )


def _stream(settings: Settings, service: Server, pause: float) -> None:
    topic, sent = settings.kafka.input_topic, 0
    _await_records(service, 0)
    sender, encode = Sender(settings, topic, "kafka"), encoder("case", "avro", topic, None)
    for year in registry.YEARS:
        cases = [{"covariates": case} for case in registry.simulate_year(year, _CASES_A_YEAR)]
        sender.send([Letter(None, encode(case)) for case in cases])
        sent += len(cases)
        estimate = _published(settings, _await_records(service, sent))
        click.echo(_yearly_line(year, estimate))
        time.sleep(pause)
    click.echo()
    print_estimate(estimate, "table")


def _await_records(service: Server, count: int) -> int:
    """The sequence number once the service is ready and has accounted for that many records."""
    opener, deadline = build_opener(ProxyHandler({})), time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        service.require_running()
        with (
            suppress(OSError),
            opener.open(f"http://{service.address}/api/status", None, 5) as reply,
        ):
            status = json.load(reply)
            if not status["obstacles"] and sum(status["counts"].values()) == count:
                return int(status["sequence"])
        time.sleep(0.05)
    raise Unavailable("service", f"it did not catch up:\n{service.log.read_text()[-2000:]}")


def _published(settings: Settings, sequence: int) -> Message:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(NotAvailable):
            if (estimate := next(published_estimates(settings, False)))["sequence"] >= sequence:
                return estimate
        time.sleep(0.05)
    raise Unavailable("service", f"estimate {sequence} was not published")


def _yearly_line(year: int, estimate: Message) -> str:
    k = _SHOWN_LEVEL
    cells = zip(estimate["terms"], estimate["beta"][k], estimate["se"][k], strict=True)
    effects = "  ".join(f"{term} {beta:.3f} ({se:.3f})" for term, beta, se in list(cells)[1:])
    return f"{year} {estimate['n_records']:>6,} cases, tau {estimate['taus'][k]}: {effects}"


def _say(text: str) -> None:
    click.echo(text, err=True)
