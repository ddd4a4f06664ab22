"""The coverage of the survival tables' limits, and their bias at a million cases."""

from functools import partial

import click
import numpy as np

from benchmarks.study import Verdicts, print_table, replicate, span
from survstream import SurvivalTable
from tests.support.cohorts import cohort, life_table, truth

DESIGNS = ("cohort", "period", "case-cohort")
MEASURES = ("observed", "net", "net_standardised", "incidence")


def errors(design: str, count: int, random: np.random.Generator) -> np.ndarray:
    """For each known value: the error in standard errors, and whether the limits hold it."""
    table = SurvivalTable(unit="years", life_table=life_table(), standard="ICSS1")
    found = table.update(**cohort(count, random, design)).estimate().rows
    rows = {(row["measure"], row["cause"], row["time"]): row for row in found}
    results = np.full((len(truth()), 2), np.nan)
    for result, (key, value) in zip(results, truth().items(), strict=True):
        if not (row := rows[key])["blank"]:
            result[:] = (
                (row["estimate"] - value) / (row["se"] or 1),
                row["lower"] <= value <= row["upper"],
            )
    return results


@click.command(help=__doc__)
@click.option("--replications", default=1000)
@click.option("--millions", default=10, help="The replications of a million cases.")
def main(replications: int, millions: int) -> None:
    verdicts, measure = Verdicts(), np.array([key[0] for key in truth()])
    lines, coverages, biases = [], [], []
    for design in DESIGNS:
        for count in (1000, 5000):
            runs = replicate(partial(errors, design, count), replications, f"{design} {count}")
            coverages.append(coverage := np.nanmean(runs[..., 1], axis=0))
            spans = (span(coverage[measure == name]) for name in MEASURES)
            lines.append([design, f"{count:,}", *spans, f"{np.isnan(runs).mean():.1%}"])
    print_table(["design", "cases", *MEASURES, "blank"], lines)
    for design in DESIGNS:
        runs = replicate(partial(errors, design, 1_000_000), millions, f"{design} million")
        biases.append(runs[..., 0].mean(axis=0))
    print(f"Bias in standard errors, whose own error is {millions**-0.5:.2f}:\n")
    print_table(
        ["design", *MEASURES],
        [
            [design, *(span(bias[measure == name], 2) for name in MEASURES)]
            for design, bias in zip(DESIGNS, biases, strict=True)
        ],
    )
    verdicts.check("coverage from 0.93 to 0.97", abs(np.array(coverages) - 0.95) <= 0.02 + 1e-9)
    verdicts.check("no bias beyond 3.3 of its own errors", np.abs(biases) < 3.3 * millions**-0.5)
    verdicts.finish()


if __name__ == "__main__":
    main()
