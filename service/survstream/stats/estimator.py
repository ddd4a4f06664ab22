"""The interface that both online methods implement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from survstream.errors import NumericalFailure
from survstream.stats._demography import COLUMNS
from survstream.stats._net import Net
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.exactness import PROVISIONAL
from survstream.stats.identification import Reason
from survstream.stats.levels import COARSE_GRID, STEP, is_coarse, solving_grid, with_fine_start
from survstream.stats.rows import Change, Rows
from survstream.stats.spread import Spread
from survstream.stats.ties import TIED_TIMES


class Covariate(NamedTuple):
    """What a user calls one covariate, such as a category or a spline, and its terms."""

    name: str
    columns: tuple[int, ...]  # indexes into the terms, of which 0 is the intercept
    may_bend: bool  # whether it is a plain number


@dataclass(frozen=True)
class Setup:
    """What is fixed for the life of a model. `taus` is the grid that is solved on."""

    taus: Array
    terms: tuple[str, ...]
    seed: int
    warmup: int
    resamples: int
    levels: Array | None = None  # those to report, if not the whole grid
    literal_grid: bool = False
    min_events_above: float | None = None
    weighted: bool = False  # see Rows
    delayed: bool = False
    covariates: tuple[Covariate, ...] | None = None  # None makes each term a number of its own
    checks: bool = True
    landmark: float = 0.0  # what the rows' times are counted from
    net: Net | None = None

    def refined(self) -> "Setup":
        """The setup that reports these levels from a grid that is fine enough."""
        taus = solving_grid(self.taus) if is_coarse(self.taus) else self.taus
        taus = with_fine_start(taus) if self.delayed else taus
        if self.literal_grid or len(taus) == len(self.taus):
            return self
        return replace(self, taus=taus, levels=self.taus)

    def blank_fine_start(self, reasons: Array) -> None:
        """Levels that only divide the first step rest on too few events to answer anything."""
        if self.delayed and self.levels is not None:
            reasons[self.taus < min(self.levels[0], STEP / 2)] = Reason.TOO_FEW_RECORDS

    def no_rows(self) -> Rows:
        """An empty table with this model's columns."""
        return self._no_rows

    @cached_property
    def _no_rows(self) -> Rows:
        rows = Rows.empty(len(self.terms), self.weighted, self.delayed)
        optional = rows.layout.optional + COLUMNS * bool(self.net)
        return Rows.blank(replace(rows.layout, optional=optional))

    def arrays(self) -> dict[str, Array]:
        return {} if self.levels is None else {"grid": self.taus}

    def as_stored(self, arrays: dict[str, Array]) -> "Setup":
        """Sums that were stored without a grid were solved on the reported levels alone."""
        if self.levels is None or "grid" in arrays:
            return self.refined() if "grid" in arrays else self
        return replace(self, taus=self.levels, levels=None)

    def report(self, fit: Fit, spread: Spread | None = None, **details: Any) -> Fit:
        """A fit on the grid as the user asked for it, with what the user should know."""
        warnings = [COARSE_GRID] if self.refined() is not self else []
        warnings += [TIED_TIMES] if spread and spread.tied else []
        exactness = details.get("exactness", fit.exactness)
        warnings += [PROVISIONAL] if exactness.refit_due and exactness.staleness else []
        details |= {"landmark": self.landmark, "horizon": self.net and self.net.horizon}
        fit = replace(fit, spread=spread, warnings=tuple(warnings), **details)
        return fit if self.levels is None else fit.at(self.levels)


class Estimator(Protocol):
    """An immutable state. An update is `merge(prepare(change))`, and returns a new state."""

    @property
    def setup(self) -> Setup: ...

    @property
    def n_records(self) -> int: ...

    @property
    def n_events(self) -> int: ...

    @property
    def held(self) -> Rows | None:
        """The records themselves, while they are kept."""

    def strays(self, rows: Rows) -> Array:
        """For each covariate value of new rows, whether it alone would move the estimate."""

    def refit(self, rows: Rows) -> "Estimator":
        """The single exact fit of these rows, which takes this state's place."""

    def prepare(self, change: Change) -> Any:
        """The costly part. Its result may be merged into this state or into a later one."""

    def merge(self, increment: Any) -> "Estimator": ...

    def estimate(self) -> Fit: ...

    def arrays(self) -> dict[str, Array]:
        """All that must be stored."""

    def restore(self, arrays: dict[str, Array]) -> "Estimator":
        """The state with this setup and those arrays."""


def merge_checked(state: Estimator, increment: Any) -> Estimator:
    merged = state.merge(increment)
    arrays = merged.arrays()
    if arrays and not np.isfinite(np.concatenate(list(arrays.values()), axis=None)).all():
        name = next(name for name, values in arrays.items() if not np.isfinite(values).all())
        raise NumericalFailure(f"the batch made the sum {name!r} not finite and was not applied")
    return merged
