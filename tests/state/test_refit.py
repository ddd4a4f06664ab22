"""A refit against a real Redis, with writes placed in the middle of it."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from survstream.demo import servers
from survstream.errors import RefitConflict
from survstream.settings import load_settings
from survstream.state.journal import CaseScan
from survstream.streaming.refit import refit
from tests.support.cases import as_sample, simulated
from tests.support.rig import Rig
from tests.support.scenarios import distance, single_fit
from tests.support.writer import Writer

CASES = simulated(6000)
LATER = [case | {"time": case["time"] * 1.1} for case in CASES[:300]]
GONE = [case | {"time": None} for case in CASES[300:400]]
NEW = [case | {"case_id": f"n{i}"} for i, case in enumerate(simulated(200, seed=1))]
FINAL = as_sample(LATER + CASES[400:] + NEW)


@pytest.fixture
def rig(tmp_path, stack):
    redis = stack.enter_context(servers.redis_server(tmp_path))
    rig = Rig(tmp_path, f"127.0.0.1:{servers.free_port()}", f"redis://{redis.address}/0")
    rig.configure(model={"track_cases": True})
    return rig


@pytest.fixture
def writer(rig):
    writer = Writer(load_settings(rig.config))
    dead_first = sorted(CASES, key=lambda case: not case["event"])
    for start in range(0, 6000, 1000):
        writer.send(dead_first[start : start + 1000])
    return writer


class Interrupted(CaseScan):
    """Runs an action while the refit catches up."""

    def __init__(self, store, *actions):
        super().__init__(store)
        self._actions = list(actions)

    def change_up_to(self, snapshot):
        self._actions and self._actions.pop(0)()
        return super().change_up_to(snapshot)


def test_a_refit_lands_with_the_changes_that_came_during_it(rig, writer):
    assert (
        distance(writer.store.load().state.model.find(None).fit, single_fit(as_sample(CASES))) > 1
    )
    store, pieces = Writer(load_settings(rig.config)).store, []

    def interrupting_the_scan(script, *arguments):
        if "HSCAN" in script:
            pieces.append(len(pieces) == 1 and writer.send(LATER + GONE))
        return plain(script, *arguments)

    with store.connection.open() as client:
        plain, client.eval = client.eval, interrupting_the_scan
    state = refit(store, Interrupted(store, lambda: writer.send(NEW)))
    assert len(pieces) > 2

    fit, reference = state.model.find(None).fit, single_fit(FINAL)
    assert (fit.n_records, fit.n_events, fit.exact) == (6100, reference.n_events, False)
    assert distance(fit, reference) < 0.2
    assert state.progress.counts == {"used": 6200, "amended": 300, "removed": 100}
    assert not rig.redis.exists(store.journal_key)

    rig.command("state", "refit")
    np.testing.assert_array_equal(store.load().state.model.find(None).fit.beta, reference.beta)
    assert store.latest.state.model.find(None).message["exact"]


@pytest.mark.parametrize("event", ["import", "expiry", "another refit"])
def test_a_refit_that_loses_track_writes_nothing(rig, writer, event):
    backup, store = rig.folder / "backup", Writer(load_settings(rig.config)).store
    rig.command("state", "export", backup)
    writer.send(LATER)
    harm = {
        "import": lambda: rig.command("state", "import", backup, "--yes"),
        "expiry": lambda: (rig.redis.delete(store.journal_key), writer.send(NEW)),
        "another refit": lambda: rig.command("state", "refit"),
    }[event]
    before = []
    with pytest.raises(RefitConflict):
        refit(store, Interrupted(store, lambda: (harm(), before.append(rig.stored()))))
    assert [rig.stored()] == before


def test_other_writers_wait_during_a_turn_and_no_longer(rig, writer):
    state = (snapshot := writer.store.load()).state
    moved = replace(state, progress=msgspec.structs.replace(state.progress, skipped=1))
    with writer.store.turn():
        assert writer.write(snapshot, moved) is None
    assert writer.write(snapshot, moved)


def test_a_closing_date_moves_on_by_adoption_but_a_rows_columns_cannot(rig):
    def dated(closing_date, **more):
        time = {"start": "from", "end": "to", "closing_date": closing_date}
        rig.configure(model={"time": time | more, "warmup": 100})

    random = np.random.default_rng(0)
    ends = np.datetime64("2020-01-01") + random.integers(1, 1000, 600)
    cases = [
        c | {"from": "2020-01-01", "to": str(end)} for c, end in zip(CASES, ends, strict=False)
    ]
    dated("2020-12-31")
    Writer(load_settings(rig.config)).send(cases)

    dated("2021-12-31", period=["2020-06-01", "2021-12-31"])
    assert "entry or period" in rig.command("state", "adopt", "--yes", succeeds=False).stderr
    dated("2021-12-31")
    rig.command("state", "adopt", "--yes")
    (writer := Writer(load_settings(rig.config))).send(cases)
    state = writer.store.load().state
    events = sum(c["event"] and c["to"] <= "2021-12-31" for c in cases)
    assert (
        state.model.find(None).message["n_records"],
        state.model.find(None).message["n_events"],
    ) == (600, events)
