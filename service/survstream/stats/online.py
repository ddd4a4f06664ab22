"""The online model as a library object."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError, NotAvailable
from survstream.stats.answers.fit import Fit
from survstream.stats.estimator import Estimator, Setup, merge_checked
from survstream.stats.joint import WarmUp
from survstream.stats.limits import check_size
from survstream.stats.mm import MM, Summary
from survstream.stats.offline import check_resampling
from survstream.stats.rows import Change, Rows, check_grid, read_rows

METHODS = ("joint", "mm")


def new_estimator(method: str, setup: Setup) -> Estimator:
    levels, p = len(setup.taus), len(setup.terms)
    check_size(levels, p)
    return MM(setup, Summary.zeros(levels, p)) if method == "mm" else WarmUp(setup, Rows.empty(p))


class OnlineCQR:
    """Censored quantile regression, renewed batch by batch from summary statistics.

    `taus` is the increasing grid of levels, without 0. `warmup` is how many records "joint"
    keeps and refits exactly before it turns to sums. `resamples` and `seed` drive the standard
    errors of "mm". A call that raises leaves the model as it was.

    >>> from survstream.stats.simulation import DESIGNS
    >>> random = np.random.default_rng(1)
    >>> model = OnlineCQR(np.arange(1, 51) / 100)
    >>> for _ in range(40):
    ...     _ = model.update(*DESIGNS["normal"].sample(1000, random))
    >>> model.estimate().beta[29, 1:].round(1).tolist()
    [0.5, -0.5]
    """

    def __init__(
        self,
        taus: ArrayLike,
        method: str = "joint",
        seed: int = 0,
        *,
        warmup: int = 5_000,
        resamples: int = 250,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"method must be 'joint' or 'mm', not {method!r}")
        if not isinstance(warmup, int | np.integer) or warmup < 0:
            raise InputError(f"warmup must be a whole number of records, not {warmup!r}")
        check_resampling(resamples, seed)
        self.taus, self.method = check_grid(taus), method
        check_size(len(self.taus), 1)
        self._options = seed, warmup, resamples
        self._terms: tuple[str, ...] | None = None
        self._state: Estimator | None = None
        self._awaiting_replacement = 0

    def update(self, X: Any, time: ArrayLike, event: ArrayLike) -> Self:
        """Add a batch. `X` has no intercept column, and `time` is positive and not logged."""
        rows, terms = read_rows(X, time, event, self._terms)
        # Records that follow a retraction are taken for its amendments, which drift ignores.
        n_new = 0 if self._awaiting_replacement else len(rows)
        self._apply(Change(rows, Rows.empty(len(terms)), n_new), terms)
        self._awaiting_replacement = max(self._awaiting_replacement - len(rows), 0)
        return self

    def retract(self, X: Any, time: ArrayLike, event: ArrayLike) -> Self:
        """Take back records that were given earlier, exactly as they were given."""
        rows, terms = read_rows(X, time, event, self._terms)
        self._apply(Change(Rows.empty(len(terms)), rows, n_new=0), terms)
        self._awaiting_replacement += len(rows)
        return self

    def amend(self, previous: tuple[Any, Any, Any], current: tuple[Any, Any, Any]) -> Self:
        """Replace records in one step. Each argument is `(X, time, event)`."""
        removed, terms = read_rows(*previous, self._terms)
        added, _ = read_rows(*current, terms)
        self._apply(Change(added, removed, n_new=0), terms)
        return self

    def estimate(self) -> Fit:
        if self._state is None:
            raise NotAvailable("there is no estimate yet: call update with some records first")
        return self._state.estimate()

    def _apply(self, change: Change, terms: tuple[str, ...]) -> None:
        state = self._state or new_estimator(self.method, Setup(self.taus, terms, *self._options))
        if len(change):
            state = merge_checked(state, state.prepare(change))
        self._state, self._terms = state, terms
