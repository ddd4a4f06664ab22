"""Load every kernel ahead of the first batch."""

from typing import Any

import numpy as np

from survstream.stats.answers.comparison import predicted_survival
from survstream.stats.life_table import LifeTable
from survstream.stats.online import OnlineCQR
from survstream.stats.rows import read_rows
from survstream.stats.simulation import DESIGNS
from survstream.stats.tables.table import SurvivalTable

_TAUS, _CASES = np.arange(1, 6) / 20, 300


def precompile(method: str, with_life_table: bool = False) -> None:
    random = np.random.default_rng(0)
    model = OnlineCQR(_TAUS, method, warmup=_CASES, resamples=10)
    for _ in range(2):
        X, time, event = DESIGNS["normal"].sample(_CASES, random)
        fit = model.update(X, time, event).estimate()
    SurvivalTable([1]).update(time, event)
    if method == "joint":
        fit.summary()
        fit.predict(X[:1])
        predicted_survival(fit, read_rows(X, time, event)[0], np.ones(1))
    if with_life_table:
        year, sex, age = np.indices((2, 2, 100)).reshape(3, -1)
        rates = {"sex": np.array(["female", "male"])[sex], "year": 2000 + 30 * year, "age": age}
        table = LifeTable(rates | {"rate": np.full(len(age), 1e-4)}, check=False)
        person = {"age": 60, "sex": "male", "date": 2000}
        people: dict[str, Any] = {name: [value] * _CASES for name, value in person.items()}
        SurvivalTable([1], "years", table).update(time, event, **people)
        if method == "joint":
            net = OnlineCQR(_TAUS, life_table=table, unit="years", horizon=5, warmup=_CASES)
            entry = np.where(np.arange(_CASES) % 2, time / 2, 0)
            net.update(X, time, event, entry=entry, **people).estimate().summary()
