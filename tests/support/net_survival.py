"""Registries whose net survival is known, and the life table by which their patients also die."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from survstream.stats.life_table import LifeTable

AGES = np.arange(111)
RATES = np.minimum(3e-5 * np.exp(0.095 * AGES + np.array([[0.0], [0.4]])), 0.6)  # female, male


def life_table(rates=RATES):
    year, sex, age = np.indices((2, *rates.shape)).reshape(3, -1)
    columns = {"sex": np.array(["female", "male"])[sex], "age": age, "year": 2000 + 30 * year}
    return LifeTable(columns | {"rate": rates[sex, age]}, check=False)


def other_deaths(random, age, male):
    """Years until death from any other cause, by that table."""
    ages, years = np.append(AGES, [111, 1000]), np.empty(len(age))
    for sex, rates in enumerate(RATES):
        hazard = np.append(0, (np.append(rates, rates[-1]) * np.diff(ages)).cumsum())
        start = age[male == sex]
        reached = np.interp(start, ages, hazard) + random.exponential(size=len(start))
        years[male == sex] = np.interp(reached, hazard, ages) - start
    return years


def part(cases, index):
    return {name: column[index] for name, column in cases.items()}


@dataclass(frozen=True)
class Cohort:
    """Log-normal years to a death of cancer, which come sooner with age and with a late stage."""

    with_age: bool = True  # as a covariate; left out, it still hastens both kinds of death
    fatal: tuple[float, float] = (1.0, 1.0)  # the share of each stage that is never cured

    def sample(self, n, random):
        """The arguments of `update`, with follow-up of 1 to 15 years."""
        age = 68 + 11 * random.standard_normal(n).clip(-3.5, 2.5) + 1e-3
        male, late = random.random((2, n)) < 0.5
        decades = (age - 68) / 10
        cancer = np.exp(1.6 - 0.9 * late - 0.3 * decades + 1.2 * random.standard_normal(n))
        cancer[random.random(n) >= np.array(self.fatal)[1 * late]] = np.inf
        death, end = np.minimum(cancer, other_deaths(random, age, male)), random.uniform(1, 15, n)
        return {
            "X": np.column_stack([late, male, decades][: 2 + self.with_age]).astype(float),
            "time": np.minimum(death, end),
            "event": death <= end,
            "age": age,
            "sex": np.where(male, "male", "female"),
            "date": np.full(n, 2000.25),
        }

    def period(self, n, random):
        """As a period analysis sees it: two years of each case, from up to nine years on."""
        cases = self.sample(3 * n, random)
        opens = random.uniform(-2, 9, 3 * n)
        cases["entry"], closes = opens.clip(0), opens + 2
        cases["event"] &= cases["time"] <= closes
        cases["time"] = np.minimum(cases["time"], closes)
        return part(cases, np.flatnonzero(cases["entry"] < cases["time"])[:n])

    def case_cohort(self, n, random):
        """All who died, and a third of the others with the weight 3."""
        cases = self.sample(2 * n, random)
        cases["weights"] = np.where(cases["event"], 1.0, 3.0)
        return part(cases, np.flatnonzero(random.random(2 * n) < 1 / cases["weights"])[:n])

    def truth(self, taus):
        """The coefficients, NaN past a plateau. With cure, `with_age` must be set."""
        if self.with_age:
            early, late = (1.2 * ndtri(taus / max(share, 1e-9)) for share in self.fatal)
            columns = 1.6 + early, late - early - 0.9, 0 * taus, 0 * taus - 0.3
            return np.column_stack(columns)
        decades = 1.1 * ndtri(np.arange(0.5, 2000) / 2000).clip(-3.5, 2.5)
        y = np.linspace(-7, 7, 1401)
        curve = ndtr((y[:, None] + 0.3 * decades) / 1.2).mean(axis=1)
        return np.column_stack([1.6 + np.interp(taus, curve, y), 0 * taus - 0.9, 0 * taus])

    def late_quantiles(self, taus):
        """The years, for a woman of 68 with a late stage."""
        return np.exp(0.7 + 1.2 * ndtri(taus / self.fatal[1]))
