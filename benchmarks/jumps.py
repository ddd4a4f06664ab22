"""How often the worst coefficient's limits miss, beside a pause or a plateau in survival."""

from functools import partial

import click
import numpy as np

from benchmarks.study import Verdicts, print_table, replicate
from survstream import OnlineCQR
from survstream.stats.simulation import DESIGNS
from tests.support import jumps
from tests.support.scenarios import Random

SIZES = {"300": (300, 300), "1,000": (1000, 1000), "20,000": (20_000, 20_000)}
SIZES["20,000 in batches"] = (20_000, 1000)


def in_the_papers(name: str, n: int, random: Random) -> list[np.ndarray]:
    fit = OnlineCQR(jumps.TAUS, checks=False).update(*DESIGNS[name].sample(n, random)).estimate()
    return [fit.lower, fit.upper]


@click.command(help=__doc__)
@click.option("--replications", default=400)
def main(replications: int) -> None:
    rows, worst, verdicts = [], [], Verdicts()
    for design in (jumps.cure, jumps.lull, jumps.smooth):
        rows.append([design.__name__])
        for size in SIZES.values():
            runs = replicate(partial(jumps.misses, design, *size), replications, design.__name__)
            _, missed, by_se = runs.mean(axis=0)
            rows[-1].append(f"{missed.max():.3f} ({by_se.max():.3f})")
            worst.append(missed.max())
    print_table(["worst share missed (by 1.96 SE)", *SIZES], rows)
    verdicts.check("no coefficient misses in over 12% of runs", np.array(worst) <= 0.12)

    found = {}
    for name, design in DESIGNS.items():
        for n in (1000, 5000):
            lower, upper = replicate(partial(in_the_papers, name, n), replications, name).swapaxes(
                0, 1
            )
            truth, shown = design.truth(jumps.TAUS), ~np.isnan(lower)
            found[name, n] = shown.mean(), ((lower <= truth) & (truth <= upper))[shown].mean()
    print_table(
        ["the paper's design", "cases", "published", "coverage"],
        [[name, f"{n:,}", f"{a:.3f}", f"{b:.3f}"] for (name, n), (a, b) in found.items()],
    )
    shown, coverage = np.array(list(found.values())).T
    verdicts.check("the paper's designs keep their levels", shown >= 0.999)
    verdicts.check("and cover from 0.93 to 0.97", abs(coverage - 0.95) <= 0.02)
    verdicts.finish()


if __name__ == "__main__":
    main()
