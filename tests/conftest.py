import os
import shutil
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

pytest.register_assert_rewrite("tests.support")

from survstream.demo import servers  # noqa: E402
from tests.support.brokers import MockCluster, durable_broker  # noqa: E402
from tests.support.rig import Rig  # noqa: E402

collect_ignore = ["debezium"]  # it needs Java and Postgres; see `make test-debezium`
UNTIMED = {"deadline": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("seeded", derandomize=True, database=None, **UNTIMED)
settings.load_profile("seeded")
threadpool_limits(1)  # idle BLAS threads spin
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for scipy's, which loads later, and child processes


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    for name in [name for name in os.environ if name.upper().startswith("SURVSTREAM_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def tool():
    """Finds a system program. Without it the test is skipped, except in CI."""

    def find(name):
        if not (path := shutil.which(name)):
            (pytest.fail if os.environ.get("TEST_REQUIRE_TOOLS") else pytest.skip)(f"needs {name}")
        return path

    return find


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def rig_on(tmp_path, stack):
    def make(broker, *redis_options):
        broker = stack.enter_context(broker)
        redis = stack.enter_context(servers.redis_server(tmp_path, *redis_options))
        url = f"redis://{redis.address}/0"
        return stack.enter_context(Rig(tmp_path, broker.address, url, broker, redis))

    return make


@pytest.fixture
def rig(tmp_path, stack, rig_on):
    """For tests that leave the servers alone, which may therefore be outside ones."""
    kafka, redis = os.environ.get("TEST_KAFKA"), os.environ.get("TEST_REDIS_URL")
    assert bool(kafka) == bool(redis), "set both TEST_KAFKA and TEST_REDIS_URL, or neither"
    if kafka:
        return stack.enter_context(Rig(tmp_path, kafka, redis))
    return rig_on(servers.broker(tmp_path))


@pytest.fixture
def durable_rig(tmp_path, rig_on):
    rig = rig_on(durable_broker(tmp_path))
    rig.create_topics()
    return rig


@pytest.fixture
def group_rig(rig_on):
    """The test creates the topics. A short session makes the takeover after a kill quick."""
    rig = rig_on(MockCluster())
    rig.configure(kafka={"client": {"session.timeout.ms": 2500, "heartbeat.interval.ms": 250}})
    return rig
