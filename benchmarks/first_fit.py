"""A first `fit` after installing, which compiles its kernels, against an earlier release's."""

import compileall
import statistics
import tempfile
from pathlib import Path

import click

from benchmarks.commands import Cost, cost_of
from benchmarks.file_fit import EXAMPLE
from benchmarks.study import Verdicts, hardware, print_table
from tests.support.cases import ROOT

MOST_TIME, MOST_CPU = 0.6, 1.15  # as shares of the release's


def first_fit(checkout: Path) -> Cost:
    example = checkout / EXAMPLE.relative_to(ROOT)
    words = "fit", example / "colon_simulated.csv.gz", "-c", example / "colon.toml"
    with tempfile.TemporaryDirectory() as empty:
        return cost_of(*words, PYTHONPATH=str(checkout / "service"), NUMBA_CACHE_DIR=empty)


@click.command(help=f"{__doc__} RELEASE is a checkout of it.")
@click.argument("release", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--runs", default=3)
@click.option("--shared", is_flag=True, help="Other work runs here, so judge only CPU time.")
def main(release: Path, runs: int, shared: bool) -> None:
    if not (release / "service/survstream").is_dir():
        raise click.BadParameter(f"{release} has no service/survstream")
    checkouts = [release.resolve(), ROOT]
    for checkout in checkouts:
        compileall.compile_dir(checkout / "service", quiet=1)  # as an installation does
    turns = [[first_fit(checkout) for checkout in checkouts] for _ in range(runs)]
    old, new = (
        Cost(*map(statistics.median, zip(*own, strict=True))) for own in zip(*turns, strict=True)
    )
    time, cpu = new.seconds / old.seconds, new.cpu_seconds / old.cpu_seconds
    print(hardware(), end="\n\n")
    print_table(
        ["", "the release", "now", "ratio"],
        [
            ["time", f"{old.seconds:.1f} s", f"{new.seconds:.1f} s", f"{time:.2f}"],
            ["CPU time", f"{old.cpu_seconds:.1f} s", f"{new.cpu_seconds:.1f} s", f"{cpu:.2f}"],
        ],
    )
    verdicts = Verdicts()
    if not shared:
        verdicts.check(f"it takes at most {MOST_TIME:.0%} of the release's time", time <= MOST_TIME)
    verdicts.check(
        f"its two processes take at most {MOST_CPU:.0%} of that CPU time", cpu <= MOST_CPU
    )
    verdicts.finish()


if __name__ == "__main__":
    main()
