import json
import stat

import pytest

from survstream.demo import servers
from survstream.errors import StateError
from survstream.settings import load_settings
from survstream.state.codec import Progress, State
from survstream.state.store import Fenced, Store, Write
from tests.support.cases import simulated
from tests.support.rig import Rig


@pytest.fixture
def redis_rig(tmp_path, stack):
    """No broker is needed, and none listens at this port."""
    redis = stack.enter_context(servers.redis_server(tmp_path))
    return Rig(tmp_path, f"127.0.0.1:{servers.free_port()}", f"redis://{redis.address}/0")


def store_of(rig):
    return Store(load_settings(rig.config))


def write_state(rig, offset=7, **options):
    store = store_of(rig)
    state = State(store.empty, Progress(rig.input), {0: offset})
    return store.write(store.load(), Write(state, **options))


def test_the_write_checks_offsets_owner_and_version(redis_rig):
    rig, store = redis_rig, store_of(redis_rig)
    first = write_state(rig)
    store.claim([0], "new owner")
    before = rig.stored()

    assert write_state(rig, 9, owner="new owner", expected_offsets={0: 6}) is None
    with pytest.raises(Fenced):
        write_state(rig, 9, owner="old owner", expected_offsets={0: 7})
    assert rig.stored() == before
    assert write_state(rig, 9, owner="new owner", expected_offsets={0: 7})
    assert store.write(first, Write(first.state)) is None
    assert store.load().state.offsets == {0: 9}


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda rig: rig.redis.hset(rig.key, "format", 99), "format 99, which is newer"),
        (lambda rig: rig.redis.hset(rig.key, "offset:0", 8), "is damaged"),
        (lambda rig: rig.redis.hdel(rig.key, "checksum"), "is damaged"),
        (lambda rig: rig.redis.hdel(rig.key, "sums"), "is damaged"),
        (lambda rig: rig.redis.set(rig.key, "text"), "another type"),
        (lambda rig: rig.redis.hset(rig.key.replace("state", "cases"), "a", "b"), "tracked cases"),
        (lambda rig: rig.configure(model={"tau_max": 0.4}), "another model.*differs in tau_max"),
        (lambda rig: rig.configure(model={"covariates": ["x2", "x1"]}), "differs in terms"),
        (lambda rig: rig.configure(model={"time": {"resolution": 1}}), "differs in time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_state_that_is_not_this_models_is_refused(redis_rig, harm, words):
    write_state(redis_rig)
    harm(redis_rig)
    with pytest.raises(StateError, match=words):
        store_of(redis_rig).load()
    redis_rig.command("state", "reset", "--yes")
    assert store_of(redis_rig).load().state is None


def test_the_service_leaves_another_models_state_untouched(redis_rig):
    rig = redis_rig
    write_state(rig)
    before = rig.stored()
    with rig:
        service = rig.start(SURVSTREAM_MODEL__METHOD="mm")
        assert service.exit_code() == 1
    assert f"{rig.name!r} belongs to another model" in service.log
    assert rig.stored() == before


def test_adopt_takes_a_new_mapping_but_not_new_terms(redis_rig):
    rig = redis_rig
    write_state(rig)
    rig.configure(model={"covariates": {"x1": {"missing": [999]}, "x2": {}}})
    assert "covariates" in json.loads(rig.command("state", "show").stdout)["problem"]
    rig.command("state", "adopt", "--yes")
    assert store_of(rig).load().state.offsets == {0: 7}
    rig.configure(model={"covariates": ["x1"]})
    assert "differs in terms" in rig.command("state", "adopt", "--yes", succeeds=False).stderr


def test_show_export_and_reset_work_on_a_full_redis(redis_rig):
    rig, file = redis_rig, redis_rig.folder / "backup"
    write_state(rig)
    rig.redis.config_set("maxmemory", 1)

    assert json.loads(rig.command("state", "show").stdout)["offsets"] == {"0": 7}
    rig.command("state", "export", file)
    rig.command("state", "reset", "--yes")

    assert rig.stored() == {b"reset": b"1"}
    rig.redis.config_set("maxmemory", 0)
    rig.command("state", "import", file, "--yes")
    assert store_of(rig).load().state.offsets == {0: 7}


def test_export_reset_and_import_beside_a_running_service(durable_rig):
    rig, cases, file = durable_rig, simulated(2500), durable_rig.folder / "backup"
    rig.configure(model={"track_cases": True}, refit={"automatic": False})
    assert "no state" in rig.command("state", "show", succeeds=False).stderr
    rig.produce(cases[:1500])
    service = rig.start()
    rig.estimate_with(1500)
    rig.command("state", "export", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    shown = json.loads(rig.command("state", "show").stdout)
    assert (shown["format"], shown["offsets"], shown["tracked_cases"]) == (3, {"0": 1500}, 1500)
    rig.command("state", "reset", input="n\n", succeeds=False)
    rig.command("state", "reset", input="y\n")
    service.until(lambda: service.metric("survstream_records_total") == 3000)
    rig.produce(cases[1500:])
    rig.estimate_with(2500)

    whole, broken = file.read_bytes(), rig.folder / "broken"
    for damaged in (
        whole[:-50],
        whole[:3000] + b"!" + whole[3001:],
        whole[:-99] + b"!" + whole[-98:],
    ):
        broken.write_bytes(damaged)
        assert "broken" in rig.command("state", "import", broken, "--yes", succeeds=False).stderr
    rig.command("state", "import", file, input="n\n", succeeds=False)
    rig.command("state", "import", file, "--yes")

    service.until(lambda: service.metric("survstream_records_total") == 5000)
    rig.assert_holds(cases)
    assert rig.redis.ttl(rig.key.replace("state", "cases")) == -1
