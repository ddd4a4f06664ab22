"""Bias and coverage with sampling weights, with delayed entry, and with both on a stream."""

from functools import partial
from typing import NamedTuple

import click
import numpy as np

from benchmarks.study import REPORTED_LEVELS, Verdicts, print_table, replicate, span
from survstream import OnlineCQR
from survstream.stats.simulation import DESIGNS
from tests.support.scenarios import TAUS, Random

DESIGN = DESIGNS["heteroscedastic"]
TRUTH = DESIGN.truth(TAUS)


class Study(NamedTuple):
    records: int
    batch: int
    case_cohort: bool  # all the events, and a fifth of the rest with the weight 5
    starters: float = 1.0  # the share that is under observation from time 0


STUDIES = {
    "weights": Study(4_000, 4_000, True),
    "entry": Study(4_000, 4_000, False, 0.2),
    "both, in 20 batches": Study(20_000, 1_000, True, 0.2),
}


def draw(study: Study, random: Random) -> dict[str, np.ndarray]:
    """The arguments of `update`. Who dies or is lost before entry is never seen."""
    n = 5 * study.records
    X, time, event = DESIGN.sample(n, random)
    entry = random.random(n) * (random.random(n) >= study.starters)
    weights = np.where(event, 1.0, 5.0 if study.case_cohort else 1.0)
    seen = np.flatnonzero((entry < time) & (random.random(n) < 1 / weights))[: study.records]
    columns = {"X": X, "time": time, "event": event}
    columns |= {"weights": weights} if study.case_cohort else {}
    columns |= {"entry": entry} if study.starters < 1 else {}
    return {name: column[seen] for name, column in columns.items()}


def run(study: Study, random: Random) -> np.ndarray:
    """Beta, its SE, and whether the band covers and drift has alarmed, by level and term."""
    columns, model = draw(study, random), OnlineCQR(TAUS, checks=False)
    for start in range(0, study.records, study.batch):
        model.update(**{name: part[start : start + study.batch] for name, part in columns.items()})
    fit = model.estimate()
    (lower, upper), truth = fit.bands(), TRUTH
    in_band = ~((truth < lower) | (truth > upper)).any(axis=0)
    parts = np.broadcast_arrays(fit.beta, fit.se, in_band, bool(fit.drift and fit.drift.alarms))
    return np.array(parts)[:, REPORTED_LEVELS]


@click.command(help=__doc__)
@click.option("--replications", default=500)
def main(replications: int) -> None:
    rows, figures = [], []
    for name, study in STUDIES.items():
        beta, se, in_band, alarm = replicate(partial(run, study), replications, name).swapaxes(0, 1)
        error, sd = beta - TRUTH[REPORTED_LEVELS], beta.std(axis=0, ddof=1)
        bias, coverage = np.abs(error.mean(axis=0)) / sd, (np.abs(error) <= 1.96 * se).mean(axis=0)
        figures.append([bias, coverage])
        spans = map(span, (se.mean(axis=0) / sd, coverage, in_band.mean(axis=0)))
        rows.append([name, f"{bias.max():.3f}", *spans, f"{alarm.mean():.3f}"])
    print_table(["study", "largest bias / SD", "SE / SD", "coverage", "of bands", "alarms"], rows)
    bias, coverage = np.swapaxes(figures, 0, 1)
    unit, verdicts = 1 / np.sqrt(replications), Verdicts()
    for target, excess, error in [
        ("|bias| under 0.15 SD", bias - 0.15, unit),
        ("coverage from 0.93 to 0.97", np.abs(coverage - 0.95) - 0.02 - 1e-9, 0.218 * unit),
    ]:
        outright = f"{(excess <= 0).sum()} outright"
        verdicts.check(f"{target}, {outright}, within 2 Monte Carlo errors", excess <= 2 * error)
    verdicts.finish()


if __name__ == "__main__":
    main()
