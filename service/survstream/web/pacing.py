"""Keeps readers from slowing the count: they share one interpreter with it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

_Answer = TypeVar("_Answer")
_TICK_SECONDS = 1.0
_REST, _LONGEST_REST = 6, 0.25  # times the work's own processor time, and in seconds


class WorkQueue:
    """Computes one answer at a time, away from the probes, and rests after each."""

    def __init__(self) -> None:
        self._thread, self._free_at = ThreadPoolExecutor(1, "http-desk"), 0.0
        self._shared: dict[str, asyncio.Task[Any]] = {}

    async def compute(self, work: Callable[[], _Answer]) -> _Answer:
        return await asyncio.wrap_future(self._thread.submit(self._paced, work))

    async def share(self, question: str, work: Callable[[], _Answer]) -> _Answer:
        """For a moment after it is ready, all who ask the same get the same answer."""
        if question not in self._shared:
            loop = asyncio.get_running_loop()
            self._shared[question] = task = loop.create_task(self.compute(work))
            task.add_done_callback(
                lambda _: loop.call_later(_TICK_SECONDS, self._shared.pop, question)
            )
        answer: _Answer = await asyncio.shield(self._shared[question])
        return answer

    def _paced(self, work: Callable[[], _Answer]) -> _Answer:
        if (wait := self._free_at - time.monotonic()) > 0:
            time.sleep(wait)
        started = time.thread_time()
        try:
            return work()
        finally:
            rest = min(_REST * (time.thread_time() - started), _LONGEST_REST)
            self._free_at = time.monotonic() + rest


class Feed:
    """Server-sent events. A listener gets only the newest of each, so none builds a backlog."""

    def __init__(self, status: Callable[[], bytes]) -> None:
        self._status = status
        self._shared_status = lru_cache(maxsize=1)(lambda _tick: status())

    async def follow(self, estimates: Callable[[], Mapping[float, bytes]]) -> AsyncIterator[bytes]:
        yield b"retry: 1000\n\n"
        status, last_status, sent = self._status(), b"", dict[float, bytes]()
        while True:
            news = [b"event: status\ndata: %s\n\n" % status] * (status != last_status)
            newest = dict(estimates())
            changed = (one for key, one in newest.items() if one != sent.get(key))
            if news := news + [b"event: estimate\ndata: %s\n\n" % one for one in changed]:
                yield b"".join(news)
            tick = time.monotonic() // _TICK_SECONDS + 1  # all wake together
            await asyncio.sleep(tick * _TICK_SECONDS - time.monotonic())
            last_status, status, sent = status, self._shared_status(tick), newest
