"""The embedded servers, for the benchmarks that run the whole service."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from survstream.demo import servers
from tests.support.rig import Rig


@contextmanager
def embedded_rig(
    partitions: int = 1, broker: AbstractContextManager | None = None, **sections: dict
) -> Iterator[Rig]:
    with (
        tempfile.TemporaryDirectory() as folder,
        broker or servers.broker(Path(folder)) as broker,
        servers.redis_server(Path(folder)) as redis,
        Rig(Path(folder), broker.address, f"redis://{redis.address}/0", broker) as rig,
    ):
        rig.starts_afresh = True
        rig.configure(model={"warmup": 5000}, batch={"size": 1000})
        rig.configure(**sections)
        rig.create_topics(partitions)
        yield rig
