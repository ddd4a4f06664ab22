"""A cancer registry that a linear model fits only roughly, and the orders that it may arrive in.

A case dies of the cancer (log-normal, by stage, age and year) or of old age (Gompertz).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survstream import OnlineCQR
from survstream.stats.compiled import Array
from survstream.stats.simulation import Sample

YEARS = 16
STAGES = {"share": [0.4, 0.37, 0.23], "log_months": [6.2, 4.9, 2.5], "spread": [1.9, 1.5, 1.3]}
AGEING = 0.095  # the yearly rise in the log hazard of dying from other causes


@dataclass(frozen=True)
class Registry:
    """`X` holds decades of age above 68, male, regional and distant. Times are in months."""

    diagnosed: Array
    X: Array
    lifetime: Array

    @classmethod
    def simulate(cls, n: int, random: np.random.Generator) -> "Registry":
        years, stage = (
            np.sort(YEARS * random.random(n)),
            random.choice(3, size=n, p=STAGES["share"]),
        )
        age, male = random.normal(68, 13, n).clip(20, 99), random.integers(2, size=n)
        typical, spread = (np.take(STAGES[key], stage) for key in ("log_months", "spread"))
        of_cancer = random.lognormal(typical + 0.02 * (68 - age + years - YEARS / 2), spread)
        hazard = 3e-5 * np.exp(AGEING * age + 0.4 * male)
        of_age = 12 / AGEING * np.log(1 + AGEING * random.standard_exponential(n) / hazard)
        X = np.column_stack([age / 10 - 6.8, male, np.eye(3)[stage, 1:]])
        return cls(12 * years, X, np.minimum(of_cancer, of_age))

    def known(self, year: int = YEARS) -> Sample:
        """The cases diagnosed by the end of that year, as they then stood."""
        n = int(self.diagnosed.searchsorted(12 * year))
        followed, lifetime = 12 * year - self.diagnosed[:n], self.lifetime[:n]
        return Sample(self.X[:n], np.minimum(lifetime, followed), lifetime <= followed)


class Delivery(NamedTuple):
    """Reports on some cases, the versions that they replace if any, and all that is then known."""

    cases: Array
    previous: Sample | None
    known: Sample


def yearly(registry: Registry) -> Iterator[list[Delivery]]:
    for year in range(1, YEARS + 1):
        before, now = registry.known(year - 1), registry.known(year)
        living, new = np.flatnonzero(~before.event), np.arange(len(before.time), len(now.time))
        yield [Delivery(living, before, now), Delivery(new, None, now)]


def backfill(key: Callable[[Registry], Array]) -> Callable[[Registry], Iterator[list[Delivery]]]:
    """The final data in that order, with a look after each eighth."""

    def looks(registry: Registry) -> Iterator[list[Delivery]]:
        final, order = registry.known(), np.argsort(key(registry), kind="stable")
        for part in np.array_split(order, 8):
            yield [Delivery(part, None, final)]

    return looks


ORDERS = {
    "yearly rounds": yearly,
    "sorted by age": backfill(lambda r: r.X[:, 0]),
    "sorted by stage": backfill(lambda r: r.X[:, 2] + 2 * r.X[:, 3]),
    "the dead first": backfill(lambda r: ~r.known().event),
    "by last contact": backfill(lambda r: r.diagnosed + r.known().time),
}


def deliver(registry: Registry, order: str, model: OnlineCQR, size: int = 1000) -> Iterator[Sample]:
    """Feeds the model in batches. At each look it yields the data that the model should hold."""
    held = np.zeros(len(registry.X), dtype=bool)
    for deliveries in ORDERS[order](registry):
        for cases, previous, known in deliveries:
            for batch in (cases[start : start + size] for start in range(0, len(cases), size)):
                if previous:
                    model.amend(previous.take(batch), known.take(batch))
                else:
                    model.update(*known.take(batch))
            held[cases] = True
        yield known.take(np.flatnonzero(held))
