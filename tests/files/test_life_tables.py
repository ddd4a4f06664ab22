"""Life tables in their publishers' layouts, all written from one known hazard."""

import csv
from itertools import product
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from survstream import InputError, LifeTable
from tests.support.life_tables import AGES, YEARS, hazard, tidy_rows, write_life_table, write_rows

R = Path(__file__).parent / "r"
HEADER, SEXES = ["sex", "year", "age", "rate"], ("male", "female")
ABRIDGED = [0, 1, *range(5, 90, 5)]


def dying(*cell, years=1):
    return 1 - np.exp(-years * hazard(*cell))


def frame():
    return pd.DataFrame(tidy_rows(), columns=HEADER)


def typed_in_europe(folder):
    rows = [[s[0].upper(), y, a, f"{r:.10f}".replace(".", ",")] for s, y, a, r in tidy_rows()]
    return write_rows(folder / "t.csv", [["Mortality"], ["Sex", "Year", "Age", "mx"], *rows], ";")


def with_totals(folder):
    return write_rows(folder / "t.csv", [HEADER, *tidy_rows(), ["Total", "", 50500, 99.5]])


def parquet(folder):
    frame().to_parquet(folder / "t.parquet")
    return folder / "t.parquet"


def one_file_a_sex(folder):
    for sex in SEXES:
        rows = [[f"Nowhere, life tables (period 1x1), {sex.title()}s\tMade in 2020"], []]
        rows += [["Year", "Age", "mx", "qx"]]
        for year in YEARS:
            rows += [[year, a, hazard(sex, year, a), dying(sex, year, a)] for a in AGES[:-1]]
            rows += [[year, "100+", hazard(sex, year, 100), 1]]
        yield write_rows(folder / f"{sex[0]}.txt", rows, "   ")


def a_column_a_sex(folder):
    rows = [["Nowhere, Death rates (period 1x1)"], ["Year", "Age", "Female", "Male", "Total"]]
    for year, age in product(YEARS, AGES):
        rows.append([year, age, hazard("female", year, age), hazard("male", year, age), 0.5])
    rows += [[year, 101, ".", 0, "."] for year in YEARS]
    return write_rows(folder / "t.txt", rows, "  ")


def stata(folder):
    table = frame().rename(columns={"year": "_year", "age": "_age"})
    table["sex"], table["prob"] = 1 + (table.sex == "female"), np.exp(-table.pop("rate"))
    table.to_stata(folder / "t.dta", write_index=False)
    return folder / "t.dta"


def stata_labelled(folder):
    table = frame().assign(sex=lambda table: 1 + (table.sex == "male"))
    table.to_stata(folder / "t.dta", value_labels={"sex": {1: "Women", 2: "Men"}})
    return folder / "t.dta"


def zero_and_one(folder, male=0):
    rows = [[male if s == "male" else 1 - male, *rest] for s, *rest in tidy_rows()]
    return write_rows(folder / "t.csv", [["sex", "year", "agegroup", "haz"], *rows])


def zero_and_one_reversed(folder):
    return zero_and_one(folder, male=1)


def actuarial(folder):
    for sex in SEXES:
        rows = [["For the 2020 report"], [f"{sex}s"], ["Year", "x", "q(x)", "M(x)", "N(x)"]]
        rows += [[y, a, dying(sex, y, a), 0.1, 9] for y, a in product(YEARS, AGES)]
        yield write_rows(folder / f"{sex[0]}.csv", rows)


def stacked(folder, sexes=("both sexes", *SEXES), measures=("lx", "nqx", "nMx")):
    columns = list(product(YEARS[::-1], sexes))
    rows = [
        ["", "", *(y for y, _ in columns)],
        ["Indicator", "Age Group", *(s for _, s in columns)],
    ]
    for measure, (age, end) in product(measures, zip(ABRIDGED, [*ABRIDGED[1:], 90], strict=True)):
        label = f"{age}-{end - 1} years" if age else "<1 year"
        cells = [(sex, year, age) for year, sex in columns]
        values = [hazard(*c) if measure == "nMx" else dying(*c, years=end - age) for c in cells]
        rows.append([f"{measure} {'-' if age else chr(0x2013)} explained", label, *values])
    return write_rows(folder / "t.csv", rows)


def chances_over_five_years(folder):
    return stacked(folder, measures=["nqx"])


def a_sheet_a_period(folder, two_rows=False):
    book = openpyxl.Workbook()
    book.active.append(["age", "is explained here"])
    for year in YEARS:
        sheet = book.create_sheet(f"{year - 1}-{year + 1}")
        if two_rows:
            sheet.append(["Age", "Males", None, None, "Females"])
            sheet.append(["x", "mx", "lx", None, "mx", "lx"])
        else:
            sheet.append(["Table, Males", None, None, "Table, Females"])
            sheet.append(["age", "mx", None, "age", "mx"])
        for age in AGES:
            male, female = (float(hazard(sex, year, age)) for sex in SEXES)
            sheet.append(
                [age, male, 9, None, female, 9] if two_rows else [age, male, "", age, female]
            )
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def a_header_of_two_rows(folder):
    return a_sheet_a_period(folder, two_rows=True)


@pytest.mark.parametrize(
    "write",
    [
        typed_in_europe, parquet, one_file_a_sex, a_column_a_sex, stata, stata_labelled,
        zero_and_one, zero_and_one_reversed, actuarial, stacked, chances_over_five_years,
        a_sheet_a_period, a_header_of_two_rows, with_totals,
    ],
)  # fmt: skip
def test_a_layout_gives_its_hazards(tmp_path, write):
    table = LifeTable.read(write(tmp_path))
    assert table.by == ()
    for cell in product(SEXES, YEARS, (0, 1, 40, 85)):
        assert table.rate(*cell) == pytest.approx(hazard(*cell), rel=1e-5)


