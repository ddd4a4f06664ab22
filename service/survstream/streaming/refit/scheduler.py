"""Decides when a model that tracks its cases is refitted. One replica does it for all."""

import time
from collections.abc import Callable

from survstream.errors import SurvstreamError
from survstream.logs import log, without_values
from survstream.records.outcomes import Outcome
from survstream.settings import Settings
from survstream.state.codec import State
from survstream.state.journal import CaseScan
from survstream.state.store import Store
from survstream.streaming.health.status import Status
from survstream.streaming.refit import refit
from survstream.streaming.waiting import Waiter

_LOOK_EVERY_SECONDS = 0.2
_REST = 2  # times the last refit's length, so that refits take a third of the time at most
_REST_AFTER_FAILURE = 5.0
_CHANGES = (Outcome.USED, Outcome.AMENDED, Outcome.REMOVED)


class RefitScheduler:
    def __init__(
        self, settings: Settings, status: Status, waiter: Waiter, timed: Callable[[float], None]
    ) -> None:
        self._settings, self._status, self._waiter, self._timed = settings, status, waiter, timed
        self._store = Store(settings)
        self._changes, self._changed_at = 0, time.monotonic()

    def run(self) -> None:
        while self._settings.model.track_cases and self._settings.refit.automatic:
            self._waiter.sleep(_LOOK_EVERY_SECONDS)
            if 0 in self._status.partitions and self._wanted(self._status.snapshot.state):
                self._waiter.sleep(self._refit())

    def _wanted(self, state: State | None) -> list[float]:
        """The strata to refit now."""
        if state is None:
            return []
        changes = sum(state.progress.counts.get(outcome, 0) for outcome in _CHANGES)
        if changes != self._changes:
            self._changes, self._changed_at = changes, time.monotonic()
        is_idle = time.monotonic() - self._changed_at >= self._settings.refit.idle_seconds
        return [
            code
            for code, one in state.model.strata.items()
            if one.statistics.lacks_sums_of(state.model.empty)
            or (
                not one.exactness.exact
                and (is_idle or one.exactness.is_worth_a_refit(one.statistics.estimator.n_records))
            )
        ]

    def _refit(self) -> float:
        """Returns how long to rest. A failure leaves the streamed estimate, so it stops nothing."""
        started = time.monotonic()
        try:
            # The worker's view of the state may be from before the last refit.
            if not (strata := self._wanted(self._store.load().state)):
                return 0
            refit(self._store, CaseScan(self._store), strata)
        except SurvstreamError as error:
            log.warning("the refit will be tried again", cause=str(error))
        except Exception as error:
            log.error("the refit failed, and will be tried again", trace=without_values(error))
        else:
            self._timed(seconds := time.monotonic() - started)
            log.info("refitted", seconds=round(seconds, 2))
            return _REST * seconds
        return max(_REST * (time.monotonic() - started), _REST_AFTER_FAILURE)
