"""A registry that the model fits only roughly, in five orders, with and without its rows kept."""

from functools import partial

import click
import numpy as np

from benchmarks.study import Verdicts, print_table, replicate
from survstream import OnlineCQR
from survstream.stats.joint import WarmUp
from tests.support.registry import ORDERS, Registry, deliver
from tests.support.scenarios import TAUS, Random, distance, single_fit


class Watched(OnlineCQR):
    """Asks after every batch whether to refit, as the service does, and counts the work."""

    changed = refitted = 0

    def _apply(self, change, *arguments):
        super()._apply(change, *arguments)
        was_exact = isinstance(self._state, WarmUp) or not self._state.trail.changes
        fit = self.estimate(refit=False)
        self.changed += len(change)
        self.refitted += fit.n_records * (fit.exact and not was_exact)


def distances(order: str, cases: int, random: Random) -> list[float]:
    registry = Registry.simulate(cases, random)
    summed, kept, looks = OnlineCQR(TAUS), Watched(TAUS, keep_records=True), []
    for known, _ in zip(*(deliver(registry, order, one) for one in (summed, kept)), strict=True):
        reference, fit = single_fit(known), summed.estimate()
        gaps = distance(fit, reference), distance(kept.estimate(refit=False), reference)
        looks.append([*gaps, gaps[0] * (not fit.exactness.refit_due)])
    at_rest = distance(kept.estimate(), reference)
    return [looks[-1][0], *np.max(looks, axis=0), at_rest, kept.refitted / kept.changed]


@click.command(help=__doc__)
@click.option("--cases", default=450_000)
@click.option("--replications", default=2)
def main(cases: int, replications: int) -> None:
    worst = {
        order: replicate(partial(distances, order, cases), replications, order).max(axis=0)
        for order in ORDERS
    }
    header = ["sums: at the end", "worst look", "worst with no refit due", "tracked: worst look"]
    print_table(
        ["order", *header, "at rest", "rows refitted for each change"],
        [
            [order, *(f"{x:.2f}" for x in w[[0, 1, 3, 2, 4]]), f"{w[5]:.1f}"]
            for order, w in worst.items()
        ],
    )
    verdicts, table = Verdicts(), np.array(list(worst.values()))
    verdicts.check("tracked: within 0.35 SE at every look", table[:, 2] <= 0.35)
    verdicts.check("tracked: within 0.02 SE at rest", table[:, 4] <= 0.02)
    verdicts.check("at most 50 rows refitted for each change", table[:, 5] <= 50)
    verdicts.finish()


if __name__ == "__main__":
    main()
