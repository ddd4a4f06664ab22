"""The cohorts and the answers that benchmarks/tables.R writes, beside our own tables."""

import pandas as pd

from survstream import LifeTable, SurvivalTable
from tests.support.cases import ROOT

RECORDED = ROOT / "tests" / "fixtures" / "r" / "tables"


def read_cohort(folder, name):
    """The options of its table, and its columns."""
    cases, rates = pd.read_csv(folder / f"{name}.csv.gz"), folder / f"{name}_life.csv.gz"
    options = {"unit": "months" if name == "mgus2" else "days"}
    if not rates.exists():
        return options, dict(cases)
    options |= {"life_table": LifeTable(pd.read_csv(rates)), "standard": "ICSS1"}
    return options, dict(cases) | {"date": pd.to_datetime(cases.date), "exact_age": True}


def _compared(folder, name, theirs):
    options, columns = read_cohort(folder, name)
    ours = SurvivalTable(theirs.time.unique(), **options).update(**columns).estimate().to_frame()
    ours = ours.assign(group=ours.group_group.fillna(""), cause=ours.cause.fillna(""))
    both = theirs.merge(ours, on=["group", "measure", "cause", "time"], suffixes=("_r", ""))
    return both.assign(
        gap=abs(both.estimate - both.estimate_r) / both.se_r, ratio=both.se / both.se_r
    )


def compared(folder):
    """Each of R's cells, with our `gap` from it in its errors, and the errors' `ratio`."""
    found = pd.read_csv(folder / "found.csv.gz").fillna({"group": "", "cause": ""})
    return pd.concat(_compared(folder, *one) for one in found.groupby("cohort"))
