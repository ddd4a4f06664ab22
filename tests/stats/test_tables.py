"""SurvivalTable against R, known truths and plain sums."""

import numpy as np
import pandas as pd
import pytest

from survstream import DataWarning, InputError, LifeTable, NotAvailable, SurvivalTable
from tests.support.cohorts import assert_same_rows, cohort, life_table, truth
from tests.support.r_tables import RECORDED, compared

TIMES, DIED = np.arange(1.0, 41), np.ones(40)


def new_table(**options):
    return SurvivalTable(unit="years", life_table=life_table(), standard="ICSS1", **options)


def staged(count, design="cohort"):
    random = np.random.default_rng(0)
    cases = cohort(count, random, design)
    return cases | {"group": random.choice(["I", "II", "III"], len(cases["time"]))}


def part(cases, rows):
    return {name: column[rows] for name, column in cases.items()}


def blanks(table):
    return [row["blank"] for row in table.estimate().rows]


@pytest.mark.filterwarnings("ignore:.*of follow-up lies")
def test_every_measure_agrees_with_r():
    cells = compared(RECORDED)
    assert len(cells) == 171
    assert (cells.blank == "").all()
    assert cells.gap.max() < 0.1
    assert abs(cells.ratio - 1).max() < 0.05


@pytest.mark.parametrize("design", ["cohort", "period", "case-cohort"])
def test_a_large_cohort_gives_the_true_values(design):
    rows = new_table().update(**cohort(200_000, np.random.default_rng(1), design)).estimate().rows
    assert len(rows) == len(truth())
    for row in rows:
        known = truth()[row["measure"], row["cause"], row["time"]]
        assert abs(row["estimate"] - known) < 3.3 * row["se"] < 0.025


def test_the_counts_are_those_of_the_cases():
    cases = staged(2000, "period")
    for row in new_table().update(**cases).estimate().rows:
        own = part(cases, cases["group"] == row["group"].get("group", cases["group"]))
        died = own["event"] & (own["cause"] == (row["cause"] or own["cause"]))
        assert row["n_cases"] == len(died)
        assert row["n_events"] == (died & (own["time"] <= row["time"])).sum()
        assert (
            row["n_at_risk"] == ((own["entry"] < row["time"]) & (own["time"] >= row["time"])).sum()
        )


@pytest.mark.parametrize("design", ["period", "case-cohort"])
def test_registries_add_up_through_retraction_and_files(tmp_path, design):
    cases = staged(3000, design)
    north, south = (part(cases, cases["group"] == "I"), part(cases, cases["group"] != "I"))
    mistaken = north | {"time": north["time"] + 1, "group": np.full(len(north["time"]), "X")}
    mistaken["cause"] = np.full(len(north["time"]), "typo")
    new_table().update(**mistaken).update(**north).save(tmp_path / "north")

    total = new_table().update(**south) + SurvivalTable.load(tmp_path / "north").retract(**mistaken)

    assert_same_rows(total.estimate().rows, new_table().update(**cases).estimate().rows)


def test_a_saved_table_still_refuses_sex_codes_that_its_life_table_made_doubtful(tmp_path):
    rates = LifeTable(life_table().columns())
    rates.takes_sex_codes = False
    SurvivalTable(unit="years", life_table=rates).save(tmp_path / "table")
    with pytest.raises(InputError, match="name each case's sex"):
        SurvivalTable.load(tmp_path / "table").update([1], [1], age=[60], sex=[1], date=[2000])


def test_a_cell_needs_ten_effective_cases_at_risk():
    assert blanks(SurvivalTable([31, 32]).update(TIMES, DIED)) == [
        "",
        "fewer than ten cases are at risk",
    ]
    uneven = SurvivalTable([5]).update(TIMES, DIED, weights=np.where(TIMES == 40, 100, 1))
    assert "so uneven" in blanks(uneven)[0]


def test_survival_is_blank_if_nobody_was_seen_in_the_first_months():
    time = np.linspace(7, 200, 500)
    late = SurvivalTable(unit="months").update(time, np.ones(500), entry=np.full(500, 6))
    assert all("landmark" in blank for blank in blanks(late))


def test_a_standard_is_blank_without_one_of_its_age_groups():
    cases = staged(2000)
    frame = new_table().update(**part(cases, cases["age"] > 45)).estimate().to_frame()
    is_standardised = frame.measure == "net_standardised"
    assert frame.blank[is_standardised].str.contains("an age group").all()
    assert (frame.estimate.isna() == is_standardised).all()


def test_net_survival_above_one_is_not_clipped_but_doubted():
    cases = staged(2000)
    table = new_table().update(**cases | {"event": cases["event"] & (cases["group"] == "none")})
    table.update(**part(cases, slice(100)))
    with pytest.warns(DataWarning, match="death of any cause"):
        assert table.estimate().to_frame().estimate.max() > 1.2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda t: t.update([-1], [1]), "time must be finite"),
        (lambda t: t.update([1], [2]), "event must be 1"),
        (lambda t: t.update([1], [1], entry=[1]), "less than time"),
        (lambda t: t.update([1], [1], weights=[2]), "for all of a table's cases"),
        (lambda t: t.update([1], [1], group={"stage": [None]}), "missing in row 0"),
        (lambda t: t.update([1], [1], age=[60]), "needs a life_table"),
        (lambda t: t.retract([2, 2], [1, 1]), "not in the table"),
        (lambda t: t + SurvivalTable([6]), "differ in at"),
        (lambda t: SurvivalTable([5], groups=["stage"]) + t, "no column of group"),
    ],
)
def test_a_refused_call_leaves_the_table_as_it_was(call, words):
    table = SurvivalTable([5]).update(TIMES, DIED)
    before = table.estimate()
    with pytest.raises(InputError, match=words):
        call(table)
    assert table.estimate() == before


def test_groups_are_in_the_order_of_their_numbers_and_an_empty_table_says_so():
    table = SurvivalTable([5]).update(TIMES, DIED, group=pd.cut(TIMES, [0, 5, 20, 100]))
    levels = [row["group"].get("group") for row in table.estimate().rows]
    assert levels == [None, "(0, 5]", "(5, 20]", "(20, 100]"]
    with pytest.raises(NotAvailable):
        SurvivalTable([5]).update(TIMES, DIED).retract(TIMES, DIED).summary()


def test_the_plot_has_the_numbers_at_risk_at_even_years():
    cases = staged(2000)
    axes = new_table().update(**cases).plot().axes
    assert [len(one.lines) for one in axes] == [4, 4, 0, 0]
    at_risk = [f"{(cases['time'] >= year).sum():,}" for year in range(0, 11, 2)]
    assert [text.get_text() for text in axes[2].texts[:6]] == at_risk
