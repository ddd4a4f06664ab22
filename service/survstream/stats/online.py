"""The online model as a library object."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError, NotAvailable
from survstream.stats.answers.fit import Fit
from survstream.stats.answers.formula import Formula, parse
from survstream.stats.archive import read_archive, write_archive
from survstream.stats.bag import RowBag
from survstream.stats.cautions import warn_of_strays, with_warnings
from survstream.stats.estimator import Estimator, Setup, merge_checked
from survstream.stats.first_batch import InputForm
from survstream.stats.identification import check_bar
from survstream.stats.joint import WarmUp
from survstream.stats.limits import check_size
from survstream.stats.mm import MM, Summary
from survstream.stats.offline import check_resampling
from survstream.stats.rows import Change, check_grid, check_landmark

METHODS = ("joint", "mm")
_OPTIONS = (
    "method",
    "keep_records",
    "literal_grid",
    "min_events_above",
    "formula",
    "landmark",
    "checks",
)


def new_estimator(method: str, setup: Setup) -> Estimator:
    """`setup.taus` are the levels to report."""
    check_size(len(setup.taus), p := len(setup.terms))
    setup = setup.refined()
    levels = len(setup.taus)
    return MM(setup, Summary.zeros(levels, p)) if method == "mm" else WarmUp(setup, setup.no_rows())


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
        formula: str | None = None,
        landmark: float = 0,
        checks: bool = True,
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
        self.formula, self.landmark, self.checks = formula, check_landmark(landmark), checks
        if formula is not None:
            parse(formula)
        self._reading = InputForm(formula, self.landmark)
        self._kept: RowBag | None = None
        self._state: Estimator | None = None
        self._awaiting_replacement = 0

    def __repr__(self) -> str:
        counts = f"{self._state.n_records:,} records" if self._state else "no records"
        levels = self.taus.tolist() if len(self.taus) <= 5 else f"<{len(self.taus)} levels>"
        terms = f"formula={self.formula!r}" if self.formula else f"terms={self._reading.terms}"
        return f"OnlineCQR({levels}, {self.method!r}, {terms}; {counts})"

    def update(
        self,
        X: Any,
        time: ArrayLike,
        event: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Add a batch. `X` has no intercept column, and `time` is positive and not logged.

        `weights` are sampling weights. A record is at risk only after its `entry`.
        """
        rows, reading = self._reading.read(X, time, event, weights, entry)
        # Records that follow a retraction are taken for its amendments, which drift ignores.
        n_new = 0 if self._awaiting_replacement else len(rows)
        self._apply(Change(rows, rows.take(slice(0)), n_new), reading)
        self._awaiting_replacement = max(self._awaiting_replacement - len(rows), 0)
        return self

    def retract(
        self,
        X: Any,
        time: ArrayLike,
        event: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Take back records that were given earlier, exactly as they were given."""
        rows, reading = self._reading.read(X, time, event, weights, entry)
        self._apply(Change(rows.take(slice(0)), rows, n_new=0), reading)
        self._awaiting_replacement += len(rows)
        return self

    def amend(
        self,
        previous: tuple[Any, Any, Any],
        current: tuple[Any, Any, Any],
        *,
        weights: Any = None,
        entry: Any = None,
    ) -> Self:
        """Replace records in one step. Each is `(X, time, event)`.

        `weights` and `entry` serve both versions, unless they are a tuple of the two.
        """
        weights, entry = (v if isinstance(v, tuple) else (v, v) for v in (weights, entry))
        removed, reading = self._reading.read(*previous, weights[0], entry[0])
        added, reading = reading.read(*current, weights[1], entry[1])
        self._apply(Change(added, removed, n_new=0), reading)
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
        form = self._reading
        units: dict[str, Any] = {
            "time_unit": form.time_unit,
            "covariate_units": form.covariate_units,
        }
        return with_warnings(replace(fit, formula=form.learned, **units))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which holds numbers and JSON and nothing pickled."""
        state, reading, (seed, warmup, resamples) = self._state, self._reading, self._options
        options = {"seed": seed, "warmup": warmup, "resamples": resamples}
        options |= {name: getattr(self, name) for name in _OPTIONS}
        header = {
            "options": options | {"taus": self.taus},
            "terms": reading.terms,
            "time_unit": reading.time_unit,
            "covariate_units": reading.covariate_units,
            "learned": reading.learned and reading.learned.learned,
            "layout": state and [state.setup.weighted, state.setup.delayed],
            "awaiting_replacement": self._awaiting_replacement,
        }
        kept = {"kept": self._kept.rows().table} if self._kept else {}
        write_archive(Path(path), header, (state.arrays() if state else {}) | kept)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The model that `save` wrote, ready for more records."""
        with read_archive(Path(path)) as (header, arrays):
            model = cls(**header["options"])
            if header["layout"]:
                learned = header["learned"] and Formula(model.formula or "", header["learned"])
                reading = replace(
                    model._reading,
                    terms=tuple(header["terms"]),
                    time_unit=header["time_unit"],
                    covariate_units=header.get("covariate_units"),
                    learned=learned,
                )
                model._state = model._new_state(reading, *header["layout"]).restore(arrays)
                model._reading = reading
                if model.keep_records:
                    model._kept = RowBag(like := model._state.setup.no_rows())
                    model._kept.add(replace(like, table=arrays["kept"]))
            model._awaiting_replacement = header["awaiting_replacement"]
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that an earlier release pickled gets today's defaults for what it lacks."""
        vars(self).update(vars(OnlineCQR(state["taus"])) | state)
        if "_terms" in state:
            self._reading = InputForm(terms=vars(self).pop("_terms"))
        if self._state:
            vars(self._state.setup)["landmark"] = self.landmark

    def _new_state(self, reading: InputForm, weighted: bool, delayed: bool) -> Estimator:
        options = *self._options, None, self.literal_grid, self.min_events_above
        setup = Setup(
            self.taus,
            reading.terms or (),
            *options,
            weighted,
            delayed,
            reading.covariates(),
            self.checks,
            self.landmark,
        )
        return new_estimator(self.method, setup)

    def _apply(self, change: Change, reading: InputForm) -> None:
        state = self._state or self._new_state(reading, change.added.weighted, change.added.delayed)
        for rows in (change.added, change.removed):
            rows.require_like(state.setup.no_rows())
        kept = self._kept or (RowBag(change.added) if self.keep_records else None)
        if kept:
            kept.require(change.removed)
        if len(change):
            warn_of_strays(change.added, state.strays(change.added), state.setup.terms)
            state = merge_checked(state, state.prepare(change))
        if kept:
            kept.remove(change.removed)
            kept.add(change.added)
        self._state, self._reading, self._kept = state, reading, kept
