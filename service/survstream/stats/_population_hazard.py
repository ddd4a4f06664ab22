"""The population's hazard along a case's life, in which its age and the calendar move together.

Times are in years. `age`, `date` and `group` are a case's `Demography`.
"""

import math
from typing import NamedTuple

import numpy as np

from survstream.stats.compiled import Array, kernel


class Hazards(NamedTuple):
    """From birth to each birthday, of those born as a year begins: by group, cohort and age."""

    cumulative: Array
    first_cohort: int


def along_cohorts(rates: Array, first_year: int) -> Hazards:
    """`rates` is by group, single year and single age. Outside its years the nearest holds."""
    groups, years, ages = rates.shape
    born, age = np.arange(-ages, years + 1)[:, None], np.arange(ages)
    cumulative = np.zeros((groups, len(born), ages + 1))
    np.cumsum(rates[:, np.clip(born + age, 0, years - 1), age], axis=2, out=cumulative[:, :, 1:])
    return Hazards(cumulative, first_year - ages)


@kernel
def since_birth(
    hazards: Hazards, age: float, date: float, group: float, years: float
) -> tuple[float, float]:
    """The cumulative hazard from birth until so many years after time zero, and the hazard then.

    Someone born a share f into a year spends 1 - f of each age with those born as that year
    began, and f with those born a year later. So no loop is needed.
    """
    sums, g = hazards.cumulative, int(group)
    born = min(max(date - age - hazards.first_cohort, 0.0), sums.shape[1] - 2.0)
    cohort = math.floor(born)
    f = born - cohort
    birthday = int(min(max(age + years, 0.0), sums.shape[2] - 2.0))
    since = age + years - birthday
    early, late = sums[g, cohort, birthday], sums[g, cohort + 1, birthday]
    old_year = sums[g, cohort, birthday + 1] - early
    new_year = sums[g, cohort + 1, birthday + 1] - late
    in_old = min(since, 1 - f)
    total = (1 - f) * early + f * late + in_old * old_year + (since - in_old) * new_year
    return total, old_year if since < 1 - f else new_year


@kernel
def cumulative_hazard(
    hazards: Hazards, age: float, date: float, group: float, years: float
) -> float:
    """Over so many years from time zero."""
    start = since_birth(hazards, age, date, group, 0.0)[0]
    return since_birth(hazards, age, date, group, years)[0] - start


@kernel
def cumulative_hazards(
    hazards: Hazards, age: Array, date: Array, group: Array, years: Array
) -> Array:
    totals = np.empty(len(age))
    for i in range(len(age)):
        totals[i] = cumulative_hazard(hazards, age[i], date[i], group[i], years[i])
    return totals
