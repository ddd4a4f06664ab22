"""Records whose status and whose dates, or times, contradict each other."""

import re
from collections.abc import Iterator

import numpy as np

from survstream.records.quality.sample import Sample, Sign, records
from survstream.records.spec.event_names import may_mean_death
from survstream.records.values import fold

_CAUSE_SPECIFIC = re.compile("cause|specific|cancer|dss|css")


def contradictions(sample: Sample) -> Iterator[Sign]:
    yield from _censored_with_event_time(sample)
    if sample.event_fields:
        yield from _events_at_last_contact(sample)


def _censored_with_event_time(sample: Sample) -> Iterator[Sign]:
    """A death of another cause is censored and has a date, so only the living's code is judged."""
    spec, status = sample.spec, sample.spec.event.field
    name = (sample.event_fields or spec.time.ends)[0]
    if not (sample.event_fields or (spec.time.presume_alive and may_mean_death(name))):
        return
    filled = np.isfinite(sample.values[name])
    codes, counts = np.unique(sample.status[sample.censored & ~filled], return_counts=True)
    if not len(codes):
        return
    living = sample.censored & (sample.status == codes[counts.argmax()])
    if _CAUSE_SPECIFIC.search(fold(status)) and (living == sample.censored).all():
        return  # one code serves for the living and for the other deaths
    if spec.time.last_day:  # a death after it is rightly censored
        living &= sample.values[name] <= spec.time.last_day.toordinal()
    if (count := (living & filled).sum()) >= sample.least:
        words = (
            f"field {status!r} says censored, but {name!r} has a value, in {records(count)}, "
            "which counted as censored. If they had the event, correct the status; if that value "
            "is a placeholder, add it to time.missing; if they died of another cause, give that "
            "a censored code of its own"
        )
        yield Sign("censored_with_event_time", name, words)


def _events_at_last_contact(sample: Sample) -> Iterator[Sign]:
    time, contact, name = sample.spec.time, sample.contact_field, sample.event_fields[0]
    own = sample.first_filled(sample.event_fields)
    if (count := (sample.events & np.isnan(own)).sum()) >= sample.least:
        words = (
            f"field {sample.spec.event.field!r} has the event, but {name!r} is missing, in "
            f"{records(count)}, so the event was put at {contact!r}. If it came later, survival "
            f"is too short: fill in {name!r}; or correct the status, or its declared codes"
        )
        yield Sign("event_without_time", name, words)
    is_early = sample.events & (sample.first_filled(time.ends) < own)
    if (count := is_early.sum()) >= sample.least:
        key = "time.end" if time.start else "time.field"
        words = (
            f"{key} lists {contact!r} before {name!r}, so in {records(count)} the event was put "
            f"at the earlier {contact!r}, and survival is too short; list {name!r} first"
        )
        yield Sign("contact_listed_first", contact, words)
