"""The time and memory of `survstream state refit` on tracked cases, and how long it holds Redis."""

import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import click
import numpy as np

from benchmarks.commands import bytes_each, cost_of
from benchmarks.study import Verdicts, hardware, print_table
from survstream.demo import servers
from survstream.model.register import ChangedCases
from survstream.records.columnar import arrow
from survstream.settings import load_settings
from survstream.stats.rows import Change, read_rows
from tests.support.registry import Registry
from tests.support.rig import Rig
from tests.support.writer import Writer

AT_ONCE = 50_000
MOST_BYTES = 200  # of peak memory for each further case, at 5 terms


def fill(writer: Writer, count: int) -> None:
    sample = Registry.simulate(count, np.random.default_rng(0)).known()
    for number, batch in enumerate(sample.batches(AT_ONCE)):
        rows, state = read_rows(*batch)[0], (snapshot := writer.store.load()).state
        model = state.model.follow(Change.adding(rows))
        keys = writer.keys_of(arrow.numerals(number * AT_ONCE + np.arange(len(rows))))
        stamps = np.zeros((len(rows), 3))
        writer.write(snapshot, replace(state, model=model), ChangedCases(keys, rows, stamps))


def measure(count: int) -> tuple[float, float, float, float]:
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.redis_server(Path(folder), "--appendonly", "no") as redis,
    ):
        rig = Rig(Path(folder), "127.0.0.1:1", f"redis://{redis.address}/0")
        rig.configure(model={"track_cases": True, "covariates": ["x1", "x2", "x3", "x4"]})
        fill(writer := Writer(load_settings(rig.config)), count)
        rig.redis.config_set("slowlog-log-slower-than", 1000)
        rig.redis.config_set("slowlog-max-len", 100_000)
        rig.redis.slowlog_reset()
        cost, state = cost_of("state", "refit", "-c", rig.config), writer.store.load().state
        message = state.model.find(None).message
        assert (message["exact"], message["n_records"]) == (True, count)
        longest = max((entry["duration"] for entry in rig.redis.slowlog_get(100_000)), default=0)
        return cost.seconds, cost.megabytes, longest / 1000, rig.redis.info()["used_memory"] / 1e6


@click.command(help=__doc__)
@click.option("--cases", multiple=True, default=[500_000, 2_000_000, 10_000_000])
def main(cases: list[int]) -> None:
    print(hardware())
    found = {count: measure(count) for count in cases}
    print_table(
        ["cases", "the command", "its peak memory", "longest Redis call", "Redis holds"],
        [
            [f"{n:,}", f"{s:.1f} s", f"{m:,.0f} MB", f"{c:.0f} ms", f"{r:,.0f} MB"]
            for n, (s, m, c, r) in found.items()
        ],
    )
    verdicts = Verdicts()
    for few, many in pairwise(sorted(found)):
        refit, redis = (bytes_each(few, found[few][j], many, found[many][j]) for j in (1, 3))
        print(f"from {few:,} to {many:,}, each further case takes {refit:.0f} bytes in the refit")
        print(f"and {redis:.0f} in Redis")
        verdicts.check(f"a further case takes at most {MOST_BYTES} bytes", refit <= MOST_BYTES)
    verdicts.check("Redis is never held for 100 ms", [one[2] < 100 for one in found.values()])
    verdicts.finish()


if __name__ == "__main__":
    main()
