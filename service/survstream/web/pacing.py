"""Keeps readers from slowing the count: they share one interpreter with it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

_TICK_SECONDS = 1.0
_REST, _LONGEST_REST = 6, 0.25  # times the work's own processor time, and in seconds


class Desk:
    """Computes one answer at a time, away from the probes, and rests after each."""

    def __init__(self) -> None:
        self._thread, self._free_at = ThreadPoolExecutor(1, "http-desk"), 0.0

    async def compute(self, work: Callable[[], bytes]) -> bytes:
        return await asyncio.wrap_future(self._thread.submit(self._paced, work))

    def _paced(self, work: Callable[[], bytes]) -> bytes:
        if (wait := self._free_at - time.monotonic()) > 0:
            time.sleep(wait)
        started = time.thread_time()
        try:
            return work()
        finally:
            rest = min(_REST * (time.thread_time() - started), _LONGEST_REST)
            self._free_at = time.monotonic() + rest


class Feed:
    """Server-sent events. A listener gets each kind's newest value, so none builds a backlog."""

    def __init__(self, look: Callable[[str | None], Mapping[str, bytes]]) -> None:
        self._look = look
        self._shared_look = lru_cache(maxsize=64)(lambda _tick, subject: self._events(subject))

    async def follow(self, subject: str | None) -> AsyncIterator[bytes]:
        sent, events = dict[str, bytes](), self._events(subject)
        yield b"retry: 1000\n\n"
        while True:
            if news := [event for kind, event in events.items() if event != sent.get(kind)]:
                yield b"".join(news)
            tick = time.monotonic() // _TICK_SECONDS + 1  # all wake together
            await asyncio.sleep(tick * _TICK_SECONDS - time.monotonic())
            sent, events = events, self._shared_look(tick, subject)

    def _events(self, subject: str | None) -> dict[str, bytes]:
        return {
            kind: b"event: %s\ndata: %s\n\n" % (kind.encode(), line)
            for kind, line in self._look(subject).items()
        }
