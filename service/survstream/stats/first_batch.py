"""How a library model reads its batches: what the first one fixes, and the later ones must keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survstream.stats._durations import duration_units, require_units
from survstream.stats.answers.formula import Formula
from survstream.stats.estimator import Covariate
from survstream.stats.inputs import require_aligned, same_time_unit
from survstream.stats.rows import Rows, read_rows


@dataclass(frozen=True)
class InputForm:
    formula: str | None = None
    landmark: float = 0.0
    learned: Formula | None = None
    terms: tuple[str, ...] | None = None
    time_unit: str | None = None
    covariate_units: dict[str, str] | None = None  # of those that are durations

    def read(
        self, X: Any, time: Any, event: Any, weights: Any, entry: Any
    ) -> tuple[Rows, "InputForm"]:
        """The batch's rows, and the reading to go on with if the model takes them."""
        learned = self.learned
        units = duration_units(X) if self.covariate_units is None else self.covariate_units
        require_units(X, units)
        if self.formula is not None:
            require_aligned(
                {"X": X, "time": time, "event": event, "weights": weights, "entry": entry}
            )
            learned = learned or Formula.learn(self.formula, X)
            X = learned.columns(X) or np.empty((np.size(time), 0))
        rows, terms = read_rows(X, time, event, self.terms, weights=weights, entry=entry)
        unit = same_time_unit(self.time_unit, [time])
        return rows.after(self.landmark), InputForm(
            self.formula, self.landmark, learned, terms, unit, units
        )

    def covariates(self) -> tuple[Covariate, ...] | None:
        """What the model checks may probe. Without a formula, each column is a number."""
        if self.learned is None:
            return None
        main = self.learned.main_columns()
        return tuple(Covariate(name, tuple(own), len(own) == 1) for name, own in main.items())
