"""Whether a consumer is a working member of its group.

A refused or absent group leaves fetching and metadata healthy, and an empty assignment may bring
no callback, so this is read from the client's statistics.
"""

import json
import time
from typing import Any

from survstream.errors import Unavailable
from survstream.logs import log
from survstream.settings import Settings

_GRACE_SECONDS = 5  # a first join, or a rebalance
_QUIET_REPORTS = 3
_NO_COORDINATOR = (
    "it has no coordinator; check the brokers, and that __consumer_offsets can get its replicas"
)
_NO_PROTOCOL = (
    "the broker lacks group.protocol=consumer, which came with Kafka 4.0; "
    "remove that from kafka.client"
)


class GroupHealth:
    def __init__(self, settings: Settings) -> None:
        self._group, self._error = settings.group_id, ""
        self._may_idle = settings.kafka.client.get("group.protocol") == "consumer"
        self._unsettled_since: float | None = None
        self._quiet = 0  # reports in a row with a coordinator and no error
        self.is_member = False
        self.problem: Unavailable | None = None

    def on_error(self, cause: str) -> None:
        self._error, self._quiet, self.is_member = cause, 0, False
        self._report(cause)

    def on_statistics(self, text: str) -> None:
        statistics = json.loads(text)
        group = statistics.get("cgrp", {})
        self._quiet = self._quiet + 1 if group.get("state") == "up" else 0
        # Under that protocol a member stays in "init" until it is first given a partition.
        # So does a client that finds the broker without the protocol, and then never asks to join.
        is_mute = self._may_idle and not _has_asked_to_join(statistics)
        idles = self._may_idle and not is_mute and self._quiet >= _QUIET_REPORTS
        settled = ("steady", "init") if idles else ("steady",)
        self.is_member = self._quiet > 0 and group.get("join_state") in settled
        if self.is_member:
            if self.problem:
                log.info("no longer waiting", server="group")
            self._error, self._unsettled_since, self.problem = "", None, None
            return
        self._unsettled_since = self._unsettled_since or time.monotonic()
        if time.monotonic() - self._unsettled_since > _GRACE_SECONDS:
            silence = _NO_PROTOCOL if is_mute else "it has not let this replica join"
            self._report(self._error or (silence if self._quiet else _NO_COORDINATOR))

    def _report(self, cause: str) -> None:
        problem = Unavailable("group", f"the consumer group {self._group!r}: {cause}")
        if str(problem) != str(self.problem):
            log.warning("waiting", server="group", cause=problem.detail)
        self.problem = problem


def _has_asked_to_join(statistics: dict[str, Any]) -> bool:
    """The client counts that protocol's heartbeats in its total, but does not list them."""
    return any(
        broker["tx"] > sum(n for name, n in broker["req"].items() if "GroupHeartbeat" not in name)
        for broker in statistics.get("brokers", {}).values()
    )
