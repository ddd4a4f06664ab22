"""`survstream fit`: a file through the same batches as the service would make of it."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from survstream.cli.progress import print_census, progress, read_file
from survstream.errors import BatchNotFittable
from survstream.files.intake import Source
from survstream.records.ledger import as_rows, empty_estimator, settle
from survstream.records.mapping import Mapper, Report, Row
from survstream.records.outcomes import Rejected
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.offline import fit_offline
from survstream.wire.message import Describer, Message


class FileFit:
    """As a context manager, it ends with the count of the file's rows."""

    def __init__(self, settings: Settings, source: Source) -> None:
        self._spec, self._size = settings.model, settings.batch.size
        self._mapper = Mapper(settings.model)
        self._describer = Describer(self._mapper)
        self._spool, self._census = read_file(source, self._mapper)
        self._refusals_counted = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()
        print_census(self._census)

    def online(self) -> Message:
        return self._describer.estimate(*self.streamed, self._census.totals())

    @cached_property
    def streamed(self) -> tuple[Fit, int]:
        """The online fit, and the number of batches."""
        reports, sequence = self._reports("Fitting"), 0
        state = before = empty_estimator(self._spec)
        batch, last, unfit = list[Report](), list[Report](), None
        while more := list(islice(reports, self._size)):
            batch += more
            try:
                before, state = state, self._update(state, batch)
            except BatchNotFittable as error:
                unfit = error
                continue
            last, batch, sequence = batch, [], sequence + 1
        if batch and unfit and not last:
            raise unfit
        if batch:  # no more records will come, so the tail joins the batch before it
            state = self._update(before, last + batch)
        self._refusals_counted = True
        return state.estimate(), sequence

    def offline(self) -> Message:
        spec, rows = self._spec, Counter[Row]()
        for report in self._reports("Collecting"):
            if report.previous and not rows[report.previous]:
                self._count_refusal(report, Rejected.unknown_previous())
                continue
            rows.subtract([report.previous] if report.previous else [])
            rows.update([report.row] if report.row else [])
        table = as_rows(list(rows.elements()), len(spec.terms)).sorted()
        with progress("Resampling"):
            fit = fit_offline(
                table,
                spec.terms,
                np.array(spec.taus),
                spec.resamples,
                spec.seed,
                literal_grid=spec.literal_grid,
                min_events_above=spec.min_events_above,
            )
        return self._describer.estimate(fit, 1, self._census.totals())

    def _reports(self, task: str) -> Iterator[Report]:
        with progress(task, len(self._spool)) as advance:
            for record in self._spool:
                advance()
                report = self._mapper.read(record)
                if report.row or report.previous:
                    yield report

    def _update(self, state: Estimator, batch: list[Report]) -> Estimator:
        settlement = settle(batch, state, len(self._spec.terms))
        for position, rejected in settlement.refused.items():
            self._count_refusal(batch[position], rejected)
        change = settlement.change
        return merge_checked(state, state.prepare(change)) if len(change) else state

    def _count_refusal(self, report: Report, rejected: Rejected) -> None:
        if not self._refusals_counted:
            self._census.recount(report.left_out, rejected, f"case {report.case_id}")
