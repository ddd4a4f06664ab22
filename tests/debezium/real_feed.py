"""The recipe of docs/production.md, on Debezium's own engine and Postgres: make test-debezium."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from survstream.demo import servers
from tests.debezium.engine import CONVERTERS, FLATTENINGS
from tests.support.brokers import durable_broker
from tests.support.cases import ROOT, grid
from tests.support.change_feed import KEY, Connector, history, tumours
from tests.support.rig import Rig, eventually
from tests.support.schema_registry import RegistryStub

RECIPE = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/production.md").read_text(), re.S))
SETTINGS = tomllib.loads(RECIPE["toml"])
TOPIC = SETTINGS["kafka"]["input_topic"]
FORMS = [f"{kind}.{shape}" for kind, shape in product(CONVERTERS, FLATTENINGS)]
EVENTS, TABLE = history(tumours(600))


class Postgres(servers.Server):
    def __init__(self, folder):
        found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
        self._bin, port, as_user = Path(found[0]).resolve().parent, servers.free_port(), []
        if os.geteuid() == 0:  # it refuses to run as root
            shutil.chown(folder, "postgres")
            as_user = [
                shutil.which("setpriv"),
                "--reuid=postgres",
                "--regid=postgres",
                "--clear-groups",
            ]
        initdb = [self._bin / "initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "-N", "data"]
        subprocess.run([*as_user, *initdb], cwd=folder, check=True, capture_output=True)
        options = ["-D", "data", "-h", servers.LOOPBACK, "-p", port, "-k", "", "-F"]
        command = [*as_user, self._bin / "postgres", *options, "-c", "wal_level=logical"]
        super().__init__(command, port, folder / "postgres.log")

    def run(self, sql, check=True):
        login = ["-h", servers.LOOPBACK, "-p", str(self.port), "-U", "postgres"]
        command = [self._bin / "psql", *login, "-qX", "-v", "ON_ERROR_STOP=1"]
        done = subprocess.run(command, input=sql, text=True, capture_output=True)
        assert not (check and done.returncode), done.stderr
        return done.stdout


def statements(events):
    """A delete that the same row's insert follows is a change of its primary key."""
    events = list(events)
    while events:
        op, before, after = events.pop(0)
        if op == "d" and events and events[0][0] == "c":
            op, after = "u", events.pop(0)[2]
        values = after and ", ".join(f"'{value}'" for value in after.values())
        where = before and " AND ".join(f"{name} = {before[name]}" for name in KEY)
        if op == "u":
            yield f"UPDATE tumour SET ({', '.join(after)}) = ({values}) WHERE {where};"
        else:
            yield (
                f"INSERT INTO tumour VALUES ({values});"
                if after
                else f"DELETE FROM tumour WHERE {where};"
            )


class Feed:
    """A table that has gone through EVENTS, with its topics."""

    def __init__(self, stack, connector, preparation=""):
        self._stack, self.folder = stack, Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.postgres = stack.enter_context(Postgres(self.folder))
        self._broker = stack.enter_context(durable_broker(self.folder)).address
        self._redis = stack.enter_context(servers.redis_server(self.folder)).address
        self._registry = stack.enter_context(RegistryStub()).url
        self._connector = json.loads(RECIPE["json"]) | connector
        self._connector["database.port"] = str(self.postgres.port)
        self._engine, self.topics = None, self.rig(self.folder, FORMS[0])
        for form in FORMS:
            self.topics.create_topic(f"{TOPIC}.{form}")
        eventually(lambda: self.postgres.run("SELECT 1;", check=False))
        first = [event for event in EVENTS if event[0] == "r"]
        self.postgres.run(RECIPE["sql"] + preparation + "".join(statements(first)))
        self.restart_engine(len(first))
        self.postgres.run("\n".join(statements(EVENTS[len(first) :])))

    def restart_engine(self, rows):
        """It keeps no offsets, so each start takes a snapshot."""
        expected = len(self.read(FORMS[0])) + rows
        self._stop_engine()
        self._connector["slot.name"] = f"slot{expected}"
        arguments = [json.dumps(self._connector), self._broker, self._registry]
        with (log := self.folder / "engine.log").open("ab") as output:
            command = [sys.executable, ROOT / "tests/debezium/engine.py", *arguments]
            self._engine = subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output)
        self._stack.callback(self._stop_engine)
        eventually(lambda: len(self.read(FORMS[0])) >= expected, lambda: log.read_text()[-5000:])

    def read(self, form):
        return self.topics.read(f"{TOPIC}.{form}")

    def rig(self, folder, form, **model):
        rig = self._stack.enter_context(Rig(folder, self._broker, f"redis://{self._redis}/0"))
        rig.input = f"{TOPIC}.{form}"
        rig.configure(
            model=SETTINGS["model"] | {"name": rig.name} | model,
            kafka={"input_topic": rig.input},
            batch={"max_wait_seconds": 0.2},
            registry={"url": self._registry},
        )
        return rig

    def assert_followed(self, rig, service):
        """At rest the service has the fit of the table's export."""
        export = rig.folder / "table.csv"
        export.write_text(self.postgres.run("COPY tumour TO STDOUT CSV HEADER;"))
        fit = json.loads(rig.command("fit", export, "--format", "json").stdout)
        estimate = rig.estimate_with(len(TABLE))
        assert (estimate["n_events"], fit["n_records"]) == (fit["n_events"], len(TABLE))
        assert np.isfinite(grid(fit, "beta")).sum() > 60
        np.testing.assert_allclose(grid(estimate, "beta"), grid(fit, "beta"), atol=1e-6)
        assert json.loads(service.get("/api/estimate")[1])["n_records"] == len(TABLE)
        assert service.get("/")[0] == 200

    def _stop_engine(self):
        if self._engine:
            self._engine.kill()
            self._engine.wait()


