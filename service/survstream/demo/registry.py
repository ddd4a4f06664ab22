"""A simulated colon cancer registry, laid out like a SEER*Stat case listing. No real patients."""

from collections.abc import Iterator

import numpy as np

YEARS = range(2006, 2022)


def simulate_year(year: int, cases: int, seed: int = 0) -> Iterator[dict[str, str]]:
    """The cases diagnosed in one year, followed until the end of 2021.

    With u a case's standard normal quantile, log months is 2.9 + 1.5 u, plus 1.35 - 0.3 u with
    surgery, less 0.42 for each decade of age above 68, less 0.08 for men.
    """
    random = np.random.default_rng([seed, year])
    age = np.clip(random.normal(68, 13, cases).round(), 20, 90)
    surgery, male = random.random(cases) < 0.8, random.random(cases) < 0.5
    u = random.standard_normal(cases)
    months = np.exp(2.9 + 1.5 * u + surgery * (1.35 - 0.3 * u) - 0.042 * (age - 68) - 0.08 * male)
    follow_up = 12 * (YEARS.stop - year - random.random(cases))
    unknown = random.random((2, cases)) < 0.005
    for i in range(cases):
        completed = int(min(months[i], follow_up[i]))
        yield {
            "Patient ID": f"{year}{i:05d}",
            "Year of diagnosis": str(year),
            "Age": f"{age[i]:.0f}{'+' * int(age[i] == 90)} years",
            "Sex": "Male" if male[i] else "Female",
            "Surgery": "Unknown" if unknown[0, i] else "Yes" if surgery[i] else "No",
            "Survival months": "Unknown" if unknown[1, i] else f"{completed:04d}",
            "Vital status": "Dead" if months[i] <= follow_up[i] else "Alive",
        }
