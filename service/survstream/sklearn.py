"""The model as a scikit-learn estimator. It needs the `sklearn` extra."""

import warnings
from typing import Any, Self

import numpy as np

from survstream.errors import DataWarning, InputError, needs_extra
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.concordance import concordance
from survstream.stats.inputs import named_columns, numbers
from survstream.stats.online import OnlineCQR

with needs_extra("sklearn", "survstream.sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted


class CensoredQuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """One quantile of survival time, as a scikit-learn regressor.

    Parameters
    ----------
    tau : float, default 0.5
        The quantile's level. The median is 0.5.
    formula, warmup, keep_records, min_events_above
        As in `OnlineCQR`.
    extrapolate : bool, default False
        Whether `predict` also gives quantiles that lie past the end of follow-up.

    Attributes
    ----------
    model_ : OnlineCQR
        The model that holds what has been fitted.
    """

    _result: Fit | None
    extrapolate = False  # for one that an earlier release pickled

    def __init__(
        self,
        tau: float = 0.5,
        *,
        formula: str | None = None,
        warmup: int = 5_000,
        keep_records: bool = False,
        min_events_above: float | None = None,
        extrapolate: bool = False,
    ) -> None:
        self.tau, self.formula, self.warmup = tau, formula, warmup
        self.keep_records, self.min_events_above = keep_records, min_events_above
        self.extrapolate = extrapolate

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit these records exactly, and forget any earlier ones.

        Parameters
        ----------
        X : data frame or array_like
            The covariates, with a row for each record and no intercept.
        y : structured array
            A boolean event flag and a time for each record, as in scikit-survival.
        sample_weight : array_like, optional
            Sampling weights.

        Returns
        -------
        CensoredQuantileRegressor
            This estimator.
        """
        return self._update(self._new_model(), X, y, sample_weight)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch to what has been fitted.

        Parameters
        ----------
        X : data frame or array_like
            The covariates, with a row for each record and no intercept.
        y : structured array
            A boolean event flag and a time for each record, as in scikit-survival.
        sample_weight : array_like, optional
            Sampling weights.

        Returns
        -------
        CensoredQuantileRegressor
            This estimator.
        """
        return self._update(getattr(self, "model_", None) or self._new_model(), X, y, sample_weight)

    @property
    def result_(self) -> Fit:
        """The whole fit, with its standard errors, tests and checks."""
        if not hasattr(self, "model_"):
            check_is_fitted(self)
        self._result = self._result or self.model_.estimate()
        return self._result

    @property
    def intercept_(self) -> float:
        """The intercept, on the log-time scale."""
        return float(self.result_.beta[0, 0])

    @property
    def coef_(self) -> Array:
        """The coefficient of each other term, on the log-time scale."""
        coefficients: Array = self.result_.beta[0, 1:]
        return coefficients

    def predict(self, X: Any) -> Array:
        """Predict the quantile of survival time.

        Parameters
        ----------
        X : data frame or array_like
            The covariates, with a row for each record and no intercept.

        Returns
        -------
        array
            A time for each row. It is NaN, with a warning, where the data do not identify it.
        """
        return self._predict(X, self.extrapolate)

    def score(self, X: Any, y: Any) -> float:
        """Measure how well the predictions order the cases, past the end of follow-up too.

        Parameters
        ----------
        X : data frame or array_like
            The covariates, with a row for each record and no intercept.
        y : structured array
            A boolean event flag and a time for each record, as in scikit-survival.

        Returns
        -------
        float
            Harrell's concordance: 1 for a perfect order, and 0.5 for a random one.
        """
        return concordance(self._predict(X, extrapolate=True), *_outcomes(y))

    def _predict(self, X: Any, extrapolate: bool) -> Array:
        predicted = self.result_.predict(_dense(X), extrapolate=extrapolate)
        if np.isnan(predicted.time).any():
            terms = (f"{blank.term}: {blank.explanation}" for blank in self.result_.blanks)
            why = "; ".join([*terms, *predicted.blanks])
            warnings.warn(f"some quantiles are not identified ({why})", DataWarning, stacklevel=3)
        return predicted.time.reshape(-1)

    def _new_model(self) -> OnlineCQR:
        options = self.get_params()
        del options["extrapolate"]
        return OnlineCQR([options.pop("tau")], **options)

    def _update(self, model: OnlineCQR, X: Any, y: Any, weights: Any) -> Self:
        self.model_: OnlineCQR = model.update(X := _dense(X), *_outcomes(y), weights=weights)
        self._result = None
        columns = named_columns(X)
        self.n_features_in_ = np.shape(X)[1] if columns is None else len(columns)
        if columns is not None:
            self.feature_names_in_ = np.array(list(columns), dtype=object)
        return self


def _dense(X: Any) -> Any:
    X = X.toarray() if hasattr(X, "toarray") else X
    if named_columns(X) is None and np.ndim(X) != 2:
        raise InputError("X must have a row for each record and a column for each covariate")
    return X


def _outcomes(y: Any) -> tuple[Array, Array]:
    """The times and the event flags."""
    names: tuple[str, ...] = getattr(getattr(y, "dtype", None), "names", None) or ()
    flags = [name for name in names if y.dtype[name].kind == "b"]
    if len(names) != 2 or len(flags) != 1:
        raise InputError(
            "y must be a structured array of a boolean event flag and a time, such as "
            'np.rec.fromarrays([event.astype(bool), time], names="event,time")'
        )
    return numbers(y[names[names[0] == flags[0]]], "time"), y[flags[0]].astype(np.float64)
