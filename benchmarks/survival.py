"""Survival at a time: coverage against the truth, and agreement with Kaplan-Meier."""

from functools import partial

import click
import numpy as np
from scipy.special import ndtr

from benchmarks.study import Verdicts, print_table, replicate
from survstream import OnlineCQR
from tests.support.reference import kaplan_meier
from tests.support.registry import Registry
from tests.support.scenarios import NORMAL, Random, Stream, streamed

PROFILE, TIMES = [0.5, 1], np.array([0.15, 0.35, 0.65])
TRUTH = ndtr(-0.25 - np.log(TIMES))


def covers(n: int, random: Random) -> np.ndarray:
    fit = streamed(Stream(NORMAL.sample(n, random).batches(1000)))
    answers = fit.survival(PROFILE, TIMES), fit.survival(PROFILE, TIMES[2], given=TIMES[1])
    lower, upper = np.hstack([[one.lower, one.upper] for one in answers])
    truth = np.append(TRUTH, TRUTH[2] / TRUTH[1])
    return (lower <= truth) & (truth <= upper)


def gap_from_kaplan_meier(random: Random) -> float:
    X, time, event = Registry.simulate(20_000, random).known()
    stages, months = X[:, 2:], [3, 12, 36, 60]
    fit = OnlineCQR([0.9]).update(stages, time, event).estimate()
    groups = {(a, b): (stages == (a, b)).all(axis=1) for a, b in [(0, 0), (1, 0), (0, 1)]}
    gaps = [
        fit.survival(list(stage), months).probability - kaplan_meier(time[g], event[g], months)
        for stage, g in groups.items()
    ]
    return np.nanmax(np.abs(gaps))


@click.command(help=__doc__)
@click.option("--replications", default=1000)
def main(replications: int) -> None:
    sizes = (1_000, 20_000)
    found = {n: replicate(partial(covers, n), replications, "survival").mean(axis=0) for n in sizes}
    header = [f"survival {share:.2f}" for share in TRUTH]
    print_table(
        ["records", *header, "the last, given the second"],
        [[f"{n:,}", *(f"{x:.3f}" for x in shares)] for n, shares in found.items()],
    )
    gap, verdicts = replicate(gap_from_kaplan_meier, 20, "saturated").max(), Verdicts()
    print(f"largest gap from Kaplan-Meier in 20 registries: {gap:.4f}")
    verdicts.check("coverage from 0.93 to 0.97", np.abs(np.array([*found.values()]) - 0.95) <= 0.02)
    verdicts.check("within 0.01 of Kaplan-Meier", gap <= 0.01)
    verdicts.finish()


if __name__ == "__main__":
    main()
