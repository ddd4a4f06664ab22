"""Both methods against R's quantreg::crq, on the same records in the same run.

Given an older checkout, it also compares the two.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path

import click
import numpy as np

from benchmarks.study import Verdicts, hardware, print_table
from survstream import OnlineCQR
from survstream.stats.precompile import precompile
from survstream.stats.simulation import DESIGNS, Sample

ROOT = Path(__file__).parent.parent
APPLICATION_RECORDS, WIDE_RECORDS = 450_761, 50_000
AGAINST_OLDER = (
    "4 terms, batches with bands and tests",
    "4 terms, the single fit with errors",
    "30 terms, batches with bands and tests",
    "30 terms, the single fit with errors",
)
KEPT = 0.8  # of the older one's speed
NORMAL, TAUS = DESIGNS["normal"], np.arange(1, 51) / 100


def crq_seconds(sample: Sample, resamples: int, levels: int) -> float:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        names = ["time", "event", *(f"x{j}" for j in range(sample.X.shape[1]))]
        table = np.column_stack([sample.time, sample.event, sample.X])
        np.savetxt(file.name, table, delimiter=",", header=",".join(names), comments="")
        script = Path(__file__).with_name("crq.R")
        for _ in range(3):  # crq can abort with a corrupt heap
            command = ["Rscript", script, file.name, str(resamples), str(levels)]
            if (done := subprocess.run(command, capture_output=True, text=True)).returncode == 0:
                return float(done.stdout.split()[-1])
    raise click.ClickException(f"R failed: {done.stderr}")


def median_seconds(work: Callable[[], object], runs: int = 5) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(runs))


def application(records: int, terms: int) -> Sample:
    random = np.random.default_rng(0)
    X = NORMAL.covariates(records, random)
    X = np.column_stack([X, random.standard_normal((records, terms - 3))])
    return NORMAL.censor(X, NORMAL.event_times(X, random), random)


def single(sample: Sample) -> None:
    OnlineCQR(TAUS).update(*sample).estimate()


def stream(sample: Sample, bands: bool = True) -> None:
    model = OnlineCQR(TAUS)
    for batch in sample.batches(1000):
        fit = model.update(*batch).estimate()
        if bands:
            fit.bands()


def job_seconds(records: int) -> list[float]:
    """Of the jobs in AGAINST_OLDER."""
    precompile("joint")
    narrow, wide = application(records, 4), application(WIDE_RECORDS, 30)
    jobs = (stream, narrow), (single, narrow), (stream, wide), (single, wide)
    return [median_seconds(partial(*job), runs=3) for job in jobs]


def turn_by_turn(checkouts: list[Path], records: int, turns: int = 7) -> np.ndarray:
    """Each checkout's fastest turn, since other work on a machine only ever slows one."""
    script = f"from benchmarks.versus_r import job_seconds; print(job_seconds({records}))"

    def turn(checkout: Path) -> list[float]:
        paths = os.pathsep.join([str(checkout / "service"), str(ROOT)])
        environment = os.environ | {"PYTHONPATH": paths}
        return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))

    return np.min([list(map(turn, checkouts)) for _ in range(turns)], axis=0)


@click.command(help=__doc__)
@click.argument("older", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--r-levels", default=50, help="The length of crq's grid, in steps of 0.01.")
@click.option("--records", default=APPLICATION_RECORDS)
def main(older: Path | None, r_levels: int, records: int) -> None:
    if older and not (older / "service" / "survstream").is_dir():
        raise click.BadParameter(f"{older} has no service/survstream", param_hint="OLDER")
    history, batch = NORMAL.sample(2000, np.random.default_rng(0)).batches(1000)
    mm, sample = OnlineCQR(TAUS, "mm").update(*history), application(records, 4)
    r_batch, r_all = crq_seconds(batch, 250, r_levels), crq_seconds(sample, 0, r_levels)
    precompile("joint")
    jobs = [
        ("mm, a batch of 1,000, 250 resamples", lambda: mm.update(*batch).estimate(), r_batch, 20),
        ("joint, the single fit with errors", partial(single, sample), r_all, 50),
        ("joint, batches of 1,000, errors after each", partial(stream, sample, False), r_all, 30),
        ("the same with bands and tests", partial(stream, sample), r_all, 22),
    ]
    tables = {"crq": [(name, median_seconds(work), *rest) for name, work, *rest in jobs]}
    if older:
        seconds = turn_by_turn([ROOT, older], records)
        tables["the older one"] = [
            (*job, KEPT) for job in zip(AGAINST_OLDER, *seconds, strict=True)
        ]
    print(hardware(), end="\n\n")
    for peer, timed in tables.items():
        print_table(
            ["job", "survstream", peer, "ratio"],
            [
                [job, f"{own:.2f} s", f"{its:.2f} s", f"{its / own:.3g}"]
                for job, own, its, _ in timed
            ],
        )
    verdicts = Verdicts()
    for job, own, its, target in chain(*tables.values()):
        verdicts.check(f"{job}: {target} times as fast", its / own >= target)
    verdicts.finish()


if __name__ == "__main__":
    main()
