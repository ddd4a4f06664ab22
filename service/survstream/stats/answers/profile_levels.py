"""A profile's quantile can be identified although the terms that make it up are not.

Follow-up may end before the reference group's median, and long after a high-risk group's.
"""

from dataclasses import dataclass, replace

import numpy as np

from survstream.stats.answers._limits import Margins, deviations_of, profile_margins
from survstream.stats.compiled import Array, plain
from survstream.stats.identification import (
    MIN_OWN_EVENTS_ABOVE,
    Identification,
    Reason,
    too_few_entered,
    typical_records,
)

_HARMLESS = [Reason.IDENTIFIED, Reason.BEYOND_FOLLOW_UP, Reason.TOO_FEW_EXCESS_DEATHS]


@dataclass(frozen=True)
class ProfileLevels:
    beta: Array  # with nothing blanked
    found: Identification
    variances: Array | None = None  # see level_variances

    def levels(self, z: Array, used: Array) -> Array:
        """Where z'beta passes a coefficient's rule, and only follow-up blanks its terms."""
        return self.levels_of_each(z[None], used[None])[:, 0]

    def levels_of_each(self, design: Array, used: Array) -> Array:
        """The same, with a column for each row of the design."""
        found = self.found
        assert found.contrasts is not None
        assert found.above is not None
        contrasts = (design * used) @ found.contrasts
        share = 1 / (contrasts * contrasts).sum(axis=1)  # of the records that are like it
        units = contrasts * np.sqrt(share)[:, None]
        events = typical_records(found.above, units)
        if found.overtaken is not None:
            events[1:] *= np.clip(1 - found.overtaken @ contrasts.T, 0, 1)
        events = np.minimum.accumulate(events)[1:]
        enough = (events >= found.needed) & (events * share >= MIN_OWN_EVENTS_ABOVE)
        if found.excess:
            enough &= found.excess.is_clear(contrasts)
        if found.trusted is not None:
            enough[found.trusted :] = False
        if found.risk is not None:
            enough &= ~too_few_entered(found.risk, units, share, enough)
        levels: Array = enough & ~(~np.isin(found.reasons, _HARMLESS) @ used.T)
        return levels

    def margins(self, taus: Array, z: Array, used: Array, se: Array) -> Margins:
        """Of that profile's quantiles, whose `se` is NaN where they are not identified."""
        assert self.found.contrasts is not None
        errors = np.zeros(len(taus))
        if self.variances is not None:  # which a fit pickled by an earlier release lacks
            errors = deviations_of(z @ self.found.contrasts, plain(self.variances))
        return profile_margins(taus, self.beta[:, used] @ z[used], se, errors)

    def records_like(self, z: Array) -> float:
        """Infinite with weights, which may be chosen to give less error than a plain sample."""
        assert self.found.contrasts is not None
        contrast = z @ self.found.contrasts
        return float(self.found.size / (contrast @ contrast))

    def without(self, terms: Array) -> "ProfileLevels":
        return replace(self, beta=np.where(terms, np.nan, self.beta))