@pytest.fixture(scope="module")
def feed():
    with ExitStack() as stack:
        feed = Feed(stack, {})
        eventually(lambda: len(feed.read(FORMS[0])) == len(Connector().messages(EVENTS)))
        eventually(lambda: len(feed.read(FORMS[-1])) == len(EVENTS))
        yield feed


@pytest.mark.parametrize("form", [form for form in FORMS if not form.startswith("bare")])
def test_the_service_follows_the_table(feed, form, tmp_path):
    rig = feed.rig(tmp_path, form)
    counts = (service := rig.start()).accounted(len(feed.read(form)))
    feed.assert_followed(rig, service)
    assert counts.keys() <= {"used", "amended", "removed", "unchanged"}
    service.stop()


def test_the_other_tests_write_what_debezium_does(feed):
    def content(text):
        payload = text and json.loads(text)["payload"]
        return payload and {k: v for k, v in payload.items() if not k.startswith(("source", "ts_"))}

    for shape, flatten in FLATTENINGS.items():
        real = [(one.key(), one.value()) for one in feed.read(f"schemas.{shape}")]
        imitated = Connector(flatten=flatten).messages(EVENTS)
        assert [list(map(content, pair)) for pair in real] == [
            list(map(content, pair)) for pair in imitated
        ]


def test_a_repeated_snapshot_a_large_value_and_a_truncate(stack, tmp_path):
    """The table has a whole `before`, and the feeds no schemas, so this is the other extreme."""
    options = {"decimal.handling.mode": "string", "tombstones.on.delete": "false"}
    feed = Feed(stack, options, "ALTER TABLE tumour REPLICA IDENTITY FULL;")
    eventually(lambda: len(feed.read(FORMS[0])) == len(EVENTS))
    feed.restart_engine(len(TABLE))
    time = SETTINGS["model"]["time"] | {"format": ["epoch_days", "epoch_micros"]}
    for form, tracks in [("bare.envelope", False), ("bare.envelope", True), ("bare.rewrite", True)]:
        (folder := tmp_path / f"{form}{tracks}").mkdir()
        rig = feed.rig(folder, form, time=time, track_cases=tracks)
        counts = (service := rig.start()).accounted(len(EVENTS) + len(TABLE))
        feed.assert_followed(rig, service)
        assert counts["unchanged" if tracks else "rejected"] == len(TABLE)
        assert {one["reason"] for one in rig.dead_letters()} <= {"repeated_snapshot"}
        service.stop()

    feed.postgres.run("""
        ALTER TABLE tumour REPLICA IDENTITY DEFAULT, ADD notes jsonb, ADD weight numeric,
            ALTER age SET DEFAULT 60;
        INSERT INTO tumour SELECT 0, 0, '2020-02-03', 50, 1, '2021-01-01', false,
            jsonb_build_object('grade', 2, 'text', string_agg(md5(i::text), '')), 1.25
            FROM generate_series(1, 1000) i;
        UPDATE tumour SET dead = true WHERE patient = 0;
        INSERT INTO tumour
            VALUES (1, 0, '2020-02-03', NULL, 1, '2021-01-01', false, '{"grade": 2}', 1.25);
        TRUNCATE tumour;
    """)
    # The null age must leave its case out. This Avro converter, 7.0, always sends the default.
    for form, used in [("schemas.envelope", 1), ("avro.envelope", 2)]:
        (folder := tmp_path / form).mkdir()
        rig = feed.rig(folder, form, where={"tumour": [0], "notes.grade": [2], "weight": [1.25]})
        counts = (service := rig.start()).accounted(len(EVENTS) + len(TABLE) + 4)
        assert counts["used"] == used, form
        assert [one["reason"] for one in rig.dead_letters()] == ["unavailable_value", "truncate"]
        assert "truncated" in service.log
        service.stop()
    assert len(feed.read("schemas.rewrite")) == len(EVENTS) + len(TABLE) + 3  # with no truncate
