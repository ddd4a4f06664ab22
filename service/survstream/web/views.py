"""What the routes tell of the running service. Every figure comes from a release."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import msgspec

from survstream.errors import InputError, NotAvailable
from survstream.model.cohort.figures import from_sums
from survstream.model.cohort.words import with_text
from survstream.model.model import Model
from survstream.model.release import Release
from survstream.records.reading.strata import name_of
from survstream.settings import Settings
from survstream.state.store import Snapshot
from survstream.web import summaries
from survstream.wire.csv_output import estimate_csv, tables_csv

Row = dict[str, Any]
_MOST_TIMES = 100
_MOST_ROWS_KEPT = 2000


class ServiceView(Protocol):
    """All that a route may know of the running service."""

    @property
    def snapshot(self) -> Snapshot: ...

    @property
    def partitions(self) -> frozenset[int]: ...

    @property
    def is_alive(self) -> bool: ...

    @property
    def activity(self) -> str | None: ...

    def obstacles(self) -> list[str]: ...

    def lag(self) -> dict[int, int]: ...


class Query:
    """A profile and the options beside it. A covariate keeps its name; `_name` is the option's."""

    def __init__(self, settings: Settings, parameters: Mapping[str, str]) -> None:
        covariates, self.profile = settings.model.covariates, dict(parameters)
        self._taken = {*covariates, *(covariate.field for covariate in covariates.values())}

    def option(self, name: str) -> str | None:
        plain = None if name in self._taken else self.profile.pop(name, None)
        return self.profile.pop(f"_{name}", plain)

    def flag(self, name: str) -> bool:
        text = self.option(name)
        if text is not None and text.lower() not in ("true", "false", "1", "0"):
            raise InputError(f"{name} must be true or false")
        return text is not None and text.lower() in ("true", "1")

    def times(self, name: str, most: int) -> list[float] | None:
        if (text := self.option(name)) is None:
            return None
        try:
            times = [float(part) for part in text.split(",")]
        except ValueError:
            times = []
        if not (0 < len(times) <= most and all(0 <= time < float("inf") for time in times)):
            form = "one time" if most == 1 else f"up to {most} times, with commas between"
            raise InputError(f"{name} must be {form}, from 0 up")
        return times


class Views:
    """Each raises InputError for a wrong query, and NotAvailable while there is no estimate."""

    def __init__(self, settings: Settings, service: ServiceView) -> None:
        self._settings, self._service, self._rows = settings, service, dict[Any, Row]()
        self._empty = Model.new(settings.model, settings.release)
        self._facts, self._writer = summaries.model_facts(settings), self._empty.writer

    @property
    def _model(self) -> Model:
        state = self._service.snapshot.state
        return state.model if state else self._empty

    def obstacles(self) -> list[str]:
        return [self._settings.scrub(obstacle) for obstacle in self._service.obstacles()]

    def status(self) -> bytes:
        service, snapshot = self._service, self._service.snapshot
        state, version = snapshot.state, snapshot.checksum.decode()[:16]
        model = state.model if state else self._empty
        released = [release.statistics.estimator for release in model.releases.values()]
        if self._settings.release:  # the checksum would tell of each withheld record
            histories = [one.ledger.history for one in model.strata.values()]
            version = f"{sum(history[-1].created_at for history in histories if history):x}"
        status = {
            "obstacles": self.obstacles(),
            "activity": service.activity,
            "version": version,
            "sequence": state.progress.sequence if state else 0,
            "counts": state.counts if state else {},
            "n_records": sum(one.n_records for one in released),
            "n_events": sum(one.n_events for one in released),
            "n_strata": len(model.strata) if self._settings.model.by else 0,
            "partitions": sorted(service.partitions),
            "lag": sum(service.lag().values()),
        }
        return msgspec.json.encode(self._facts | status)

    def estimates(self) -> dict[float, bytes]:
        return {code: one.estimate for code, one in sorted(self._model.releases.items())}

    def estimate(self, stratum: str | None) -> bytes:
        return self._model.find(stratum).estimate

    def estimate_csv(self, stratum: str | None) -> bytes:
        return estimate_csv(self._model.find(stratum).message).encode()

    def tables(self, stratum: str | None) -> list[Row]:
        return summaries.table_rows(summaries.with_tables(self._model, stratum))

    def tables_csv(self, stratum: str | None) -> bytes:
        return tables_csv(self.tables(stratum)).encode()

    def calibration(self, stratum: str | None) -> Row:
        return self._model.find(stratum).calibration

    def cohort(self, stratum: str | None) -> Row:
        """Strata are not added up, since the total would give away a level that one withholds."""
        release = self._model.find(stratum)
        # A fit that has passed release rules no longer holds its totals.
        fit = release.statistics.estimator.estimate() if release.gate.rules else release.fit
        if fit.totals is None:
            raise NotAvailable("the model holds no cases")
        return with_text(from_sums(self._settings.model, fit.totals, release.gate))

    def history(self, stratum: str | None) -> list[Row]:
        model = self._model
        model.find(stratum)
        moments = model.strata[model.code_named(stratum)].ledger.history
        return [
            msgspec.structs.asdict(moment)
            | {"effects": {t: {"average": a, "se": se} for t, (a, se) in moment.effects.items()}}
            for moment in moments
        ]

    def prediction(self, parameters: Mapping[str, str]) -> Row:
        query = Query(self._settings, parameters)
        query.option("seen")
        fit = self._model.find(query.option("stratum")).fit
        times, (given,) = query.times("times", _MOST_TIMES), query.times("given", 1) or [0]
        asked = {"times": times, "given": given, "extrapolate": query.flag("extrapolate")}
        return self._writer.answer(fit, query.profile, **asked)

    def profiles(self) -> list[Row]:
        releases = self._model.releases.values()
        largest = max(releases, key=lambda one: one.message["n_records"], default=None)
        return summaries.suggested_profiles(self._settings.model, largest.fit if largest else None)

    def overview(self, parameters: Mapping[str, str]) -> tuple[Row, list[Row | Callable[[], Row]]]:
        """Its heading, and for each stratum a row or the work that gives it."""
        query, model = Query(self._settings, parameters), self._model
        time = (query.times("at", 1) or self._facts["times"] or [None])[-1]
        profile = query.profile if query.profile or not self._settings.model.covariates else None
        if profile is not None:
            self._writer.read_profile(profile)
        rows: list[Row | Callable[[], Row]] = []
        strata = [(name_of(s.ledger.values), s.release) for s in model.strata.values()]
        for name, release in sorted(strata, key=lambda pair: pair[0].casefold()):
            if release is None:
                rows.append(summaries.withheld_row(name))
                continue
            key = hash(release.estimate), time, str(profile)
            rows.append(
                self._rows.get(key) or partial(self._row, key, name, release, profile, time)
            )
        return {"profile": profile, "at": time, "net": self._facts["net"]}, rows

    def _row(self, key: Any, name: str, release: Release, profile: Any, time: float | None) -> Row:
        if len(self._rows) > _MOST_ROWS_KEPT:
            self._rows.clear()
        if key not in self._rows:  # another request may have been ahead in the queue
            known = release.message, release.fit, release.calibration, self._writer
            self._rows[key] = summaries.overview_row(name, *known, profile, time)
        return self._rows[key]
