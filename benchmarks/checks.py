"""The size and power of the model checks, and what they say of a registry."""

from collections.abc import Callable
from functools import partial

import click
import numpy as np

from benchmarks.study import Verdicts, print_table, replicate
from benchmarks.weights_entry import Study, draw
from survstream import Fit, OnlineCQR
from tests.support.registry import Registry
from tests.support.scenarios import NORMAL, TAUS, Random

Columns = dict[str, np.ndarray]


def cohort(
    n: int, random: Random, bend: float = 0, product: float = 0, rare: float = 0.5
) -> Columns:
    """Four covariates, of which one is skewed and one a category with this share."""
    X = NORMAL.covariates(n, random)
    X = np.column_stack([X, random.lognormal(0, 0.5, n), random.random(n) < rare])
    x = (X[:, 0] - 0.5) * np.sqrt(12)
    times = NORMAL.event_times(X, random) * np.exp(bend * (x**2 - 1) + product * x * X[:, 1])
    return NORMAL.censor(X, times, random)._asdict()


def fitted(columns: Columns, batch: int) -> Fit:
    model = OnlineCQR(TAUS)
    for start in range(0, len(columns["time"]), batch):
        model.update(**{name: part[start : start + batch] for name, part in columns.items()})
    return model.estimate()


def flags(make: Callable[[Random], Columns], batch: int, name: str | None, random: Random) -> bool:
    checks = fitted(make(random), batch).checks
    return any(check.p_value < 0.05 for key, check in checks.items() if name in (None, key))


RIGHT = {
    "500 records": (partial(cohort, 500), 500),
    "4,000 records": (partial(cohort, 4_000), 4_000),
    "4,000, with a category in 2%": (partial(cohort, 4_000, rare=0.02), 4_000),
    "20 batches of 1,000": (partial(cohort, 20_000), 1_000),
    "4,000 with weights": (partial(draw, Study(4_000, 4_000, True)), 4_000),
    "4,000 with entry": (partial(draw, Study(4_000, 4_000, False, 0.2)), 4_000),
    "both, 10 batches of 1,000": (partial(draw, Study(10_000, 1_000, True, 0.2)), 1_000),
}
WRONG = {
    "0.1 x^2": (partial(cohort, 4_000, bend=0.1), "x1: bend"),
    "0.3 x^2": (partial(cohort, 4_000, bend=0.3), "x1: bend"),
    "0.2 x, in one of two groups": (partial(cohort, 4_000, product=0.2), "x1 * x2"),
}


def registry_checks() -> list[dict]:
    """Of straight lines, and of a spline in age that interacts with stage."""
    X, time, event = Registry.simulate(50_000, np.random.default_rng(0)).known()
    stage = np.array(["localised", "regional", "distant"])[(X[:, 2] + 2 * X[:, 3]).astype(int)]
    table = {"age": X[:, 0], "male": X[:, 1], "stage": stage}
    return [
        OnlineCQR(TAUS, formula=formula).update(table, time, event).estimate().checks
        for formula in (
            "age + male + stage",
            "(cr(age, df=4, constraints='center') + male) * stage",
        )
    ]


@click.command(help=__doc__)
@click.option("--replications", default=1000)
def main(replications: int) -> None:
    def rate(label: str, *arguments: object) -> float:
        return float(replicate(partial(flags, *arguments), replications, label).mean())

    sizes = {name: rate(name, make, batch, None) for name, (make, batch) in RIGHT.items()}
    print_table(["a right model", "any p < 0.05"], [[k, f"{v:.3f}"] for k, v in sizes.items()])
    powers = {name: rate(name, make, 4_000, check) for name, (make, check) in WRONG.items()}
    print_table(["left out", "its p < 0.05"], [[k, f"{v:.3f}"] for k, v in powers.items()])
    lines, spline = registry_checks()
    print_table(
        ["model", "check", "p", "misfit"],
        [
            [model, name, f"{check.p_value:.2g}", f"{check.misfit:.3f}"]
            for model, checks in [("lines", lines), ("spline", spline)]
            for name, check in checks.items()
        ],
    )
    verdicts = Verdicts()
    verdicts.check("size from 0.03 to 0.07", [0.03 <= size <= 0.07 for size in sizes.values()])
    verdicts.check("power above 0.99 against 0.3 x^2", powers["0.3 x^2"] > 0.99)
    verdicts.check("the registry is flagged", lines["age: bend"].p_value < 0.001)
    worst = [max(check.misfit for check in checks.values()) for checks in (lines, spline)]
    verdicts.check("the spline model halves the largest misfit", worst[1] < worst[0] / 2)
    verdicts.finish()


if __name__ == "__main__":
    main()
