"""Estimates that subscribers have seen and that the state does not hold, as after a reset.

Each is remembered until its stratum is released again. See docs/strata.md.
"""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from survstream.model.message import Message
from survstream.records.reading.strata import WHOLE, code_of, key_of
from survstream.stats.estimator import Estimator


class Published(msgspec.Struct, frozen=True):
    stratum: dict[str, str]
    code: float | None  # None if the model is now divided by other fields
    sequence: int
    created_at: int
    n_records: int
    n_events: int
    totals: dict[str, float]  # of its figures, which tell whether another estimate is the same
    is_retracted: bool = False

    @classmethod
    def of(cls, message: Message, by: list[str]) -> "Published":
        stratum, code = message.get("stratum", {}), None
        if list(stratum) == by:
            code = code_of(key_of(stratum.values())) if by else WHOLE
        counts = (message[key] or 0 for key in ("sequence", "created_at", "n_records", "n_events"))
        sequence, created_at, n_records, n_events = counts
        return cls(stratum, code, sequence, created_at, n_records, n_events, _totals(message))

    def may_be_followed_by(
        self,
        estimator: Estimator,
        message: Callable[[], Message],
        least: int,
        is_replaying: bool,
        was_amended: bool,
    ) -> bool:
        """If the estimator holds the same cases, or surely differs in `least` of them.

        Fewer cases do not count during a replay, which would pass close to still earlier estimates.
        `message` makes the estimate that would follow.
        """
        cases, events = estimator.n_records - self.n_records, estimator.n_events - self.n_events
        if least <= 1 or cases >= least:
            return True
        if cases or events:
            return not is_replaying and max(-cases, abs(events)) >= least
        if not (is_replaying or was_amended):
            return True
        totals = _totals(message())
        shared = totals.keys() & self.totals
        return bool(shared) and all(
            math.isclose(totals[part], self.totals[part], rel_tol=1e-7) for part in shared
        )


def _totals(message: Message) -> dict[str, float]:
    figures = {
        "beta": message["beta"],
        "curves": [one for curve in message.get("curves", []) for one in curve["estimate"]],
        "tables": [row["estimate"] for row in message.get("tables", [])],
    }
    totals = {part: float(np.nansum(abs(np.array(own, float)))) for part, own in figures.items()}
    return {part: total for part, total in totals.items() if total}
