"""A simulated registry of several cancer sites, with yearly follow-up. No real patients."""

from collections.abc import Iterator
from typing import Any

import numpy as np

YEARS = range(2012, 2022)
STAGES = ("Localised", "Regional", "Distant")
# Cases a year, the share of men, the share in each stage, and each stage's median in months.
SITES = {
    "Colon": (1400, 0.52, (0.4, 0.37, 0.23), (130, 75, 13)),
    "Lung": (1200, 0.55, (0.22, 0.25, 0.53), (55, 24, 6)),
    "Ovary": (300, 0.0, (0.2, 0.25, 0.55), (140, 80, 28)),
    "Stomach": (400, 0.62, (0.3, 0.3, 0.4), (80, 26, 7)),
    "Eye": (2, 0.5, (0.7, 0.2, 0.1), (120, 70, 20)),  # too few to release
}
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

[release]
"""


def reports(year: int) -> Iterator[dict[str, Any]]:
    """At the end of that year: its new cases, and every earlier one that was alive at its start."""
    for diagnosed in range(YEARS.start, year + 1):
        for number, site in enumerate(SITES):
            yield from _cohort(site, diagnosed, year, np.random.default_rng([number, diagnosed]))


def _cohort(
    site: str, diagnosed: int, year: int, random: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """Log months are normal about the stage's median, less 0.3 for each decade and 0.1 for men."""
    n, men, shares, medians = SITES[site]
    age, male = random.normal(68, 12, n).round().clip(20, 99), random.random(n) < men
    stage, unknown = random.choice(3, n, p=shares), random.random(n) < 0.01
    months = random.lognormal(np.log(medians)[stage] - 0.03 * (age - 68) - 0.1 * male, 1.2)
    followed = 12 * (year + 1 - diagnosed - random.random(n))
    for i in np.flatnonzero(months > followed - 12).tolist():
        yield {
            "Patient ID": f"{site[0]}{diagnosed}{i:04d}",
            "Site": site,
            "Stage": "Unknown" if unknown[i] else STAGES[stage[i]],
            "Age": int(age[i]),
            "Sex": "Male" if male[i] else "Female",
            "Survival months": int(min(months[i], followed[i])),
            "Vital status": "Dead" if months[i] <= followed[i] else "Alive",
        }
