"""Numbers with no declared range that lie so far out that one alone would move the estimate."""

from collections.abc import Callable, Iterator

import numpy as np

from survstream.model.strata import by_stratum, codes_of
from survstream.records.outcomes import Rejected
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.stats.estimator import Estimator
from survstream.stats.rows import Rows


class StrayGuard:
    def __init__(self, spec: ModelSpec) -> None:
        self._guarded = {  # by column among the covariates
            spec.terms.index(term) - 1: (name, spec.covariates[name])
            for term, name in spec.unbounded.items()
        }

    def refusals(
        self, reports: Reports, estimator: Callable[[float], Estimator], tracked: Rows | None = None
    ) -> dict[int, Rejected]:
        """By position. Each stratum's new rows are judged together, and by its own values."""
        rows, refusals = reports.rows, dict[int, Rejected]()
        is_new = rows.is_present if tracked is None else rows.is_present & ~rows.equals(tracked)
        if not self._guarded:
            return refusals
        for code, places, own in by_stratum(rows.take(at := np.flatnonzero(is_new))):
            strays = self._strays(own, estimator(code))
            refusals.update((int(at[places[row]]), stray) for row, stray in strays)
        if (previous := reports.previous) is None:
            return refusals
        # Sums cannot tell that such a version never entered, and taking it out would ruin them.
        stays = previous.is_present & (~rows.is_present | (codes_of(previous) == codes_of(rows)))
        for code, places, own in by_stratum(previous.take(at := np.flatnonzero(stays))):
            if estimator(code).held is None:
                for row, stray in self._strays(own, estimator(code)):
                    detail = (
                        f"in previous, {stray.detail}. If that version was rejected, omit previous"
                    )
                    refusals[int(at[places[row]])] = Rejected(
                        "invalid_previous", detail, "previous"
                    )
        return refusals

    def _strays(self, rows: Rows, estimator: Estimator) -> Iterator[tuple[int, Rejected]]:
        strays = estimator.strays(rows.select(estimator.setup.no_rows().layout))
        for column, (name, spec) in reversed(self._guarded.items()):  # so the first one prevails
            for row in np.flatnonzero(strays[:, column]):
                x = spec.natural(rows.covariates[row, column])
                detail = (
                    f"field {spec.field!r} has {x:.10g}, so far from "
                    "its other values that it alone would move the estimate: if it means unknown, "
                    f"add it to the missing codes of {name!r}; if it is right, give {name!r} a "
                    "range that holds it"
                )
                yield int(row), Rejected("stray_value", detail, spec.field)
