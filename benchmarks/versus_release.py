"""The whole `fit` command, with its checks and its summary, against an earlier release's."""

import compileall
import statistics
import tempfile
from pathlib import Path

import click
import numpy as np

from benchmarks.commands import cost_of
from benchmarks.file_fit import EXAMPLE, write_export
from benchmarks.study import Verdicts, hardware, print_table
from tests.support.cases import ROOT
from tests.support.commands import write_config

DATED = {
    "name": "dated",
    "id": "id",
    "time": {"start": "found", "end": ["died", "seen"]},
    "event": "dead",
    "covariates": ["age"],
}


def write_dated(path: Path, count: int) -> None:
    random = np.random.default_rng(0)
    found = np.datetime64("2000-01-01") + random.integers(0, 7000, count)
    died = found + random.lognormal(7.5, 1, count).astype(int)
    seen = np.minimum(died, np.datetime64("2021-12-31"))
    dead, ages = died == seen, random.integers(20, 95, count)
    columns = range(count), found, np.where(dead, died.astype(str), ""), seen, dead * 1, ages
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join(["id,found,died,seen,dead,age", *rows]))


def seconds(packages: list[Path], config: Path, file: Path, runs: int) -> list[float]:
    """Each one's median. They take turns, and the first turn only compiles the kernels."""
    turns = [
        [cost_of("fit", file, "-c", config, PYTHONPATH=str(one)).seconds for one in packages]
        for _ in range(1 + runs)
    ]
    return list(map(statistics.median, zip(*turns[1:], strict=True)))


@click.command(help=f"{__doc__} RELEASE is a checkout of it.")
@click.argument("release", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--copies", default=28, help="Of the example's 16,000 rows.")
@click.option("--runs", default=15)
def main(release: Path, copies: int, runs: int) -> None:
    packages = [release / "service", ROOT / "service"]
    if not (packages[0] / "survstream").is_dir():
        raise click.BadParameter(f"{release} has no service/survstream")
    for package in packages:
        compileall.compile_dir(package, quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as folder:
        export, dated = Path(folder, "export.csv"), Path(folder, "dated.csv")
        write_dated(dated, count := write_export(export, copies))
        model = Path(folder, "export.toml")  # the release's own, which both can read
        model.write_bytes((release / EXAMPLE.relative_to(ROOT) / "colon.toml").read_bytes())
        jobs = {
            "months": (model, export),
            "dates": (write_config(Path(folder, "dated.toml"), model=DATED), dated),
        }
        costs = {name: seconds(packages, *job, runs) for name, job in jobs.items()}
    print(hardware(), f"\n{count:,} rows\n")
    print_table(
        ["times as", "the release", "now", "speed kept"],
        [[name, f"{a:.2f} s", f"{b:.2f} s", f"{a / b:.0%}"] for name, (a, b) in costs.items()],
    )
    verdicts = Verdicts()
    for name, (before, now) in costs.items():
        verdicts.check(f"{name}: fit keeps nine tenths of its speed", before >= 0.9 * now)
    verdicts.finish()


if __name__ == "__main__":
    main()
