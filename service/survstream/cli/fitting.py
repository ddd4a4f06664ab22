"""`survstream fit`: one exact fit of a file, or the batches that the service would make of it."""

from functools import cached_property
from typing import Self

import click
import numpy as np

from survstream.cli.progress import print_census, progress, read_file
from survstream.errors import BatchNotFittable, InputError, NotAvailable
from survstream.files.intake import TIES, Source, unusable
from survstream.records.columnar import ids
from survstream.records.ledger import empty_estimator, settle
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.records.release import Gate, code_named
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.offline import fit_offline
from survstream.stats.rows import Rows
from survstream.stats.spread import TIED_TIMES
from survstream.stats.strata import WHOLE, by_stratum, members_of
from survstream.wire.message import Describer, Message

MOST_EXACT_NUMBERS = 60_000_000  # cases times the width of a row


class FileFit:
    """As a context manager, it ends with the count of the file's rows."""

    def __init__(self, settings: Settings, source: Source) -> None:
        self._spec, self._size, self._source = settings.model, settings.batch.size, source
        self._mapper = Mapper(settings.model)
        self._describer, self._gate = Describer(self._mapper), Gate(self._spec, settings.release)
        self._fits: dict[float, Fit] = {}
        self.withheld: list[str] = []
        self._intake = read_file(source, self._mapper)
        self._reports, self._census = self._intake.reports, self._intake.census
        self._refused: set[int] = set()
        if not self._census.used:
            raise unusable(source.path, self._census)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        print_census(self._census)

    def strata(self, name: str | None = None, offline: bool = False) -> list[float]:
        """The one of that name, or all, as far as the release rules admit them."""
        by, members = self._spec.by, self._sizes(offline)
        if name is not None:
            code = code_named(by, self._reports.strata, name)
            if code not in members:
                raise InputError(f"the file has no case in the stratum {name!r}")
            members = {code: members[code]}
        codes = sorted(members, key=self._values)
        shown = [c for c in codes if self._gate.admits(*members[c])]
        self.withheld = ["/".join(self._values(code)) for code in codes if code not in shown]
        if self.withheld and self._gate.rules:
            subject = ", ".join(self.withheld) if by else "the fit"
            note = f"[release] withholds {subject}, for {self._gate.rules.shortfall}"
            if not shown:
                raise NotAvailable(note)
            self._census.warnings.append(note)
        return shown

    def fit(self, code: float = WHOLE) -> Fit:
        """By the model's own method."""
        if code not in self._fits:
            self._fits[code] = self._gate.screen(members_of(self._model[0])[code].estimate())
        return self._fits[code]

    def rows(self, code: float = WHOLE) -> Rows:
        return self._rows_by_stratum[code]

    def online(self, code: float = WHOLE) -> Message:
        return self._message(self.fit(code), self._model[1], code)

    def offline(self, code: float = WHOLE) -> Message:
        spec = self._spec
        with progress("Resampling"):
            fit = fit_offline(
                self.rows(code).sorted(),
                spec.terms,
                np.array(spec.taus),
                spec.resamples,
                spec.seed,
                literal_grid=spec.literal_grid,
                min_events_above=spec.min_events_above,
            )
        return self._message(self._gate.screen(fit), 1, code)

    def _sizes(self, offline: bool) -> dict[float, tuple[int, int]]:
        """Each stratum's cases and events. The offline fit needs no online one for them."""
        if offline:
            return {code: (len(own), own.n_events) for code, own in self._rows_by_stratum.items()}
        return {c: (one.n_records, one.n_events) for c, one in members_of(self._model[0]).items()}

    def _values(self, code: float) -> tuple[str, ...]:
        return self._reports.strata.get(code, ())

    def _message(self, fit: Fit, sequence: int, code: float) -> Message:
        if TIED_TIMES in fit.warnings:  # the estimate itself says so
            self._census.warnings = [one for one in self._census.warnings if TIES not in one]
        return self._describer.estimate(
            fit, sequence, self._census.totals(), None, self._values(code)
        )

    @cached_property
    def _model(self) -> tuple[Estimator, int]:
        """With the number of batches."""
        if self._source.streams:
            return self._streamed()
        if self._census.used > (most := MOST_EXACT_NUMBERS // self._mapper.width):
            click.echo(f"Past {most:,} cases this model is streamed, as with --stream", err=True)
            return self._streamed()
        with progress("Fitting"):
            return empty_estimator(self._spec).refit(self._rows), 1

    @cached_property
    def _rows_by_stratum(self) -> dict[float, Rows]:
        parts = by_stratum(empty_estimator(self._spec), self._rows.table)
        return {code: rows for code, _, rows in parts}

    @cached_property
    def _rows(self) -> Rows:
        """Those that remain after every amendment."""
        settlement = settle(self._reports, empty_estimator(self._spec))
        self._count_refusals(settlement.refused, np.arange(len(self._reports)))
        if not len(settlement.change.added):
            raise unusable(self._source.path, self._census)
        return settlement.change.added

    def _streamed(self) -> tuple[Estimator, int]:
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
        return state, sequence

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
