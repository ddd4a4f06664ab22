"""How a thread waits: for a server to come back, and never past the order to stop."""

import random
import threading
from collections.abc import Callable
from typing import TypeVar

from survstream.errors import Unavailable
from survstream.logs import log

_FIRST_WAIT, _LONGEST_WAIT = 0.05, 5.0
_Result = TypeVar("_Result")


class Stopping(Exception):
    """Unwinds a thread that was waiting when the service was told to stop."""


class Waiter:
    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._problems: dict[str, Unavailable] = {}  # by thread

    @property
    def unavailable(self) -> list[Unavailable]:
        return list(self._problems.copy().values())

    def persist(self, action: Callable[[], _Result]) -> _Result:
        """Repeat `action` with back-off while a server is unavailable, and report not ready."""
        thread, wait = threading.current_thread().name, _FIRST_WAIT
        try:
            while True:
                try:
                    return action()
                except Unavailable as problem:
                    if str(problem) != str(self._problems.get(thread)):
                        log.warning("waiting", server=problem.dependency, cause=problem.detail)
                    self._problems[thread] = problem.with_traceback(None)
                self.sleep(wait * random.uniform(0.5, 1))
                wait = min(2 * wait, _LONGEST_WAIT)
        finally:
            if (solved := self._problems.pop(thread, None)) and not self.stopping.is_set():
                log.info("no longer waiting", server=solved.dependency)

    def sleep(self, seconds: float) -> None:
        if self.stopping.wait(seconds):
            raise Stopping
