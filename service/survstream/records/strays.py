"""Numbers with no declared range that lie so far out that one alone would move the estimate."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from survstream.records.outcomes import Rejected
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.stats.compiled import Array
from survstream.stats.estimator import Estimator


class StrayGuard:
    def __init__(self, spec: ModelSpec) -> None:
        self._guarded = {  # by column among the covariates
            spec.terms.index(term) - 1: (name, spec.covariates[name])
            for term, name in spec.unbounded.items()
        }

    def refusals(
        self, reports: Reports, state: Estimator, judged: Array | None = None
    ) -> dict[int, Rejected]:
        """By position. The rows that are `judged`, by default all, are judged together."""
        judged = reports.has_row if judged is None else judged
        refusals = dict(self._strays(reports.rows, judged, state))
        if reports.previous is not None and state.held is None:
            # Sums cannot tell that such a version never entered, and taking it out would ruin them.
            for position, stray in self._strays(reports.previous, reports.has_previous, state):
                detail = f"in previous, {stray.detail}. If that version was rejected, omit previous"
                refusals[position] = Rejected("invalid_previous", detail, "previous")
        return refusals

    def _strays(
        self, table: Array, judged: Array, state: Estimator
    ) -> Iterator[tuple[int, Rejected]]:
        if not (self._guarded and judged.any()):
            return
        model, positions = state.setup.no_rows(), np.flatnonzero(judged)
        table = table[:, : model.table.shape[1]]  # without a stratum's code
        rows = replace(model, table=table if judged.all() else table[judged])
        strays = state.strays(rows)
        for column, (name, spec) in reversed(self._guarded.items()):  # so the first one prevails
            for row in np.flatnonzero(strays[:, column]):
                x = rows.covariates[row, column] * spec.scale + spec.centre
                detail = (
                    f"field {spec.field!r} has {math.exp(x) if spec.log else x:.10g}, so far from "
                    "its other values that it alone would move the estimate: if it means unknown, "
                    f"add it to the missing codes of {name!r}; if it is right, give {name!r} a "
                    "range that holds it"
                )
                yield int(positions[row]), Rejected("stray_value", detail, spec.field)
