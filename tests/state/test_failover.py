import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from survstream.demo.servers import free_port
from survstream.errors import InputError, Unavailable
from survstream.settings import RedisSettings, Settings
from survstream.state.connection import Connection
from survstream.state.topology import Topology
from tests.support import redis_groups
from tests.support.cases import MODEL, simulated

CASES = simulated(10_000)


@pytest.mark.parametrize("kind", ["Managed", "Sentinel", "Cluster"])
def test_a_failover_under_load_keeps_the_exact_count(durable_rig, stack, kind):
    rig, backup = durable_rig, durable_rig.folder / "backup"
    group = getattr(redis_groups, kind)(rig.folder, stack, *[rig.key] * (kind == "Cluster"))
    rig.configure(redis=group.settings, model={"track_cases": True}, refit={"automatic": False})
    rig.produce(CASES[:1000])
    service = rig.start()
    rig.estimate_with(1000)

    with ThreadPoolExecutor(1) as sender:
        sent = sender.map(rig.produce, [CASES[at : at + 500] for at in range(1000, 9000, 500)])
        service.accounted(2000)
        group.fail_over()
        list(sent)
    rig.produce(CASES[9000:])

    rig.assert_holds(CASES)
    assert service.ready().status()["counts"] == {"used": len(CASES)}
    assert group.survivor.hlen(rig.key.replace("state", "cases")) == len(CASES)
    assert "server=redis" in service.log
    assert "does not persist" not in service.log
    service.stop()

    if kind == "Cluster":
        rig.configure(redis={"url": group.other_node})
        assert "redis+cluster://" in rig.command("state", "show", succeeds=False).stderr
        rig.configure(redis={"url": group.other_node.replace("://", "+cluster://")})
    rig.command("state", "export", backup)
    rig.command("state", "reset", "--yes")
    rig.command("state", "import", backup, "--yes")
    rig.command("state", "adopt", "--yes")
    shown = json.loads(rig.command("state", "show").stdout)
    assert (shown["problem"], shown["tracked_cases"]) == (None, len(CASES))


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("redis+sentinel://127.0.0.1", "must name the primary"),
        ("redis+sentinel://127.0.0.1:port/main", "malformed"),
        ("redis+sentinel://127.0.0.1,/main", "malformed"),
        ("redis+cluster://127.0.0.1/main", "malformed"),
        ("redis+cluster://127.0.0.1?colour=red", "unknown option"),
        ("redis+cluster://127.0.0.1/1", "only the database 0"),
    ],
)
def test_a_wrong_address_is_refused_by_name(url, words):
    with pytest.raises(InputError, match=words):
        Topology(RedisSettings(url=url))


@pytest.mark.parametrize("form", ["+sentinel://:hush@{}/main", "+cluster://:hush@{}"])
@pytest.mark.parametrize("scheme", ["redis", "rediss"])
def test_absent_servers_are_waited_for(scheme, form):
    url = scheme + form.format(f"127.0.0.1:{free_port()}")
    with pytest.raises(Unavailable, match="refused") as raised:
        Connection(Settings(model=MODEL, redis={"url": url})).risks()
    assert "hush" not in str(raised.value)
    assert len(str(raised.value)) < 300
