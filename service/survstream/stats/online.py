"""The online model as a library object."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError, NotAvailable
from survstream.stats.answers.fit import Fit
from survstream.stats.bag import RowBag
from survstream.stats.cautions import warn_of_strays, with_warnings
from survstream.stats.estimator import Estimator, Setup, merge_checked
from survstream.stats.identification import check_bar
from survstream.stats.inputs import same_time_unit
from survstream.stats.joint import WarmUp
from survstream.stats.limits import check_size
from survstream.stats.mm import MM, Summary
from survstream.stats.offline import check_resampling
from survstream.stats.rows import Change, Rows, check_grid, read_rows

METHODS = ("joint", "mm")


def new_estimator(method: str, setup: Setup) -> Estimator:
    """`setup.taus` are the levels to report."""
    check_size(len(setup.taus), p := len(setup.terms))
    setup = setup.refined()
    levels = len(setup.taus)
    return MM(setup, Summary.zeros(levels, p)) if method == "mm" else WarmUp(setup, Rows.empty(p))


class OnlineCQR:
    """Censored quantile regression, renewed batch by batch from summary statistics.

    `taus` are the levels to report, increasing. `warmup` is how many records "joint" keeps and
    refits exactly before it turns to sums; with `keep_records` it keeps them all. `resamples` and
    `seed` drive the standard errors of "mm". A call that raises leaves the model as it was.

    >>> from survstream.stats.simulation import DESIGNS
    >>> random = np.random.default_rng(1)
    >>> model = OnlineCQR([0.3])
    >>> for _ in range(40):
    ...     _ = model.update(*DESIGNS["normal"].sample(1000, random))
    >>> model.estimate().beta[0, 1:].round(1).tolist()
    [0.5, -0.5]
    """

    # A model that was pickled before these existed takes them from here.
    keep_records = literal_grid = False
    min_events_above: float | None = None
    _kept: RowBag | None = None
    _time_unit: str | None = None

    def __init__(
        self,
        taus: ArrayLike,
        method: str = "joint",
        seed: int = 0,
        *,
        warmup: int = 5_000,
        resamples: int = 250,
        keep_records: bool = False,
        literal_grid: bool = False,
        min_events_above: float | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"method must be 'joint' or 'mm', not {method!r}")
        if not isinstance(warmup, int | np.integer) or warmup < 0:
            raise InputError(f"warmup must be a whole number of records, not {warmup!r}")
        if keep_records and method == "mm":
            raise InputError("method 'mm' has no exact refit, so keep_records needs 'joint'")
        check_resampling(resamples, seed)
        self.keep_records, self.literal_grid = keep_records, literal_grid
        self.min_events_above = check_bar(min_events_above)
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
        self._apply(Change(rows, Rows.empty(len(terms)), n_new), terms, time)
        self._awaiting_replacement = max(self._awaiting_replacement - len(rows), 0)
        return self

    def retract(self, X: Any, time: ArrayLike, event: ArrayLike) -> Self:
        """Take back records that were given earlier, exactly as they were given."""
        rows, terms = read_rows(X, time, event, self._terms)
        self._apply(Change(Rows.empty(len(terms)), rows, n_new=0), terms, time)
        self._awaiting_replacement += len(rows)
        return self

    def amend(self, previous: tuple[Any, Any, Any], current: tuple[Any, Any, Any]) -> Self:
        """Replace records in one step. Each argument is `(X, time, event)`."""
        removed, terms = read_rows(*previous, self._terms)
        added, _ = read_rows(*current, terms)
        self._apply(Change(added, removed, n_new=0), terms, previous[1], current[1])
        return self

    def estimate(self, *, refit: bool = True) -> Fit:
        """With `keep_records` it is the exact fit of all the records, which takes a pass over them.

        For a look after every batch, `refit=False` takes it only when the estimate has moved.
        """
        if self._state is None:
            raise NotAvailable("there is no estimate yet: call update with some records first")
        fit = self._state.estimate()
        if (
            self._kept
            and not fit.exact
            and (refit or fit.exactness.is_worth_a_refit(fit.n_records))
        ):
            self._state = self._state.refit(self._kept.rows())
            fit = self._state.estimate()
        return with_warnings(fit)

    def _apply(self, change: Change, terms: tuple[str, ...], *times: ArrayLike) -> None:
        unit = same_time_unit(self._time_unit, times)
        options = *self._options, None, self.literal_grid, self.min_events_above
        state = self._state or new_estimator(self.method, Setup(self.taus, terms, *options))
        kept = self._kept or (RowBag(change.added) if self.keep_records else None)
        if kept:
            kept.require(change.removed)
        if len(change):
            warn_of_strays(change.added, state.strays(change.added), terms)
            state = merge_checked(state, state.prepare(change))
        if kept:
            kept.remove(change.removed)
            kept.add(change.added)
        self._state, self._terms, self._kept, self._time_unit = state, terms, kept, unit