@pytest.mark.parametrize("label", ["100 years and over", "100 or older", "\u2265100", "100+ years"])
def test_the_open_age_group_is_read_however_it_is_worded(tmp_path, label):
    rows = [[sex, year, label if age == 100 else age, r] for sex, year, age, r in tidy_rows()]
    table = LifeTable.read(write_rows(tmp_path / "t.csv", [HEADER, *rows]))
    assert table.rate("male", 2000, 104) == pytest.approx(hazard("male", 2000, 100))


@pytest.mark.parametrize("name", ["ratetable.rds", "ratetable.RData"])
def test_a_ratetable_gives_what_r_expects_of_a_life(name):
    """Its years have gaps, and the lives run from before them to after them and past its ages."""
    table, lives = LifeTable.read(R / name), pd.read_csv(R / "expected_hazards.csv")
    assert table.years.tolist() == [1990, 1995, 1996, 2000]
    cases = table.demography(lives.age / 365.25, lives.sex, lives.year, exact_age=True)
    found = table.cumulative_hazard(cases, lives.days.to_numpy() / 365.25)
    np.testing.assert_allclose(found, lives.hazard, rtol=2e-4)


def test_a_further_column_divides_the_table_and_a_count_does_not(tmp_path):
    rows = [
        [i, *cell, rate * factor, region, int(1e5 * rate * factor), "Nowhere"]
        for region, factor in (("North", 1), ("South", 2))
        for i, (*cell, rate) in enumerate(tidy_rows())
    ]
    path = write_rows(tmp_path / "t.csv", [["", *HEADER, "region", "deaths", "country"], *rows])
    table = LifeTable.read(path)
    assert table.by == ("region",)
    assert table.rate("male", 2001, 50, region="south") == pytest.approx(
        2 * hazard("male", 2001, 50)
    )
    with pytest.raises(InputError, match="no rates for male, region east"):
        table.rate("male", 2001, 50, region="East")
    with pytest.raises(InputError, match="varies by sex and region"):
        table.rate("male", 2001, 50)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t[t.age != 57], "no age 57"),
        (lambda t: t.drop(index=57), "no rate for male, 2000, age 57"),
        (lambda t: t[(t.sex == "male") | (t.year != 2003)], "no rate for female, 2003"),
        (lambda t: t.astype({"age": str}).replace("100", "100 et plus"), "is no age"),
        (lambda t: t[t.age < 50], "no age 65"),
        (lambda t: t.assign(rate=t.rate / 365.25), "cannot be human"),
        (lambda t: t.assign(rate=t.rate * 1000), "cannot be human"),
        (lambda t: t.assign(rate=np.exp(-t.rate)), "cannot be human"),
        (lambda t: t.assign(age=t.age * 365), "the age 365"),
        (lambda t: t.assign(year=(t.year - 1970) * 365), "is no year"),
        (lambda t: t.assign(sex=1 + (t.sex == "male")), "1 may not be male"),
        (lambda t: t.assign(sex="Total"), "males and for females apart"),
        (lambda t: t.assign(year=2000), "two different rates"),
        (lambda t: t.drop(columns="year"), "nothing tells the year"),
        (lambda t: t.rename(columns={"rate": "ex"}), "no column of ages with death rates"),
        (lambda t: t.assign(qx=t.pop("rate") * 1e5), "above 1"),
    ],
)
def test_what_cannot_be_right_is_refused_with_the_tidy_form(tmp_path, change, cause):
    change(frame()).to_csv(tmp_path / "t.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    with pytest.raises(InputError, match=rf"(?s){cause}.*sex,year,age,rate"):
        LifeTable.read(tmp_path / "t.csv")


def test_the_table_is_read_back_as_life_expectancy():
    """Under a constant hazard it is the inverse, at any age."""
    table = LifeTable(frame().assign(rate=np.where(frame().age < 65, 0.0, 0.05)))
    assert table.summary().splitlines()[2].split()[:4] == ["female", "85.0", "/", "20.0"]


def test_the_same_figures_are_the_same_table(tmp_path):
    table = LifeTable.read(write_life_table(tmp_path / "tidy.csv"))
    assert table == LifeTable.read(one_file_a_sex(tmp_path)) == LifeTable(table.columns())
    assert table != LifeTable(frame().assign(rate=frame().rate * 1.001))


def test_a_case_is_placed_in_the_middle_of_a_whole_age_or_year():
    table = LifeTable(frame())
    cases = table.demography([60, 99.25], ["F", 1], [2004, "1999-01-01"])
    assert [one.tolist() for one in cases] == [[60.5, 99.25], [2004.5, 1999], [0, 1]]
    outside = table.outside(cases, 0, np.array([2, 3]))
    assert outside.tolist() == [[0, 1.5, 0], [1, 0, 1.25]]
    assert table.notes(outside.sum(axis=0), 5)[1].startswith("30.0% of follow-up lies after 2004")


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ((23004, "male", 2001), "cannot be in years"),
        ((60, 0, 2001), "sex holds 0"),
        ((60, "male", 12656), "count of days"),
        ((60, "male", None), "each case's date"),
    ],
)
def test_a_case_that_would_be_misplaced_is_refused(case, cause):
    with pytest.raises(InputError, match=cause):
        LifeTable(frame()).demography(*case)


def test_beside_a_table_of_zero_and_one_a_case_s_one_is_not_taken_as_male(tmp_path):
    with pytest.raises(InputError, match="name each case's sex"):
        LifeTable.read(zero_and_one(tmp_path)).demography([60], [1], [2001])
