"""A simulated registry of several cancer sites, with yearly follow-up. No real patients.

Its population's life table is made up too.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

YEARS = range(2012, 2022)
STAGES = ("Localised", "Regional", "Distant")
# Cases a year, the share of men, the share in each stage, and each stage's net median in months.
SITES = {
    "Colon": (1400, 0.52, (0.4, 0.37, 0.23), (130, 75, 13)),
    "Lung": (1200, 0.55, (0.22, 0.25, 0.53), (55, 24, 6)),
    "Ovary": (300, 0.0, (0.2, 0.25, 0.55), (140, 80, 28)),
    "Stomach": (400, 0.62, (0.3, 0.3, 0.4), (80, 26, 7)),
    "Eye": (2, 0.5, (0.7, 0.2, 0.1), (120, 70, 20)),  # too few to release
}
LIFE_TABLE = "made_up_life_table.csv"
_AT_BIRTH, _AGEING = {"Female": 1.2e-5, "Male": 2e-5}, 0.1  # a Gompertz hazard, by the year
MODEL = """\
[model]
name = "Cancer registry (simulated)"
id = "Patient ID"
by = "Site"
track_cases = true
tau_max = 0.95
tau_range = [0.1, 0.5]
survival_at = [12, 60]
time = { field = "Survival months", unit = "months", resolution = 1 }
event = { field = "Vital status", event = ["Dead"], censored = ["Alive"] }

[model.covariates]
stage = { field = "Stage", levels = ["Localised", "Regional", "Distant"], missing = ["Unknown"] }
age = { field = "Age", unit = "years", range = [0, 110], centre = 68, scale = 10 }
sex = { field = "Sex", levels = ["Female", "Male"] }

[model.profiles]
"70, female, regional" = { stage = "Regional", age = 70, sex = "Female" }
"70, female, distant" = { stage = "Distant", age = 70, sex = "Female" }

[population]
table = "made_up_life_table.csv"
age = "Age"
sex = "Sex"
date = "Year of diagnosis"

[tables]
at = [12, 36, 60]
groups = ["stage", "sex"]
standard = "ICSS1"

[release]
"""


def life_table() -> str:
    rows = (
        f"{sex},{year},{age},{_AT_BIRTH[sex] * np.exp(_AGEING * (age + 0.5)):.6g}\n"
        for sex, year, age in product(_AT_BIRTH, range(2010, 2025), range(111))
    )
    return "sex,year,age,rate\n" + "".join(rows)


def reports(year: int) -> Iterator[dict[str, Any]]:
    """At the end of that year: its new cases, and every earlier one that was alive at its start."""
    for diagnosed in range(YEARS.start, year + 1):
        for number, site in enumerate(SITES):
            yield from _cohort(site, diagnosed, year, np.random.default_rng([number, diagnosed]))


def _cohort(
    site: str, diagnosed: int, year: int, random: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """A case dies of its cancer, or sooner of what the population dies of.

    The cancer's log months are normal about the stage's median, less 0.3 a decade and 0.1 for men.
    """
    n, men, shares, medians = SITES[site]
    age, male = random.normal(68, 12, n).round().clip(20, 99), random.random(n) < men
    stage, unknown = random.choice(3, n, p=shares), random.random(n) < 0.01
    months = random.lognormal(np.log(medians)[stage] - 0.03 * (age - 68) - 0.1 * male, 1.2)
    followed = 12 * (year + 1 - diagnosed - random.random(n))
    hazard = np.where(male, _AT_BIRTH["Male"], _AT_BIRTH["Female"]) * np.exp(_AGEING * (age + 0.5))
    months = np.minimum(months, 12 * np.log1p(random.exponential(_AGEING / hazard)) / _AGEING)
    for i in np.flatnonzero(months > followed - 12).tolist():
        yield {
            "Patient ID": f"{site[0]}{diagnosed}{i:04d}",
            "Site": site,
            "Year of diagnosis": diagnosed,
            "Stage": "Unknown" if unknown[i] else STAGES[stage[i]],
            "Age": int(age[i]),
            "Sex": "Male" if male[i] else "Female",
            "Survival months": int(min(months[i], followed[i])),
            "Vital status": "Dead" if months[i] <= followed[i] else "Alive",
        }
