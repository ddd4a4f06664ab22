"""How a library model reads its batches: what the first one fixes, and the later ones must keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.stats._demography import COLUMNS
from survstream.stats._durations import duration_units, require_units
from survstream.stats._net import Net
from survstream.stats.answers.formula import Formula
from survstream.stats.compiled import Array
from survstream.stats.estimator import Covariate
from survstream.stats.inputs import _NO_UNIT, require_aligned, same_time_unit
from survstream.stats.rows import Rows, read_rows


@dataclass(frozen=True)
class InputForm:
    formula: str | None = None
    landmark: float = 0.0
    learned: Formula | None = None
    terms: tuple[str, ...] | None = None
    time_unit: str | None = None
    covariate_units: dict[str, str] | None = None  # of those that are durations
    net: Net | None = None

    def read(
        self, X: Any, time: Any, event: Any, weights: Any, entry: Any, **people: Any
    ) -> tuple[Rows, "InputForm"]:
        """The batch's rows, and the reading to go on with if the model takes them.

        `people` are the arguments of `LifeTable.demography`.
        """
        learned, others = self.learned, self._demography(X, time, people)
        units = duration_units(X) if self.covariate_units is None else self.covariate_units
        require_units(X, units)
        if self.formula is not None:
            require_aligned(
                {"X": X, "time": time, "event": event, "weights": weights, "entry": entry}
            )
            learned = learned or Formula.learn(self.formula, X)
            X = learned.columns(X) or np.empty((np.size(time), 0))
        rows, terms = read_rows(
            X, time, event, self.terms, weights=weights, entry=entry, others=others
        )
        unit = same_time_unit(self.time_unit, [time])
        if self.net and unit not in (None, _NO_UNIT, self.net.unit):
            raise InputError(f"time is given in {unit}, but the model's unit is {self.net.unit}")
        form = InputForm(self.formula, self.landmark, learned, terms, unit, units, self.net)
        return rows.after(self.landmark), form

    def covariates(self) -> tuple[Covariate, ...] | None:
        """What the model checks may probe. Without a formula, each column is a number."""
        if self.learned is None:
            return None
        main = self.learned.main_columns()
        return tuple(Covariate(name, tuple(own), len(own) == 1) for name, own in main.items())

    def _demography(self, X: Any, time: Any, people: dict[str, Any]) -> dict[str, Array]:
        columns = {name: people.get(name) for name in ("age", "sex", "date", "by")}
        if self.net is None:
            if given := [name for name, column in columns.items() if column is not None]:
                raise InputError(f"{given[0]} is for net survival, which needs a life_table")
            return {}
        require_aligned({"X": X, "time": time} | columns)
        if columns["by"] is None and self.net.life_table.by:
            columns["by"] = X
        found = self.net.life_table.demography(**columns, exact_age=people.get("exact_age", False))
        return dict(zip(COLUMNS, found, strict=True))
