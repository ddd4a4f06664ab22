"""A profile's quantile can be identified although the terms that make it up are not.

Follow-up may end before the reference group's median, and long after a high-risk group's.
"""

from dataclasses import dataclass

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.identification import (
    MIN_OWN_EVENTS_ABOVE,
    Identification,
    Reason,
    too_few_entered,
    typical_records,
)


@dataclass(frozen=True)
class Reach:
    beta: Array  # with nothing blanked
    found: Identification

    def levels(self, z: Array, used: Array) -> Array:
        """Where z'beta passes a coefficient's rule, and only follow-up blanks its terms."""
        found = self.found
        assert found.contrasts is not None
        assert found.above is not None
        contrast = (z * used) @ found.contrasts
        leverage = contrast @ contrast  # its inverse is the share of the records that are like it
        unit, share = contrast[None] / np.sqrt(leverage), np.array([1 / leverage])
        events = np.minimum.accumulate(typical_records(found.above, unit))[1:]
        enough = (events >= found.needed) & (events * share >= MIN_OWN_EVENTS_ABOVE)
        if found.risk is not None:
            enough &= ~too_few_entered(found.risk, unit, share, enough)
        harmless = np.isin(found.reasons[:, used], [Reason.IDENTIFIED, Reason.BEYOND_FOLLOW_UP])
        levels: Array = enough[:, 0] & harmless.all(axis=1)
        return levels

    def without(self, terms: Array) -> "Reach":
        return Reach(np.where(terms, np.nan, self.beta), self.found)
