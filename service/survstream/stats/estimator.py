"""The interface that both online methods implement."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from survstream.errors import NumericalFailure
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.rows import Change, Rows


@dataclass(frozen=True)
class Setup:
    """What is fixed for the life of a model."""

    taus: Array
    terms: tuple[str, ...]
    seed: int
    warmup: int
    resamples: int


class Estimator(Protocol):
    """An immutable state. An update is `merge(prepare(change))`, and returns a new state."""

    @property
    def n_records(self) -> int: ...

    @property
    def n_events(self) -> int: ...

    @property
    def held(self) -> Rows | None:
        """The records themselves, while they are kept."""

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
    for name, values in merged.arrays().items():
        if not np.isfinite(values).all():
            raise NumericalFailure(
                f"the batch made the sum {name!r} not finite and was not applied"
            )
    return merged
