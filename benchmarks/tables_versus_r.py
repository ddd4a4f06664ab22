"""Survival tables against R's survfit, relsurv and cuminc, on the cohorts of R's packages."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import click
import pandas as pd

from benchmarks.study import Verdicts, print_table
from survstream import DataWarning
from tests.support.r_tables import RECORDED, compared


def run_r(folder: Path, *arguments: str) -> str:
    script = Path(__file__).with_name("tables.R")
    done = subprocess.run(["Rscript", script, folder, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"R failed: {done.stderr}")
    return done.stdout


def record(folder: Path) -> None:
    """Keeps the tests' share. colrec is under the GPL, so it is left out."""
    for path in folder.glob("*.csv.gz"):
        frame = pd.read_csv(path)
        if path.name.startswith("found"):
            frame = frame[frame.cohort != "colrec"]
        if path.name.startswith("sire_life"):
            frame = frame[(frame.sex == "female") & (frame.year >= 1993)]
        if not path.name.startswith("colrec"):
            packing = {"method": "gzip", "mtime": 0}
            frame.to_csv(
                RECORDED / path.name, index=False, float_format="%.6g", compression=packing
            )


@click.command(help=__doc__)
@click.option("--record", "records", is_flag=True, help="Rewrite the tests' copy of R's answers.")
def main(records: bool) -> None:
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as name:
        run_r(folder := Path(name))
        cells = compared(folder)
        if records:
            record(folder)
    shown = cells[cells.blank == ""]
    print(f"{len(cells) - len(shown)} of {len(cells)} cells are blank\n")
    print_table(
        ["cohort", "measure", "R", "cells", "largest gap / SE", "SE / R's"],
        [
            [
                *key,
                len(one),
                f"{one.gap.max():.3f}",
                f"{one.ratio.min():.3f} to {one.ratio.max():.3f}",
            ]
            for key, one in shown.groupby(["cohort", "measure", "peer"])
        ],
    )
    verdicts = Verdicts()
    verdicts.check("within 0.1 SE", shown.gap <= 0.1)
    verdicts.check("errors within 5%", abs(shown.ratio - 1) <= 0.05)
    verdicts.finish()


if __name__ == "__main__":
    main()
