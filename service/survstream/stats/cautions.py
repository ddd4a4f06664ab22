"""The library's warnings. The service and the commands reject or report the same things."""

import warnings

import numpy as np

from survstream.errors import DataWarning
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

_STRAY = "so far from the others that it alone moves the estimate; if it means unknown"


def warn_of_strays(rows: Rows, strays: Array, terms: tuple[str, ...]) -> None:
    for j in np.flatnonzero(strays.any(axis=0)) if np.count_nonzero(strays) else ():
        row = int(strays[:, j].argmax())
        place = f"X has {rows.covariates[row, j]:g} in row {row}, column {terms[j + 1]!r}"
        warnings.warn(f"{place}, {_STRAY}, leave the record out", DataWarning, stacklevel=4)


def with_warnings(fit: Fit, rows: Rows | None = None) -> Fit:
    """Warns of all that makes the fit doubtful. With its rows, a stray value's row is named."""
    doubts = list(fit.warnings)
    if fit.spread and rows is not None:
        warn_of_strays(rows, fit.spread.strays(rows), fit.terms)
    else:
        doubts += [f"{term!r} holds a value {_STRAY}, retract it" for term in fit.stray_terms()]
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return fit
