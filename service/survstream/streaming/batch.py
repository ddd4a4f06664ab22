"""The records read since the last commit."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from survstream.records.mapping import Mapper, Report
from survstream.records.outcomes import Rejected
from survstream.wire.parsing import Decoded

_MOST_HELD_BYTES = 32 << 20
_MOST_UNUSED = 100_000


class Batch:
    """Its size counts only the records that enter the model, so faulty ones move no boundary."""

    def __init__(self, start: dict[int, int], size: int, rejected_run: int = 0) -> None:
        self.start, self.size = dict(start), size
        self.reports: list[Report] = []
        self.amendments: dict[int, Any] = {}  # their messages, since they may yet be refused
        self.unsent: list[tuple[Any, Rejected]] = []
        self.rejected, self.left_out = Counter[str](), Counter[str]()  # by reason
        self.rejected_run = rejected_run
        self.waiting_since: float | None = None
        self._held_bytes = 0
        self._rowless = 0  # reports kept only because they may remove a tracked case

    @property
    def room(self) -> int:
        return self.size - len(self.reports) + self._rowless

    def is_due(self, max_wait: float) -> bool:
        unused = len(self.unsent) + self._rowless
        if self.room <= 0 or self._held_bytes > _MOST_HELD_BYTES or unused > _MOST_UNUSED:
            return True
        return self.waiting_since is not None and time.monotonic() - self.waiting_since >= max_wait

    def add(self, messages: Sequence[Any], records: Sequence[Decoded], mapper: Mapper) -> None:
        tracks = mapper.spec.track_cases
        for message, record in zip(messages, records, strict=True):
            try:
                if not isinstance(record, Rejected):
                    report = mapper.read(record, message)
                elif message.value() is None:
                    report = mapper.read_tombstone(message.key())
                else:
                    raise record
            except Rejected as rejected:
                self._reject(message, rejected.with_traceback(None))
                continue
            self.rejected_run = 0
            if report.previous:
                self.amendments[len(self.reports)] = message
                self._held_bytes += len(message)
            elif report.left_out and not tracks:
                self.left_out[report.left_out.reason] += 1
                continue
            elif not report.row:
                self._rowless += 1
            self.reports.append(report)

    def mark_sent(self) -> None:
        self.unsent, self._held_bytes = [], 0

    def _reject(self, message: Any, rejected: Rejected) -> None:
        self.unsent.append((message, rejected))
        self.rejected[rejected.reason] += 1
        self.rejected_run += 1
        self._held_bytes += len(message) + len(message.key() or b"")
