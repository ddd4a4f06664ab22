"""A made-up population, whose hazard is known at every sex, year and age."""

from itertools import product

import numpy as np

YEARS, AGES = range(2000, 2005), range(101)


def hazard(sex, year, age):
    return 0.00004 * np.exp(0.092 * age) * (1.6 if sex == "male" else 1) * 0.97 ** (year - 2000)


def tidy_rows(years=YEARS, ages=AGES):
    cells = product(("male", "female"), years, ages)
    return [[sex, year, age, hazard(sex, year, age)] for sex, year, age in cells]


def write_rows(path, rows, delimiter=","):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path


def write_life_table(path, years=YEARS):
    return write_rows(path, [["sex", "year", "age", "rate"], *tidy_rows(years)])
