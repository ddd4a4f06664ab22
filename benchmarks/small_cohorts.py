"""Coverage in small trials as `min_events_above` is lowered."""

from functools import partial

import click
import numpy as np
from scipy.special import ndtri

from benchmarks.study import print_table, replicate
from survstream import OnlineCQR
from tests.support.scenarios import Random

LEVELS, BARS = np.array([0.25, 0.5]), (20, 10, 5)
TRUTH = np.column_stack([2.9 + 0.8 * ndtri(LEVELS), [-0.8, -0.8]])


def errors(n: int, random: Random) -> list[np.ndarray]:
    """In SE, for each bar. Two equal arms, log-normal times, and about a quarter censored."""
    arm = np.arange(n) % 2
    time, end = np.exp(2.9 - 0.8 * arm + 0.8 * random.standard_normal(n)), random.uniform(8, 45, n)
    trial = arm, np.minimum(time, end), time <= end
    fits = (OnlineCQR(LEVELS, min_events_above=bar).update(*trial).estimate() for bar in BARS)
    return [(fit.beta - TRUTH) / fit.se for fit in fits]


@click.command(help=__doc__)
@click.option("--replications", default=2000)
def main(replications: int) -> None:
    def cell(z: np.ndarray) -> str:
        shown = z[~np.isnan(z)]
        covered = f", cover {np.mean(np.abs(shown) < 1.96):.3f}" if len(shown) >= 100 else ""
        return f"{len(shown) / z.size:.0%} shown{covered}"

    results = {n: replicate(partial(errors, n), replications, "trial") for n in (42, 80, 200)}
    print_table(
        ["cases", *(f"bar {bar}" for bar in BARS)],
        [[n, *map(cell, z.swapaxes(0, 1))] for n, z in results.items()],
    )


if __name__ == "__main__":
    main()
