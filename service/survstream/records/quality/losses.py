"""Records that are left out or rejected, and are unlike the others in their outcome."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from survstream.records.outcomes import Fault, LeftOut
from survstream.records.quality.sample import BLANKS, Sample, Sign, records
from survstream.records.spec import ModelSpec
from survstream.records.values import codes
from survstream.stats.compiled import Array

_LEANING_ODDS, _LEANING_DEVIANCE = 1.5, 12  # the latter is passed by chance once in 2,000
_MANY_BLANKS = 0.15


def loss_signs(sample: Sample) -> Iterator[Sign]:
    if len(sample.lost):
        yield from _blank_status(sample)
        yield from _leanings(sample)


def _blank_status(sample: Sample) -> Iterator[Sign]:
    """Such a record has no outcome to lean by, so its dates, its time or their number must tell."""
    event, at = sample.spec.event, sample.lost
    undeclared = [place for place, blank in enumerate(BLANKS) if blank not in codes(event.missing)]
    at = at[np.isnan(sample.reports.rows.event[at]) & np.isin(sample.status[at], undeclared)]
    if len(at) < sample.least:
        return
    blanks = json.dumps([BLANKS[int(place)].upper() for place in np.unique(sample.status[at])])
    words = f"field {event.field!r} is blank in {records(len(at))}, left out"
    unknown = f"if it means unknown, declare missing = {blanks} in model.event"
    dated = int(np.isfinite(sample.first_filled(sample.event_fields)[at]).sum())
    if dated >= max(sample.least, len(at) / 10):
        words += (
            f", of which {dated:,} have a value in {sample.event_fields[0]!r}, as a death does. "
            f"Losing them makes survival too long: fill in their status; or {unknown}"
        )
    elif why := _why_one_outcome(sample, at):
        words += (
            f", and {why}, so a whole outcome may be lost. If a blank means alive, add {blanks} "
            f"to the censored codes, or if dead to the event codes; {unknown}"
        )
    if words.endswith(unknown):
        yield Sign("blank_status", event.field, words)


def _why_one_outcome(sample: Sample, blank: Array) -> str | None:
    if sample.used.any() and not (sample.events.any() and sample.censored.any()):
        return f"every other case is {'an event' if sample.events.any() else 'censored'}"
    if (share := len(blank) / (len(blank) + sample.used.sum())) >= _MANY_BLANKS and len(blank) > 9:
        return f"they are {share:.0%} of the cohort"
    time = sample.spec.time
    times = sample.first_filled(time.ends) - (sample.values[time.start] if time.start else 0)
    own, others = (one[np.isfinite(one)] for one in (times[blank], np.sort(times[sample.used])))
    if not (len(own) and len(others)):
        return None
    # Mann and Whitney's test.
    ranks = others.searchsorted(own) + others.searchsorted(own, "right")
    excess = ranks.mean() / (2 * len(others)) - 0.5
    if abs(excess) > max(0.1, math.sqrt(_LEANING_DEVIANCE / 12 * (1 / len(own) + 1 / len(others)))):
        return f"their times are {'longer' if excess > 0 else 'shorter'} than the others'"
    return None


def _leanings(sample: Sample) -> Iterator[Sign]:
    used, events = np.array([sample.censored.sum(), sample.events.sum()]), sample.reports.rows.event
    at = sample.lost[~np.isnan(events[sample.lost])]
    lost: defaultdict[str, Array] = defaultdict(lambda: np.zeros(2))  # censored, events
    usual: dict[str, Fault] = {}
    tally = Counter(zip(sample.reports.faults[at], events[at].tolist(), strict=True))
    for (fault, event), count in tally.most_common():
        lost[fault.field][int(event)] += count
        usual.setdefault(fault.field, fault)
    groups = {name: counts for name, counts in lost.items() if _leans(used, counts)}
    if not groups and _leans(used, everyone := sum(lost.values(), np.zeros(2))):
        groups = {", ".join(lost): everyone}
    for name, counts in groups.items():
        share, usual_share = counts[1] / counts.sum(), used[1] / used.sum()
        words = (
            f"the {records(counts.sum())} left out or rejected for field {name!r} lean to one "
            f"outcome: {share:.0%} are events, against {usual_share:.0%} of those used, which may "
            f"bias the fit; {_remedy(sample.spec, usual.get(name), share > usual_share)}"
        )
        yield Sign("leaning", name, words)


def _leans(used: Array, lost: Array) -> bool:
    """By the odds ratio, and the likelihood-ratio test, of outcome against use."""
    table = np.array([used, lost])
    if not (table.sum(axis=0).all() and table.sum(axis=1).all()):
        return False
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    deviance = 2 * (table * np.log(np.maximum(table, 1) / expected)).sum()
    (a, b), (c, d) = table + 0.5
    is_large = abs(math.log(a * d / (b * c))) >= math.log(_LEANING_ODDS)
    return bool(is_large and deviance >= _LEANING_DEVIANCE)


def _remedy(spec: ModelSpec, fault: Fault | None, are_events: bool) -> str:
    """Only what applies, and is not set already."""
    time = spec.time
    if fault and fault.field in {c.field for c in spec.covariates.values() if c.levels}:
        return "correct those values, or declare them as a level of their own"
    if not isinstance(fault, LeftOut):
        return "correct those values"
    if fault.reason != "missing_time" or fault.field == time.start or time.presume_alive:
        return "fill in those values"
    remedies = []
    if len(time.ends) == 1:
        key = "end" if time.start else "field"
        remedies += [f"if the dead and the living have a column each, list both in time.{key}"]
    if time.start and not are_events:
        keys = "time.presume_alive" if time.last_day else "time.closing_date and time.presume_alive"
        remedies += [f"if every death up to some date is known, set {keys}"]
    return "; ".join(remedies) or "fill in those values"
