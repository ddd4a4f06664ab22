"""The sign that deaths are known to a later date than the living are."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from survstream.records.quality.sample import Sample, Sign

_RISE, _FEWEST_DEATHS = 2.0, 10


def linkage_signs(sample: Sample) -> Iterator[Sign]:
    """Under sound follow-up, the deaths thin out with the living who are still observed.

    So the death rate after four fifths of the last contacts is set against that before.
    """
    time, used = sample.spec.time, sample.used
    if not time.start or time.presume_alive or not sample.censored.any():
        return
    days = np.array([sample.values[time.start][used], sample.first_filled(time.ends)[used]])
    days = np.minimum(days, time.last_day.toordinal() if time.last_day else np.inf).astype(int)
    first = int(days.min())
    start, end, is_event = days[0] - first, days.max(axis=0) - first, sample.events[used]
    starts, contacts, deaths = (
        np.bincount(one, minlength=end.max() + 1) for one in (start, end[~is_event], end[is_event])
    )
    at_risk = (starts - contacts - deaths).cumsum() + contacts + deaths
    early, middle, late = contacts.cumsum().searchsorted(np.array([0.1, 0.5, 0.8]) * contacts.sum())
    before, after = slice(max(early - 365, 0), middle), slice(late + 1, None)
    earlier, later = deaths[before].sum(), deaths[after].sum()
    if min(earlier, later) < _FEWEST_DEATHS:
        return
    rise = later / at_risk[after].sum() / (earlier / at_risk[before].sum())
    if rise < _RISE or np.log(rise) < 4 * np.sqrt(1 / later + 1 / earlier):
        return
    seen, last = (date.fromordinal(first + int(day)) for day in (late, end[is_event].max()))
    closing = "see that time.closing_date is" if time.closing_date else "set time.closing_date to"
    words = (
        f"deaths are known up to {last:%Y-%m}, but four in five of the living were last seen by "
        f"{seen:%Y-%m}, and after that the death rate is {rise:.0f} times as high. If deaths come "
        f"by linkage, survival is too short: {closing} the date up to which they are complete, "
        "and set time.presume_alive = true"
    )
    yield Sign("linkage", "", words)
