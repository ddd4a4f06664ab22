"""The online model as a library object."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError, NotAvailable
from survstream.stats._net import Net
from survstream.stats.answers.fit import Fit
from survstream.stats.answers.formula import Formula, parse
from survstream.stats.archive import read_archive, write_archive
from survstream.stats.bag import RowBag
from survstream.stats.cautions import warn_of_strays, with_warnings
from survstream.stats.estimator import Estimator, Setup, merge_checked
from survstream.stats.first_batch import InputForm
from survstream.stats.identification import check_bar
from survstream.stats.joint import WarmUp
from survstream.stats.life_table import LifeTable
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
    "unit",
    "horizon",
)
_RATES = "life_table/"  # before the name of each of its columns, in a saved model


def new_estimator(method: str, setup: Setup) -> Estimator:
    """`setup.taus` are the levels to report."""
    check_size(len(setup.taus), p := len(setup.terms))
    setup = setup.refined()
    levels = len(setup.taus)
    return MM(setup, Summary.zeros(levels, p)) if method == "mm" else WarmUp(setup, setup.no_rows())


class OnlineCQR:
    """Censored quantile regression, renewed batch by batch from summary statistics.

    A call that raises leaves the model as it was.

    Parameters
    ----------
    taus : array_like
        The quantile levels to report, increasing and between 0 and 1. The median is 0.5.
    method : {"joint", "mm"}, default "joint"
        "mm" is the published method. It has no bands, tests, checks or retraction.
    seed : int, default 0
        For the resampling of "mm".
    warmup : int, default 5000
        How many records "joint" keeps and refits exactly before it turns to sums.
    resamples : int, default 250
        For the standard errors of "mm": 0 for none, or at least 10.
    keep_records : bool, default False
        Keep every record, so that `estimate` is exact whatever order they came in.
    literal_grid : bool, default False
        Solve on `taus` alone, as R's `crq` does. Otherwise a finer grid is solved, since
        levels that lie far apart bias the estimate.
    min_events_above : float, optional
        How many events must be observed after a quantile for it to be reported. By default
        it is 20 or more. Lower it for a small cohort.
    formula : str, optional
        Makes the terms from the columns of `X`, such as ``"bs(age, df=4) + sex"``.
    landmark : float, default 0
        Model the further survival of those alive at this time. Answers count time from it.
    checks : bool, default True
        Test for a bend in each number and for interactions; see `Fit.checks`.
    life_table : LifeTable, optional
        With it, the quantiles are those of net survival.
    unit : {"days", "weeks", "months", "years"}, optional
        The unit of all times. A life table needs it.
    horizon : float, optional
        The time at which net survival's follow-up is cut. By default it is ten years.

    Examples
    --------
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
        life_table: LifeTable | None = None,
        unit: str | None = None,
        horizon: float | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"method must be 'joint' or 'mm', not {method!r}")
        if not isinstance(warmup, int | np.integer) or warmup < 0:
            raise InputError(f"warmup must be a whole number of records, not {warmup!r}")
        if keep_records and method == "mm":
            raise InputError("method 'mm' has no exact refit, so keep_records needs 'joint'")
        if life_table is not None and method == "mm":
            raise InputError("method 'mm' does not cover net survival: a life_table needs 'joint'")
        check_resampling(resamples, seed)
        self.keep_records, self.literal_grid = keep_records, literal_grid
        self.min_events_above = check_bar(min_events_above)
        self.taus, self.method = check_grid(taus), method
        check_size(len(self.taus), 1)
        self._options = seed, warmup, resamples
        self.formula, self.landmark, self.checks = formula, check_landmark(landmark), checks
        if formula is not None:
            parse(formula)
        net = Net.of(life_table, unit, horizon, self.landmark)
        self.life_table, self.unit, self.horizon = life_table, unit, net and net.horizon
        self._reading = InputForm(formula, self.landmark, net=net)
        self._follow_up = np.zeros(4)  # see Net.follow_up
        self._kept: RowBag | None = None
        self._state: Estimator | None = None
        self._awaiting_replacement = 0

    def __repr__(self) -> str:
        counts = f"{self._state.n_records:,} records" if self._state else "no records"
        levels = self.taus.tolist() if len(self.taus) <= 5 else f"<{len(self.taus)} levels>"
        terms = f"formula={self.formula!r}" if self.formula else f"terms={self._reading.terms}"
        net = ", net survival" if self.life_table else ""
        return f"OnlineCQR({levels}, {self.method!r}, {terms}{net}; {counts})"

    def update(
        self,
        X: Any,
        time: ArrayLike,
        event: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        age: Any = None,
        sex: Any = None,
        date: Any = None,
        by: Any = None,
        exact_age: bool = False,
    ) -> Self:
        """Add a batch of records.

        Parameters
        ----------
        X : data frame, mapping or array_like
            The covariates, with a row for each record and no intercept. Columns name the terms.
        time : array_like
            From time zero to the event or the censoring. It is positive, and not logged.
        event : array_like
            1 for an event, and 0 for censoring. Net survival needs the deaths of every cause.
        weights : array_like, optional
            Sampling weights.
        entry : array_like, optional
            The time after which each record is at risk, if it came under observation late.
        age, sex, date : array_like, optional
            At time zero, for the life table: the age in years, the sex, and a date or a year.
        by : data frame or mapping, optional
            The life table's further columns. By default they are sought in `X`.
        exact_age : bool, default False
            Whether a whole age is exact. Otherwise half a year is added to it.

        Returns
        -------
        OnlineCQR
            This model.
        """
        people = {"age": age, "sex": sex, "date": date, "by": by, "exact_age": exact_age}
        rows, reading = self._reading.read(X, time, event, weights, entry, **people)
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
        age: Any = None,
        sex: Any = None,
        date: Any = None,
        by: Any = None,
        exact_age: bool = False,
    ) -> Self:
        """Take back records that were given earlier. Only "joint" can.

        The same number of records, when they next arrive, are taken for their amendments, and
        the drift test ignores them.

        Parameters
        ----------
        X, time, event, weights, entry, age, sex, date, by, exact_age
            Exactly as `update` was given them.

        Returns
        -------
        OnlineCQR
            This model.
        """
        people = {"age": age, "sex": sex, "date": date, "by": by, "exact_age": exact_age}
        rows, reading = self._reading.read(X, time, event, weights, entry, **people)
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
        age: Any = None,
        sex: Any = None,
        date: Any = None,
        by: Any = None,
        exact_age: bool = False,
    ) -> Self:
        """Replace records in one step, as when follow-up finds a death. Only "joint" can.

        Parameters
        ----------
        previous, current : tuple
            Each is ``(X, time, event)``: the records as they were given, and as they stand.
        weights, entry, age, sex, date, by : optional
            As in `update`. Each serves both versions, unless it is a tuple of the two.
        exact_age : bool, default False
            As in `update`.

        Returns
        -------
        OnlineCQR
            This model.
        """
        given = {"weights": weights, "entry": entry, "age": age, "sex": sex, "date": date, "by": by}
        old, new = (
            {n: v[k] if isinstance(v, tuple) else v for n, v in given.items()} for k in (0, 1)
        )
        removed, reading = self._reading.read(*previous, **old, exact_age=exact_age)
        added, reading = reading.read(*current, **new, exact_age=exact_age)
        self._apply(Change(added, removed, n_new=0), reading)
        return self

    def estimate(self, *, refit: bool = True) -> Fit:
        """Give the fit of the records so far.

        Parameters
        ----------
        refit : bool, default True
            With `keep_records`, make the exact fit, which takes a pass over all the records. For
            a look after every batch, False takes that pass only when the estimate has moved.

        Returns
        -------
        Fit
            It stays as it is when the model takes more records.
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
            "time_unit": self.unit or form.time_unit,
            "covariate_units": form.covariate_units,
        }
        if self.life_table:
            notes = self.life_table.notes(self._follow_up[:3], self._follow_up[3])
            fit = replace(fit, warnings=(*fit.warnings, *notes))
        return with_warnings(replace(fit, formula=form.learned, **units))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which holds numbers and JSON and nothing pickled.

        The file holds the records themselves during the warm-up, and with `keep_records`.

        Parameters
        ----------
        path : str or path
            The file to write or replace. Only its owner can read it.
        """
        state, reading, (seed, warmup, resamples) = self._state, self._reading, self._options
        options = {"seed": seed, "warmup": warmup, "resamples": resamples}
        options |= {name: getattr(self, name) for name in _OPTIONS}
        header: dict[str, Any] = {
            "options": options | {"taus": self.taus},
            "terms": reading.terms,
            "time_unit": reading.time_unit,
            "covariate_units": reading.covariate_units,
            "learned": reading.learned and reading.learned.learned,
            "layout": state and [state.setup.weighted, state.setup.delayed],
            "awaiting_replacement": self._awaiting_replacement,
        }
        kept = {"kept": self._kept.rows().table} if self._kept else {}
        if self.life_table:
            kept |= {_RATES + name: part for name, part in self.life_table.columns().items()}
            header |= {"years": self._follow_up, "sex_codes": self.life_table.takes_sex_codes}
        write_archive(Path(path), header, (state.arrays() if state else {}) | kept)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        OnlineCQR
            The model, ready for more records.
        """
        with read_archive(Path(path)) as (header, arrays):
            rates = {n.removeprefix(_RATES): a for n, a in arrays.items() if n.startswith(_RATES)}
            life_table = LifeTable(rates, check=False) if rates else None
            model = cls(**header["options"], life_table=life_table)
            if life_table:
                model._follow_up = np.array(header["years"])
                life_table.takes_sex_codes = header["sex_codes"]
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
            reading.net,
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
        if net := reading.net:
            years = net.follow_up(change.added) - net.follow_up(change.removed)
            self._follow_up = self._follow_up + years
        self._state, self._reading, self._kept = state, reading, kept
