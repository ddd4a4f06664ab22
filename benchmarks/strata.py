"""The service with 50 strata of very unequal size, beside the same records as one model."""

import time

import click
import numpy as np
import psutil

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, hardware, print_table
from tests.support.cases import avro, read_estimate, simulated
from tests.support.rig import Rig

STRATA, MAX_WAIT = 50, 2.0


def rare_delay(rig: Rig, case: dict, values: list[bytes]) -> float:
    """From a rare stratum's record until its estimate, amid other records."""
    seen = len(rig.read(rig.output))
    rig.produce([*values[:5000], case | {"covariates": case["covariates"] | {"site": "rare"}}])
    sent = time.time()
    while True:
        for message in rig.read(rig.output)[seen:]:
            if read_estimate(message.value())["stratum"] == {"site": "rare"}:
                return message.timestamp()[1] / 1000 - sent
        time.sleep(MAX_WAIT)


def run(values: list[bytes], case: dict, **model: str) -> tuple[float, float, float]:
    """Records a second from the first read to the last write, peak megabytes, and that delay."""
    with embedded_rig(model=model, batch={"size": 1000, "max_wait_seconds": MAX_WAIT}) as rig:
        rig.produce(values)
        service, peak = rig.start(), 0
        process = psutil.Process(service.process.pid)
        service.until(lambda: "consuming" in service.log)
        began = time.perf_counter()
        while int(rig.redis.hget(rig.key, "offset:0") or 0) < len(values):
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        rate = len(values) / (time.perf_counter() - began)
        return rate, peak / 1e6, rare_delay(rig, case, values) if model else np.nan


@click.command(help=__doc__)
@click.option("--records", default=1_000_000)
def main(records: int) -> None:
    print(hardware())
    shares = 1 / np.arange(1, STRATA + 1) ** 1.5
    sites = np.random.default_rng(0).choice(STRATA, records, p=shares / shares.sum())
    cases = simulated(records)
    values = [
        avro(case | {"covariates": case["covariates"] | {"site": site}})
        for case, site in zip(cases, sites.tolist(), strict=True)
    ]
    print(f"strata of {np.bincount(sites).min():,} to {np.bincount(sites).max():,} records\n")
    one, many = run(values, cases[0]), run(values, cases[0], by="site")
    print_table(
        ["model", "records a second", "peak memory"],
        [
            [name, f"{r:,.0f}", f"{m:.0f} MB"]
            for name, (r, m, _) in [("one", one), (f"{STRATA} strata", many)]
        ],
    )
    print(
        f"a rare stratum's estimate came after {many[2]:.2f} s, with max_wait_seconds = {MAX_WAIT}"
    )
    verdicts = Verdicts()
    verdicts.check("at least half the rate", many[0] >= one[0] / 2)
    verdicts.check("under twice the memory", many[1] < 2 * one[1])
    verdicts.check("a rare stratum within max_wait_seconds", many[2] <= MAX_WAIT)
    verdicts.finish()


if __name__ == "__main__":
    main()
