"""`survstream demo`: real servers, the real service, and a simulated registry."""

import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import click
import msgspec

from survstream.cli.output import print_estimate
from survstream.cli.showing import published_estimates
from survstream.demo import servers, sites
from survstream.demo.servers import Server
from survstream.errors import NotAvailable, Unavailable
from survstream.kafka.sender import Letter, Sender
from survstream.model.message import Message, stratum_name
from survstream.records.reading.strata import name_of
from survstream.settings import Settings, load_settings
from survstream.state.snapshot import State
from survstream.state.store import Store
from survstream.stats.tables.estimate import TableEstimate
from survstream.web.summaries import table_rows, with_tables

_SECONDS_A_YEAR = 1.5  # slow enough to watch
_PATIENCE_SECONDS = 180
_SHOWN_SITE = "Colon"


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
            profile = "--stratum Lung stage=Regional age=70 sex=Male"
            _say(f"  {sys.executable} -m survstream predict -c {config} {profile}")
            _say(f"  {sys.executable} -m survstream table -c {config} -o tables.xlsx")
        while not then_exit:
            service.require_running()
            time.sleep(0.5)


def _start(folder: Path, stack: ExitStack) -> tuple[Path, Server]:
    broker = stack.enter_context(servers.broker(folder))
    redis = stack.enter_context(servers.redis_server(folder))
    config, port = folder / "demo.toml", servers.free_port(preferred=8000)
    (folder / sites.LIFE_TABLE).write_text(sites.life_table())
    config.write_text(
        f"{sites.MODEL}\n[batch]\nmax_wait_seconds = 0.3\n[refit]\nidle_seconds = 0.4\n"
        f'[kafka]\nbootstrap_servers = "{broker.address}"\n'
        f'[redis]\nurl = "redis://{redis.address}/0"\n[http]\nport = {port}\n'
    )
    command = [sys.executable, "-m", "survstream", "run", "-c", config]
    return config, stack.enter_context(
        Server(command, port, folder / "service.log", dict(os.environ))
    )


def _stream(settings: Settings, service: Server, pause: float) -> None:
    topic, store, sent = settings.kafka.input_topic, Store(settings), 0
    _await_rest(store, service, 0)
    sender = Sender(settings, topic, "kafka")
    click.echo("Cases, and one-year survival at 70 of a woman with regional disease:")
    for year in sites.YEARS:
        cases = list(sites.reports(year))
        sender.send([Letter(c["Patient ID"].encode(), msgspec.json.encode(c)) for c in cases])
        state = _await_rest(store, service, sent := sent + len(cases))
        released = sorted(_summary(one.message) for one in state.releases.values())
        click.echo(f"{year}  {'  '.join(released)}")
        time.sleep(pause)
    withheld = [
        name_of(one.ledger.values) for one in state.model.strata.values() if not one.release
    ]
    click.echo(f"Too small to release: {', '.join(withheld)}\n")
    sequence = state.model.find(_SHOWN_SITE).message["sequence"]
    print_estimate(_published(settings, sequence), "table")
    rows = table_rows(with_tables(state.model, None))
    by_site = [row for row in rows if row["measure"].startswith("net") and not row["group"]]
    click.echo("\nAgainst a made-up life table:\n")
    click.echo(TableEstimate(by_site, [], settings.model.time_unit).summary())


def _await_rest(store: Store, service: Server, count: int) -> State:
    """The state, once it has accounted for that many records and is exact."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        service.require_running()
        state = store.load().state
        if state and sum(state.progress.counts.values()) == count and state.model.exactness.exact:
            return state
        time.sleep(0.1)
    raise Unavailable("service", f"it did not catch up:\n{service.log.read_text()[-2000:]}")


def _published(settings: Settings, sequence: int) -> Message:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(NotAvailable):
            estimate = next(published_estimates(settings, False, _SHOWN_SITE))
            if estimate["sequence"] >= sequence:
                return estimate
        time.sleep(0.05)
    raise Unavailable("service", f"estimate {sequence} was not published")


def _summary(estimate: Message) -> str:
    share = estimate["survival"][0]["probability"][0]
    survival = "  -" if share is None else f"{share:.0%}"
    return f"{stratum_name(estimate)} {estimate['n_records']:>6,} {survival}"


def _say(text: str) -> None:
    click.echo(text, err=True)
