"""All that is kept of one stratum's cases: an estimator, and exact sums beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from survstream.model.calibration import Calibration
from survstream.model.gate import Gate
from survstream.stats.compiled import Array
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.rows import Change, Rows


class ExactSums(Protocol):
    """Immutable sums to which each row adds terms of its own, so that order does not matter."""

    def add(self, rows: Rows) -> "ExactSums": ...

    def subtract(self, rows: Rows) -> "ExactSums": ...

    def arrays(self) -> dict[str, Array]:
        """All that must be stored: at least one array."""

    def restore(self, arrays: dict[str, Array]) -> "ExactSums": ...

    def answer(self, gate: Gate, stratum: Sequence[str]) -> dict[str, Any]:
        """Its fields of the estimate message, without what the gate withholds."""


@dataclass(frozen=True)
class Statistics:
    estimator: Estimator
    sums: Mapping[str, ExactSums]  # a state that began without some lacks them until a refit
    calibration: Calibration | None = None  # from the last refit

    def prepare(self, change: Change) -> Any:
        """The costly part of `apply`."""
        return self.estimator.prepare(change.select(self.estimator.setup.no_rows().layout))

    def apply(self, change: Change, prepared: Any) -> "Statistics":
        sums = {name: one.add(change.added) for name, one in self.sums.items()}
        if len(change.removed):
            sums = {name: one.subtract(change.removed) for name, one in sums.items()}
        return replace(self, estimator=merge_checked(self.estimator, prepared), sums=sums)

    def refit(self, rows: Rows) -> "Statistics":
        """The exact fit of these rows. Call it on empty statistics."""
        estimator = self.estimator.refit(rows.select(self.estimator.setup.no_rows().layout))
        sums = self.sums
        for block in rows.blocks():
            sums = {name: one.add(rows.take(block)) for name, one in sums.items()}
        return Statistics(estimator, sums)

    def arrays(self) -> dict[str, Array]:
        calibration = self.calibration.arrays() if self.calibration else {}
        return self.estimator.arrays() | self._of_sums() | calibration

    def lacks_sums_of(self, empty: "Statistics") -> bool:
        """Whether it began without some, or under a configuration that summed otherwise."""
        return self._of_sums().keys() != empty._of_sums().keys()

    def _of_sums(self) -> dict[str, Array]:
        return {f"{n}/{k}": v for n, one in self.sums.items() for k, v in one.arrays().items()}

    def restore(self, arrays: dict[str, Array]) -> "Statistics":
        sums = {}
        for name, one in self.sums.items():
            prefix = f"{name}/"
            if own := {
                k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)
            }:
                sums[name] = one.restore(own)
        estimator = self.estimator.restore(arrays)
        sums = sums if estimator.n_records else dict(self.sums)
        return Statistics(estimator, sums, Calibration.from_arrays(arrays))
