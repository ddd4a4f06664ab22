"""`survstream fit`: one exact fit of a file, or the batches that the service would make of it."""

from functools import cached_property
from typing import Self

import click
import numpy as np

from survstream.cli.progress import print_census, progress, read_file
from survstream.errors import BatchNotFittable
from survstream.files.intake import TIES, Source, unusable
from survstream.records import ids
from survstream.records.ledger import empty_estimator, settle
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.offline import fit_offline
from survstream.stats.rows import Rows
from survstream.stats.spread import TIED_TIMES
from survstream.wire.message import Describer, Message

MOST_EXACT_NUMBERS = 60_000_000  # cases times the width of a row


class FileFit:
    """As a context manager, it ends with the count of the file's rows."""

    def __init__(self, settings: Settings, source: Source) -> None:
        self._spec, self._size, self._source = settings.model, settings.batch.size, source
        self._mapper = Mapper(settings.model)
        self._describer = Describer(self._mapper)
        self._intake = read_file(source, self._mapper)
        self._reports, self._census = self._intake.reports, self._intake.census
        self._refused: set[int] = set()
        if not self._census.used:
            raise unusable(source.path, self._census)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        print_census(self._census)

    def online(self) -> Message:
        fit, sequence = self.fitted
        if TIED_TIMES in fit.warnings:  # the estimate itself says so
            self._census.warnings = [one for one in self._census.warnings if TIES not in one]
        return self._describer.estimate(fit, sequence, self._census.totals())

    def offline(self) -> Message:
        spec, rows = self._spec, self._rows.sorted()
        with progress("Resampling"):
            fit = fit_offline(
                rows,
                spec.terms,
                np.array(spec.taus),
                spec.resamples,
                spec.seed,
                literal_grid=spec.literal_grid,
                min_events_above=spec.min_events_above,
            )
        return self._describer.estimate(fit, 1, self._census.totals())

    @cached_property
    def fitted(self) -> tuple[Fit, int]:
        """The fit by the model's own method, and the number of batches."""
        if self._source.streams:
            return self._streamed()
        if self._census.used > (most := MOST_EXACT_NUMBERS // self._mapper.width):
            click.echo(f"Past {most:,} cases this model is streamed, as with --stream", err=True)
            return self._streamed()
        with progress("Fitting"):
            return empty_estimator(self._spec).refit(self._rows).estimate(), 1

    @property
    def streamed(self) -> tuple[Fit, int]:
        return self.fitted

    @cached_property
    def _rows(self) -> Rows:
        """Those that remain after every amendment."""
        settlement = settle(self._reports, empty_estimator(self._spec))
        self._count_refusals(settlement.refused, np.arange(len(self._reports)))
        if not len(settlement.change.added):
            raise unusable(self._source.path, self._census)
        return settlement.change.added

    def _streamed(self) -> tuple[Fit, int]:
        order = self._intake.order(self._source.seed)
        order = order[(self._reports.has_row | self._reports.has_previous)[order]]
        state = before = empty_estimator(self._spec)
        last, start, sequence, unfit = 0, 0, 0, None
        with progress("Fitting", len(order)) as advance:
            for end in range(self._size, len(order) + self._size, self._size):
                advance(len(order[end - self._size : end]))
                try:
                    before, state = state, self._update(state, order[start:end])
                except BatchNotFittable as error:
                    unfit = error
                    continue
                last, start, sequence = start, end, sequence + 1
        if unfit and not sequence:
            raise unfit
        if start < len(order):  # no more records will come, so the tail joins the batch before it
            state = self._update(before, order[last:])
        return state.estimate(), sequence

    def _update(self, state: Estimator, batch: Array) -> Estimator:
        settlement = settle(self._reports.take(batch), state, guard=self._mapper.guard)
        if len(change := settlement.change):
            state = merge_checked(state, state.prepare(change))
        self._count_refusals(settlement.refused, batch)
        return state

    def _count_refusals(self, refused: dict[int, Rejected], positions: Array) -> None:
        for place, rejected in sorted(refused.items()):
            if (position := int(positions[place])) not in self._refused:
                self._refused.add(position)
                case = f"case {ids.shown(self._reports.ids, position)}"
                self._census.recount(self._reports.faults[position], rejected, case)
