"""`survstream fit`: one exact fit of a file, or the batches that the service would make of it."""

from functools import cached_property
from typing import Any, Self

import click
import numpy as np

from survstream.cli.progress import print_census, progress, read_file
from survstream.errors import BatchNotFittable, InputError, NotAvailable
from survstream.files.intake import Source, unusable
from survstream.model.calibration import Calibration, read_calibration
from survstream.model.message import Message
from survstream.model.model import Model
from survstream.model.strata import by_stratum, code_named, codes_of
from survstream.records.columnar import ids
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.records.reading.strata import WHOLE, name_of
from survstream.records.reports import Reports
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.offline import fit_offline
from survstream.stats.rows import Rows

MOST_EXACT_NUMBERS = 60_000_000  # cases times the width of a row


class FileFit:
    """As a context manager, it ends with the count of the file's rows."""

    def __init__(self, settings: Settings, source: Source) -> None:
        self._spec, self._size, self._source = settings.model, settings.batch.size, source
        self._empty = Model.new(settings.model, settings.release)
        self._gate = self._empty.gate
        self._fits: dict[float, Fit] = {}
        self.withheld: list[str] = []
        self.intake = read_file(source, Mapper(settings.model))
        self._census = self.intake.census
        self._refused: set[int] = set()
        if not self._census.used:
            raise unusable(source.path, self._census)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        print_census(self._census)

    def strata(self, name: str | None = None, offline: bool = False) -> list[float]:
        """Those that are admitted, which must be some."""
        if not (shown := self.admitted(name, offline)):
            raise NotAvailable(self._census.warnings.pop())
        return shown

    def admitted(self, name: str | None = None, offline: bool = False) -> list[float]:
        """The stratum of that name, or all, as far as the release rules admit them."""
        by, members = self._spec.by, self._sizes(offline)
        if name is not None:
            code = code_named(by, self._reports.strata, name)
            if code not in members:
                raise InputError(f"the file has no case in the stratum {name!r}")
            members = {code: members[code]}
        codes = sorted(members, key=self._values)
        shown = [c for c in codes if self._gate.admits(*members[c])]
        self.withheld = [name_of(self._values(code)) for code in codes if code not in shown]
        if self.withheld and self._gate.rules:
            subject = ", ".join(self.withheld) if by else "the fit"
            note = f"[release] withholds {subject}, for {self._gate.rules.shortfall}"
            self._census.warnings.append(note)
        return shown

    def fit(self, code: float = WHOLE) -> Fit:
        """By the model's own method."""
        if code not in self._fits:
            self._fits[code] = self._gate.screen(self._model[0].estimator(code).estimate())
        return self._fits[code]

    def rows(self, code: float = WHOLE) -> Rows:
        return self._rows_by_stratum[code]

    def calibration(self, code: float = WHOLE) -> dict[str, Any]:
        model = self._model[0]
        found = model.statistics(code).calibration or Calibration.of(
            self._spec, model.estimator(code).estimate(), self.rows(code)
        )
        return read_calibration(found, self._gate, 0, None)

    def online(self, code: float = WHOLE) -> Message:
        (model, sequence), counts = self._model, self._census.totals()
        return self._told(
            model.describe(model.strata[code], self.fit(code), sequence, counts, None)
        )

    def offline(self, code: float = WHOLE) -> Message:
        spec = self._spec
        if spec.net:
            raise InputError("--offline does not cover net survival: without it, the fit is exact")
        with progress("Resampling"):
            fit = fit_offline(
                self.rows(code).select(self._empty.empty.estimator.setup.no_rows().layout).sorted(),
                spec.terms,
                np.array(spec.taus),
                spec.resamples,
                spec.seed,
                literal_grid=spec.literal_grid,
                min_events_above=spec.min_events_above,
                landmark=spec.landmark,
            )
        fit, counts = self._gate.screen(fit), self._census.totals()
        return self._told(self._empty.writer.estimate(fit, 1, counts, None, self._values(code)))

    def remaining(self) -> Array:
        """The positions among the reports of the cases that are left after every amendment."""
        sound = np.delete(np.arange(len(self._reports)), list(self._refused))
        at = sound[self._reports.has_row[sound]]
        if self._reports.previous is None:
            return at
        left = self._empty.settle(self._reports.take(sound), refuse_strays=False).change.added
        both = (self._reports.rows.take(at) + left).table + 0.0  # no negative zero
        _, first, kind = np.unique(both, axis=0, return_index=True, return_inverse=True)
        found: Array = at[first[kind[len(at) :]]]
        return found

    def _told(self, message: Message) -> Message:
        """A warning that the estimate carries is not given a second time."""
        told = message["warnings"]
        self._census.warnings = [one for one in self._census.warnings if one not in told]
        return message

    def _sizes(self, offline: bool) -> dict[float, tuple[int, int]]:
        """Each stratum's cases and events. The offline fit needs no online one for them."""
        if offline:
            return {code: (len(own), own.n_events) for code, own in self._rows_by_stratum.items()}
        estimators = {code: self._model[0].estimator(code) for code in self._model[0].strata}
        return {code: (one.n_records, one.n_events) for code, one in estimators.items()}

    def _values(self, code: float) -> tuple[str, ...]:
        return self._reports.strata.get(code, ())

    @property
    def _reports(self) -> Reports:
        return self.intake.reports

    @cached_property
    def _model(self) -> tuple[Model, int]:
        """With the number of batches."""
        if self._source.streams:
            return self._streamed()
        if self._census.used > (most := MOST_EXACT_NUMBERS // self._spec.row_width):
            click.echo(f"Past {most:,} cases this model is streamed, as with --stream", err=True)
            return self._streamed()
        with progress("Fitting"):
            names = {c: self._values(c) for c in np.unique(codes_of(self._rows)).tolist()}
            self.intake.forget_ids()
            return self._empty.refit(self._rows, names), 1

    @cached_property
    def _rows_by_stratum(self) -> dict[float, Rows]:
        return {code: rows for code, _, rows in by_stratum(self._rows)}

    @cached_property
    def _rows(self) -> Rows:
        """Those that remain after every amendment."""
        settlement = self._empty.settle(self._reports, refuse_strays=False)  # the reading did
        self._count_refusals(settlement.refused, np.arange(len(self._reports)))
        if not len(settlement.change.added):
            raise unusable(self._source.path, self._census)
        return settlement.change.added

    def _streamed(self) -> tuple[Model, int]:
        order = self.intake.order(self._source.seed)
        order = order[(self._reports.has_row | self._reports.has_previous)[order]]
        model = before = self._empty
        last, start, sequence, unfit = 0, 0, 0, None
        with progress("Fitting", len(order)) as advance:
            for end in range(self._size, len(order) + self._size, self._size):
                advance(len(order[end - self._size : end]))
                try:
                    before, model = model, self._update(model, order[start:end])
                except BatchNotFittable as error:
                    unfit = error
                    continue
                last, start, sequence = start, end, sequence + 1
        if unfit and not sequence:
            raise unfit
        if start < len(order):  # no more records will come, so the tail joins the batch before it
            model = self._update(before, order[last:])
        return model, sequence

    def _update(self, model: Model, batch: Array) -> Model:
        settlement = model.settle(self._reports.take(batch))
        model = model.apply(model.prepare(settlement.change, self._reports.strata))
        self._count_refusals(settlement.refused, batch)
        return model

    def _count_refusals(self, refused: dict[int, Rejected], positions: Array) -> None:
        for place, rejected in sorted(refused.items()):
            if (position := int(positions[place])) not in self._refused:
                self._refused.add(position)
                case = f"case {ids.shown(self._reports.ids, position)}"
                event = self._reports.rows["event"][position]
                self._census.recount(self._reports.faults[position], rejected, case, event)
