"""The bias when deaths come by linkage while the living lag behind, and what removes it."""

import click
import numpy as np

from benchmarks.study import Verdicts, print_table
from tests.records.linkage import CLOSED, MODEL, error_in_se, linked_registry

CHOICES = {
    "as reported": {},
    "closed two years early": {"closing_date": "2022-12-31"},
    "closed, the living presumed alive": CLOSED,
    "the same, for the period from 2020": CLOSED | {"period": ["2020-01-01", "2024-12-31"]},
}


@click.command(help=__doc__)
@click.option("--cases", default=100_000)
@click.option("--replications", default=20)
def main(cases: int, replications: int) -> None:
    errors = {name: [] for name in CHOICES}
    for seed in range(replications):
        registry = linked_registry(cases, np.random.default_rng(seed))
        for name, time in CHOICES.items():
            errors[name].append(error_in_se(registry, MODEL["time"] | time))
    bias = {name: np.sqrt(np.mean(np.mean(found, axis=0) ** 2)) for name, found in errors.items()}
    covered = {name: np.mean(np.abs(found) < 1.96) for name, found in errors.items()}
    print_table(
        ["follow-up", "RMS bias, in SE", "coverage"],
        [[name, f"{bias[name]:.2f}", f"{covered[name]:.2f}"] for name in CHOICES],
    )
    verdicts = Verdicts()
    for name in list(CHOICES)[1:]:
        verdicts.check(f"{name}: no bias past chance", bias[name] < 2.5 / np.sqrt(replications))
    verdicts.finish()


if __name__ == "__main__":
    main()
