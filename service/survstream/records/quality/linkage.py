"""The sign that deaths are known to a later date than the living are."""

from datetime import date

import numpy as np

from survstream.records.spec import TimeSpec
from survstream.stats.compiled import Array

_FIRST_DAY, _DAYS = date(1800, 1, 1).toordinal(), 146_100  # any date that is read
_RISE, _FEWEST_DEATHS = 2.0, 10


class Calendar:
    """Under sound follow-up, the deaths thin out with the living who are still observed."""

    def __init__(self, spec: TimeSpec) -> None:
        self._last = spec.last_day.toordinal() if spec.last_day else None
        self._starts, self._contacts, self._deaths = np.zeros((3, _DAYS))

    def observe(self, days: Array, events: Array) -> None:
        """`days` has the start and the end of each case that is used."""
        days = np.minimum(days, self._last or np.inf)
        start, end = (np.maximum.accumulate(days, axis=1) - _FIRST_DAY).clip(0).astype(int).T
        self._starts += np.bincount(start, minlength=_DAYS)
        self._contacts += np.bincount(end[events == 0], minlength=_DAYS)
        self._deaths += np.bincount(end[events == 1], minlength=_DAYS)

    def warnings(self) -> list[str]:
        """From the death rate after four fifths of the last contacts, against that before."""
        contacts, leaving = self._contacts.cumsum(), self._contacts + self._deaths
        at_risk = (self._starts - leaving).cumsum() + leaving
        early, middle, late = np.searchsorted(contacts, np.array([0.1, 0.5, 0.8]) * contacts[-1])
        before, after = slice(max(early - 365, 0), middle), slice(late + 1, None)
        earlier, deaths = self._deaths[before].sum(), self._deaths[after].sum()
        if not contacts[-1] or min(earlier, deaths) < _FEWEST_DEATHS:
            return []
        rise = deaths / at_risk[after].sum() / (earlier / at_risk[before].sum())
        if rise < _RISE or np.log(rise) < 4 * np.sqrt(1 / deaths + 1 / earlier):
            return []
        seen, last = (
            date.fromordinal(_FIRST_DAY + int(day))
            for day in (late, np.flatnonzero(self._deaths)[-1])
        )
        return [
            f"deaths are known up to {last}, but four in five of the living were last seen by "
            f"{seen}, and after that the death rate is {rise:.0f} times as high. If deaths come by "
            "linkage, survival is too short: set time.closing_date to the date up to which they "
            "are complete, and time.presume_alive = true"
        ]
