"""The records that enter the model together."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from survstream.logs import log
from survstream.model.model import Model
from survstream.model.versions import judge, no_stamps
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.records.reports import Reports
from survstream.records.snapshots import Spans
from survstream.stats.layout import Layout
from survstream.stats.rows import Rows
from survstream.stats.ties import stable_fraction
from survstream.wire.anchors import Anchor
from survstream.wire.decoding import Decoder

MOST_SHARING = 16  # batches in one commit
_MOST_HELD_BYTES = 32 << 20
_USUAL_BYTES = 4096  # of a message; only the excess may cut a batch of sound ones short
_MOST_UNUSED = 100_000


def load_kernels(decoder: Decoder, mapper: Mapper) -> None:
    """Those of reading and settling, ahead of the first batch."""
    decoder.decode_columns([b"\2", b"{" * 40], [None, None], mapper.names)
    stable_fraction("")
    previous = Rows.of(mapper.layout, np.ones((1, mapper.layout.width)))
    Model.new(mapper.spec).settle(replace(Reports.blank(1, mapper.layout), previous=previous))
    judge(np.zeros(1, np.int64), np.zeros(1, bool), no_stamps(1), no_stamps(1))


class Batch:
    """Its size counts only the records that enter the model, so faulty ones move no boundary."""

    def __init__(self, start: dict[int, int], size: int, rejected_run: int = 0) -> None:
        self.start, self.size = dict(start), size
        self.end, self.anchors, self.closed_at = self.start, dict[int, Anchor](), 0.0
        self.snapshots: Spans = {}
        self.mapper: Mapper | None = None  # that read its reports
        self.messages: list[Any] = []  # of the reports, since any may yet be refused
        self.unsent: list[tuple[Any, Rejected]] = []
        self.rejected, self.left_out = Counter[str](), Counter[str]()  # by reason
        self.rejected_run = rejected_run
        self.waiting_since: float | None = None
        self.strata: set[float] = set()
        self._parts: list[Reports] = []
        self._held_bytes = 0
        self._rowless = 0  # reports kept only because they may remove a tracked case

    @property
    def reports(self) -> Reports:
        if not self._parts:
            return Reports.blank(0, Layout(0))
        self._parts = [Reports.joined(self._parts)]
        return self._parts[0]

    @property
    def room(self) -> int:
        return self.size - len(self.messages) + self._rowless

    @property
    def is_light(self) -> bool:
        """Whether several like it can be held at once."""
        return (
            self._held_bytes < _MOST_HELD_BYTES // MOST_SHARING
            and self._unused < _MOST_UNUSED // MOST_SHARING
        )

    @property
    def _unused(self) -> int:
        return len(self.unsent) + self._rowless

    def is_due(self, max_wait: float) -> bool:
        if self.room <= 0 or self._held_bytes > _MOST_HELD_BYTES or self._unused > _MOST_UNUSED:
            return True
        return self.waiting_since is not None and time.monotonic() - self.waiting_since >= max_wait

    def add(self, messages: Sequence[Any], reports: Reports, mapper: Mapper) -> None:
        self.mapper = mapper
        self._note_rejections(messages, reports)
        counts = reports.has_row | reports.has_previous
        kept = ~reports.rejected if mapper.spec.track_cases else counts | reports.is_deletion
        self.left_out.update(fault.reason for fault in reports.faults[~kept & ~reports.rejected])
        self._rowless += int((kept & ~counts).sum())
        self._parts.append(reports.take(kept))
        self.strata |= reports.strata.keys()
        held = messages if kept.all() else list(compress(messages, kept.tolist()))
        self.messages += held
        self._held_bytes += max(sum(map(len, held)) - _USUAL_BYTES * len(held), 0)
        for kind, words in mapper.quality.news():
            log.warning(words, sign=kind)

    def close(self, end: dict[int, int], anchors: dict[int, Anchor], snapshots: Spans) -> None:
        """With the next offset to read in each partition, and the last message that was read."""
        self.end, self.anchors, self.closed_at = dict(end), anchors, time.monotonic()
        self.snapshots = {partition: snapshots[partition] for partition in end.keys() & snapshots}

    def mark_sent(self) -> None:
        self.unsent, self._held_bytes = [], 0

    def _note_rejections(self, messages: Sequence[Any], reports: Reports) -> None:
        for position, rejected in reports.rejections().items():
            message = messages[position]
            self.unsent.append((message, rejected))
            self.rejected[rejected.reason] += 1
            if rejected.reason == "truncate":
                log.warning(rejected.detail, sign="truncate")
            self._held_bytes += len(message) + len(message.key() or b"")
        sound = np.flatnonzero(~reports.rejected)
        last_sound = int(sound[-1]) if len(sound) else -1 - self.rejected_run
        self.rejected_run = len(reports) - 1 - last_sound
