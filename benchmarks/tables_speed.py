"""The survival tables' speed: against relsurv, on ten million cases, and in the service."""

import statistics
import tempfile
import time
import warnings
from pathlib import Path

import click
import numpy as np
import psutil

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, hardware, print_table
from benchmarks.tables_versus_r import run_r
from benchmarks.throughput import service_rate
from survstream import DataWarning, SurvivalTable
from tests.support.cases import avro
from tests.support.cohorts import cohort, life_table, records, registry_model
from tests.support.r_tables import read_cohort

CHUNK = 100_000


def versus_relsurv(folder: Path, count: int) -> float:
    theirs = float(run_r(folder, str(count)))
    options, columns = read_cohort(folder, "colrec")
    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        SurvivalTable(**options).update(**columns).estimate()
        seconds.append(time.perf_counter() - began)
    ours = statistics.median(seconds)
    print(f"{count:,} cases: relsurv {theirs:.1f} s, survstream {ours:.3f} s\n")
    return theirs / ours


def growth(count: int) -> np.ndarray:
    """The seconds and the megabytes after each tenth of so many cases."""
    table, random = (
        SurvivalTable(None, "years", life_table(), standard="ICSS1"),
        np.random.default_rng(0),
    )
    seconds, marks = 0.0, []
    for _ in range(10):
        for _ in range(count // 10 // CHUNK):
            cases = cohort(CHUNK, random) | {"group": random.integers(4, size=CHUNK)}
            began = time.perf_counter()
            table.update(**cases).estimate()
            seconds += time.perf_counter() - began
        marks.append([seconds, psutil.Process().memory_info().rss / 1e6])
    lines = [[f"{count * k // 10:,}", *map("{:.1f}".format, marks[k - 1])] for k in (1, 2, 5, 10)]
    print_table(["cases", "seconds", "MB"], lines)
    return np.array(marks)


def in_service(folder: Path, count: int, runs: int) -> float:
    """The same regression on the same records, with and without [tables] and [population]."""
    sections = registry_model(folder)
    cases = records(count, np.random.default_rng(0))
    own = ("case_id", "time", "event")
    values = [
        avro({k: one[k] for k in own} | {"covariates": {k: one[k] for k in one if k not in own}})
        for one in cases
    ]

    def rate(**chosen: dict) -> float:
        with embedded_rig(**chosen) as rig:
            rig.produce(values)
            return service_rate(rig, rig.start(), count)

    rates = np.array([[rate(model=sections["model"]), rate(**sections)] for _ in range(runs)])
    print("the service: {:,.0f}/s without tables, {:,.0f}/s with".format(*np.median(rates, axis=0)))
    return float(np.median(rates[:, 1] / rates[:, 0]))


@click.command(help=__doc__)
@click.option("--cases", default=60_000, help="For relsurv.")
@click.option("--millions", default=10)
@click.option("--records", "n_records", default=300_000, help="For the service.")
@click.option("--runs", default=5)
def main(cases: int, millions: int, n_records: int, runs: int) -> None:
    print(hardware())
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as name:
        factor, marks = versus_relsurv(Path(name), cases), growth(millions * 1_000_000)
        share = in_service(Path(name), n_records, runs)
    verdicts = Verdicts()
    verdicts.check(f"100 times relsurv's speed: {factor:.0f}", factor >= 100)
    verdicts.check("the second half as quick as the first", marks[9, 0] < 2.3 * marks[4, 0])
    verdicts.check("memory within a tenth", marks[9, 1] < 1.1 * marks[0, 1])
    verdicts.check(f"four fifths of the service's rate: {share:.2f}", share >= 0.8)
    verdicts.finish()


if __name__ == "__main__":
    main()
