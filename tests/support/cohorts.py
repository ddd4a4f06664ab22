"""Simulated cancer cohorts, whose observed and net survival and incidence are known."""

from functools import cache

import numpy as np

from survstream import LifeTable
from tests.support.life_tables import write_rows

AT = (1.0, 5.0, 10.0)
STAGES = ("I", "II", "III", "IV")
_RATES = np.outer([1.6, 1], 0.00004 * np.exp(0.092 * np.minimum(np.arange(131), 105)))
_CUMULATIVE = np.pad(_RATES.cumsum(axis=1), [(0, 0), (1, 0)])
_SEXES, _AGES = np.array(["male", "female"]), (30, 88)
_STANDARD = {(30, 45): 0.07, (45, 55): 0.12, (55, 65): 0.23, (65, 75): 0.29, (75, 88): 0.29}


@cache
def life_table():
    sex, year, age = np.indices((2, 2, 106)).reshape(3, -1)
    years = np.array([1990, 2030])[year]
    return LifeTable({"sex": _SEXES[sex], "year": years, "age": age, "rate": _RATES[sex, age]})


def _excess(age, years):
    """The cancer's cumulative hazard: steep at first, and higher for the old."""
    return 0.2 * np.exp((age - 65) / 40) * years**0.6


def _population(sex, age):
    return np.where(sex, *(np.interp(age, np.arange(132), own) for own in _CUMULATIVE[::-1]))


def cohort(count, random, design="cohort"):
    """The columns for SurvivalTable.update, in years. Diagnoses fill the 15 years before 2020."""
    age, sex = random.triangular(_AGES[0], 70, _AGES[1], count), random.integers(2, size=count)
    cancer = (random.exponential(size=count) / _excess(age, 1)) ** (1 / 0.6)
    goal = _population(sex, age) + random.exponential(size=count)
    other = (
        np.where(sex, *(np.interp(goal, own, np.arange(132)) for own in _CUMULATIVE[::-1])) - age
    )
    death, closing = np.minimum(cancer, other), random.uniform(0, 15, count)
    cases = {"time": np.minimum(death, closing), "event": death < closing, "age": age}
    cases |= {"sex": _SEXES[sex], "date": 2020 - closing}
    cases["cause"] = np.where(cancer < other, "cancer", "other")
    kept = np.ones(count, bool)
    if design == "period":  # of the last five years
        cases["entry"] = np.maximum(closing - 5, 0)
        kept = cases["entry"] < cases["time"]
    if design == "case-cohort":  # every death, and a third of the others
        cases["weights"] = np.where(cases["event"], 1.0, 3.0)
        kept = random.random(count) < 1 / cases["weights"]
    return {name: column[kept] for name, column in cases.items()}


@cache
def truth():
    """By measure, cause and time, from numerical integration."""
    age = np.arange(_AGES[0] + 0.05, _AGES[1], 0.1)
    density = np.interp(age, [_AGES[0], 70, _AGES[1]], [0, 1, 0])
    share = density / density.sum()
    bands = [(share * (age > low) * (age < high), w) for (low, high), w in _STANDARD.items()]
    standard = sum(w * band / band.sum() for band, w in bands)
    known = {}
    for time in AT:
        years = time * np.linspace(0, 1, 1001)[:, None] ** 2
        net = np.exp(-_excess(age, years))
        spared = sum(np.exp(_population(s, age) - _population(s, age + years)) for s in (0, 1)) / 2
        cancer = (-np.diff(net, axis=0) * (spared[1:] + spared[:-1]) / 2).sum(axis=0) @ share
        observed = (net * spared)[-1] @ share
        known |= {
            ("observed", None, time): observed,
            ("net", None, time): net[-1] @ share,
            ("net_standardised", None, time): net[-1] @ standard,
            ("incidence", "cancer", time): cancer,
            ("incidence", "other", time): 1 - observed - cancer,
        }
    return known


def assert_same_rows(rows, expected):
    """To nine digits."""
    assert any(not row["blank"] for row in expected)
    for row, other in zip(rows, expected, strict=True):
        numbers = {name: other[name] for name in ("estimate", "se", "lower", "upper")}
        assert row | numbers == other
        found, wanted = (np.array([one[name] for name in numbers], float) for one in (row, other))
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


def write_rates(folder):
    path = folder / "life_table.csv"
    columns = life_table().columns()
    return str(write_rows(path, [list(columns), *zip(*columns.values(), strict=True)]))


def registry_model(folder):
    """The sections of a model of `records`, in months."""
    covariates = {"sex": {"levels": ["male", "female"]}, "stage": {"levels": list(STAGES)}}
    causes = {"field": "cause", "groups": {"cancer": ["C18"]}}
    return {
        "model": {"name": "registry", "time": {"unit": "months"}, "covariates": covariates},
        "tables": {"groups": [["sex"], ["stage"]], "standard": "ICSS1", "causes": causes},
        "population": {"table": write_rates(folder), "age": "age", "sex": "sex", "date": "year"},
    }


def records(count, random):
    """A cohort as flat records, with whole ages and years, and ICD-10 codes."""
    cases = cohort(count, random)
    columns = {
        "case_id": np.char.add("c", np.arange(count).astype(str)),
        "time": 12 * cases["time"],
        "event": cases["event"].astype(int),
        "age": cases["age"].astype(int),
        "sex": cases["sex"],
        "year": cases["date"].astype(int),
        "stage": random.choice(STAGES, count),
        "cause": np.where(cases["cause"] == "cancer", "C18.7", "I21"),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
