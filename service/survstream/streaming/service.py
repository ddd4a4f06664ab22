"""`survstream run`: starts the threads, keeps the group membership alive, and stops in order."""

import os
import signal
import threading
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from survstream.errors import SurvstreamError
from survstream.kafka.membership import Bookmarks, Membership
from survstream.logs import configure_logs, log, without_values
from survstream.settings import Settings
from survstream.state.store import Store
from survstream.streaming.health.metrics import Metrics
from survstream.streaming.health.status import Status
from survstream.streaming.health.topics import TopicMonitor
from survstream.streaming.publisher import Publisher
from survstream.streaming.refit.scheduler import RefitScheduler
from survstream.streaming.waiting import Stopping, Waiter
from survstream.streaming.worker import Worker
from survstream.web.routes import make_app
from survstream.web.server import HttpServer

_STOP_SECONDS = 8


class Service:
    def __init__(self, settings: Settings) -> None:
        configure_logs(settings)
        self._signalled, self._exit_code = False, 0
        self._settings, self._waiter, self._store = settings, Waiter(), Store(settings)
        self._membership = Membership(settings, self._bookmarks)
        status = self._status = Status(self._store, self._membership, self._waiter)
        metrics = Metrics(settings.model.name, status)
        self._http = HttpServer(settings.http, make_app(settings, status, metrics.registry))
        self._worker = Worker(
            settings, self._store, self._membership, status, self._waiter, metrics
        )
        self._publisher = Publisher(settings, status, self._waiter, metrics)
        self._refits = RefitScheduler(settings, status, self._waiter, metrics.refit_seconds.observe)
        self._topics = TopicMonitor(settings, status, self._waiter)

    def run(self) -> int:
        """Until SIGTERM or SIGINT, or a fault that no waiting can cure. Returns the exit code."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)
        threadpool_limits(1)  # the matrices are small, and idle BLAS threads spin
        log.info("started", model=self._settings.model.name, page=self._http.url)
        if life_table := self._settings.model.life_table:
            log.info(life_table.summary())
        self._start("http", self._http.serve_forever)
        self._start("topics", self._topics.run)
        self._start("refits", self._refits.run)
        writers = [
            self._start("worker", self._worker.run),
            self._start("publisher", self._publisher.run),
        ]
        self._guarded(self._poll)
        self._stop(writers)
        return self._exit_code

    def _poll(self) -> None:
        while not (self._signalled or self._waiter.stopping.is_set()):
            self._membership.poll(self._status.topics.topics_exist)

    def _bookmarks(self) -> Bookmarks | None:
        state = self._store.latest.state
        return Bookmarks(state.offsets, state.progress.first_offsets) if state else None

    def _stop(self, writers: list[threading.Thread]) -> None:
        """A part-filled batch is dropped: it is read again, so a restart moves no boundary."""
        self._waiter.stopping.set()
        # Leaving at any point is safe, so an absent server or a long fit is not waited for.
        deadline = threading.Timer(_STOP_SECONDS, lambda: os._exit(self._exit_code))
        deadline.daemon = True
        deadline.start()
        for thread in writers:
            thread.join()
        self._guarded(self._publisher.drain)
        self._guarded(self._membership.leave)
        log.info("stopped")

    def _on_signal(self, *_: object) -> None:
        self._signalled = True

    def _start(self, name: str, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=self._guarded, args=[work], name=name, daemon=True)
        thread.start()
        return thread

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            return work()
        except Stopping:
            return
        except SurvstreamError as error:
            log.error(str(error))
        except Exception as error:
            log.error("unexpected error", trace=without_values(error))
        self._exit_code = 1
        self._waiter.stopping.set()
