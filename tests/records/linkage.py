"""A registry that learns of each death at once, and of the living up to two years late."""

import datetime

import numpy as np
from scipy.special import ndtri

from survstream.model.setup import setup_of
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.stats.online import new_estimator

LAST_DAY = datetime.date(2024, 12, 31)
MODEL = {"name": "m", "time": {"start": "found", "end": ["died", "seen"]}, "covariates": ["x"]}
CLOSED = {"closing_date": str(LAST_DAY), "presume_alive": True}


def linked_registry(count, random, lag=730, by_linkage=True):
    """Log survival in days is 7.5 - x / 2 plus a standard normal error."""
    x, found = random.integers(0, 2, count), LAST_DAY.toordinal() - random.integers(0, 3650, count)
    died = found + np.exp(7.5 - x / 2 + random.standard_normal(count)).astype(int)
    seen = np.maximum(found, LAST_DAY.toordinal() - random.integers(0, lag + 1, count))
    is_dead = died <= (LAST_DAY.toordinal() if by_linkage else seen)

    def day(number):
        return str(datetime.date.fromordinal(number))

    return [
        {"case_id": f"c{i}", "x": x, "event": dead, "found": day(a), "died": None, "seen": None}
        | ({"died": day(b)} if dead else {"seen": day(c)})
        for i, (x, dead, a, b, c) in enumerate(
            zip(*(one.tolist() for one in (x, is_dead, found, died, seen)), strict=True)
        )
    ]


def error_in_se(cases, time):
    """From the truth, at the levels from 0.1."""
    spec = ModelSpec(**MODEL | {"time": time})
    reports, setup = Mapper(spec).read_columns(RecordFields(cases), None), setup_of(spec)
    rows = reports.rows.take(reports.has_row)
    fit = new_estimator("joint", setup).refit(rows).estimate()
    truth = np.column_stack([7.5 + ndtri(fit.taus), np.full(len(fit.taus), -0.5)])
    return ((fit.beta - truth) / fit.se)[fit.taus >= 0.1]
