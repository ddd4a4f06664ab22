"""Tracked cases whose versions lie in several partitions, and those stored by earlier releases."""

import time

import numpy as np
import pytest

from survstream.demo import servers
from survstream.model.register import ChangedCases
from survstream.records.columnar import arrow
from survstream.settings import load_settings
from survstream.state.tracking import CaseForm
from survstream.stats.layout import Layout
from survstream.stats.rows import Rows
from tests.support.cases import as_sample, assert_same_curves, simulated
from tests.support.rig import Rig
from tests.support.scenarios import single_fit
from tests.support.waits import at_rest
from tests.support.writer import Writer

CASES = simulated(600)
ALIVE = [case | {"event": False, "time": case["time"] / 2} for case in CASES]
GONE = [case | {"time": None} for case in CASES[500:]]
NOW = time.time_ns() // 1_000_000


@pytest.fixture
def rig(tmp_path, stack):
    redis = stack.enter_context(servers.redis_server(tmp_path))
    rig = Rig(tmp_path, f"127.0.0.1:{servers.free_port()}", f"redis://{redis.address}/0")
    rig.configure(model={"track_cases": True})
    return rig


def test_a_replay_keeps_amendments_and_deletions(rig_on, tmp_path):
    rig = rig_on(servers.broker(tmp_path))
    rig.configure(model={"track_cases": True}, batch={"max_wait_seconds": 0.2})
    rig.create_topics(2)
    rig.produce(
        CASES[:500] + [(case["case_id"], None) for case in GONE], partition=0, timestamp=NOW
    )
    service = rig.start()
    service.accounted(600)

    rig.produce(ALIVE, partition=1, timestamp=NOW - 1000)
    assert service.accounted(1200) == {"used": 500, "unmatched": 100, "stale": 600}

    rig.command("state", "reset", "--yes")
    service.counted("survstream_records_total", 2400)
    assert_same_curves(at_rest(rig, 500), single_fit(as_sample(CASES[:500])))


def test_stamps_and_deletions_outlast_a_refit_and_an_export(rig):
    writer, backup = Writer(load_settings(rig.config)), rig.folder / "backup"
    writer.send(CASES, 0, timestamp=1)
    assert writer.send(CASES[:500] + GONE, 0, timestamp=3).outcomes == {
        "unchanged": 500,
        "removed": 100,
    }
    rig.command("state", "refit")
    rig.command("state", "export", backup)
    rig.command("state", "reset", "--yes")
    assert rig.redis.keys() == [rig.key.encode()]
    rig.command("state", "import", backup)

    assert writer.send(ALIVE, 1, timestamp=2).outcomes == {"stale": 600}
    assert writer.send(ALIVE[:10], 0, timestamp=2).outcomes == {"amended": 10}
    assert writer.send(ALIVE[490:], 1, timestamp=4).outcomes == {"amended": 10, "used": 100}
    assert not rig.redis.exists(rig.key.replace("state", "absent"))


@pytest.mark.parametrize(
    ("old", "new"), [(9, "10"), ("2024-03-01T12:00:00+02:00", "2024-03-01 11:00:00")]
)
def test_a_version_field_comes_before_the_timestamp(rig, old, new):
    rig.configure(model={"version": "v"})
    writer, case = Writer(load_settings(rig.config)), ALIVE[0]

    def outcome(version, partition, timestamp):
        sent = case | {"time": float(timestamp)} | version
        (only,) = (settled := writer.send([sent], partition, timestamp)).reasons or settled.outcomes
        return only

    assert outcome({"v": new}, 0, 5) == "used"
    assert outcome({"v": old}, 1, 6) == "stale"
    assert outcome({"v": new}, 1, 4) == outcome({"v": None}, 1, 4) == "stale"
    assert outcome({"v": new}, 1, 6) == outcome({"v": old}, 1, 7) == "amended"
    assert outcome({"v": "latest"}, 1, 8) == "invalid_version"
    assert outcome({}, 1, 8) == "absent_field"


def test_cases_from_before_a_column_or_before_stamps_are_read_by_name(rig):
    writer = Writer(load_settings(rig.config))
    connection, keys = writer.store.connection, writer.keys_of(arrow.texts([b"a", b"b", b"c"]))
    rig.redis.hset(connection.keys.cases, keys[0].tobytes(), np.array([1.0, 0, 7]).tobytes())
    columns, stamps = (), np.ones((1, 3))
    for key, optional, row in [
        (keys[1:2], ("cause", "stratum"), [2.0, 0, 4, 7]),
        (keys[2:], ("age", "cause", "stratum"), [3.0, 1, 60, 5, 7]),
    ]:
        form = CaseForm("m", layout := Layout(0, optional), columns)
        entry, _ = form.pack(ChangedCases(key, Rows.of(layout, np.array([row])), stamps))
        rig.redis.hset(connection.keys.cases, entry[:16], entry[16:])
        columns = form.columns

    rows, found = form.read(connection, keys)

    expected = [[1, 0, -np.inf, -np.inf, 7], [2, 0, -np.inf, 4, 7], [3, 1, 60, 5, 7]]
    assert rows.table.tolist() == expected
    assert np.isnan(found).all(axis=1).tolist() == [True, False, False]
    assert sorted(form.scan(connection)[1].table.tolist()) == expected
