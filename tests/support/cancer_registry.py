"""A registry in months, whose cancers add a constant hazard to the made-up population's."""

from math import exp

import numpy as np

from tests.support.life_tables import hazard, write_life_table, write_rows

SIZES = {"Colon": 1500, "=Lung": 900, "Eye": 12}  # a spreadsheet would take one for a formula
EXCESS = {"Colon": 0.08, "=Lung": 0.3, "Eye": 0.1}  # a year, and twice that at a late stage
MODEL = {
    "by": "site",
    "tau_max": 0.5,
    "tau_step": 0.05,
    "time": {"unit": "months"},
    "covariates": {"stage": {"levels": ["early", "late"]}},
}
SECTIONS = {
    "population": {"table": "life.csv", "age": "age", "sex": "sex", "date": "year"},
    "tables": {
        "at": [12, 60, 120],  # which nobody reaches
        "groups": ["stage"],
        "standard": "ICSS1",
        "causes": {"field": "cause", "groups": {"cancer": ["C"]}},
    },
    "release": {"min_cases": 30},
}


def net_survival(site, stage, months):
    return exp(-EXCESS[site] * (1 + (stage == "late")) * months / 12)


def cases():
    """Diagnosed in the middle of 2000, and followed for up to eight years."""
    random, years = np.random.default_rng(1), np.arange(9)
    for site, size in SIZES.items():
        for number in range(size):
            age, sex = int(random.integers(35, 88)), random.choice(["male", "female"]).item()
            stage = random.choice(["early", "late"]).item()
            rates = hazard(sex, 2000 + years.clip(0, 4), age + years)
            spans = np.r_[0, years + 0.5]  # a birthday falls on each New Year's Day
            expected = np.r_[0, (rates * np.diff(spans)).cumsum()]
            other = 12 * np.interp(random.exponential(), expected, spans)
            cancer = random.exponential(-1 / np.log(net_survival(site, stage, 1)))
            death, end = min(cancer, other), random.uniform(48, 96)
            fields = {"site": site, "stage": stage, "age": age, "sex": sex, "year": 2000}
            yield {
                "case_id": f"{site}-{number}",
                "time": round(float(min(death, end)), 3),
                "event": bool(death < end),
                "covariates": fields | {"cause": "C" if cancer < other else "X"},
            }


def write_files(folder):
    """Returns the file of cases, beside which the life table is."""
    write_life_table(folder / "life.csv")
    keys = ("case_id", "time", "event")
    rows = [{key: one[key] for key in keys} | one["covariates"] for one in cases()]
    return write_rows(folder / "cases.csv", [rows[0], *(row.values() for row in rows)])
