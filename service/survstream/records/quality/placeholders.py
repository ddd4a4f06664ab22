"""Values that stand for "unknown" or "not yet". They are told by the heap that they make."""

import re
from collections.abc import Iterator
from datetime import date

import numpy as np

from survstream.records.quality.sample import RECURRING, Sample, Sign, records
from survstream.records.reading.dates import century_note
from survstream.stats.compiled import Array

_LIKE_A_CODE = re.compile(r"9|77+|88+|99+\d?")
_NINES = 10.0 ** np.arange(3, 10) - 1
_OUTERMOST, _MANY_VALUES, _NEIGHBOURS = 12, 10, 5
_DECADE = 3653


def placeholder_signs(sample: Sample) -> Iterator[Sign]:
    time = sample.spec.time
    for name, values in sample.values.items():
        if name in sample.spec.date_fields:
            continue
        # A study may end on one day for all who are left, long after its last event.
        last = values[sample.censored].max(initial=0) if name in time.ends else np.nan
        last = np.nan if (values[sample.events] == last).any() else last
        if heaps := placeholders(values[sample.used], sample.least, plausible=(0, last)):
            counts = " and ".join(f"{x:.15g} in {records(n)}" for x, n in heaps.items())
            it, means = ("it was", "it means") if len(heaps) == 1 else ("each was", "they mean")
            unless = "" if sample.is_whole else " unless rejected as a stray"
            words = (
                f"field {name!r} has {counts}, unlike its other values, and {it} used as a "
                f"number{unless}; if {means} unknown, declare missing = "
                f"[{', '.join(f'{x:.15g}' for x in heaps)}]"
            )
            yield Sign("sentinel", name, words)


def date_signs(sample: Sample) -> Iterator[Sign]:
    """Only a warning depends on today's date, so a replay gives the same rows."""
    time, tomorrow = sample.spec.time, date.today().toordinal() + 1
    remedy = "add it to time.missing, as the data spell it"
    for name in time.fields if time.start else ():
        days, counts = _distinct(sample.values[name])
        early = np.flatnonzero(np.diff(days[: RECURRING + 1]) > _DECADE)
        if len(early) and counts[heap := counts[: early[-1] + 1].argmax()] >= RECURRING:
            years = (days[early[-1] + 1] - days[heap]) // 365.25
            words = (
                f"field {name!r} has {date.fromordinal(int(days[heap]))} in "
                f"{records(counts[heap])}, {years:.0f} years before its other dates; if it is a "
                f"placeholder for an unknown date, {remedy}"
            )
            yield Sign("sentinel", name, words)
        late = np.where(days > tomorrow, counts, 0)
        if late.sum() < sample.least:
            continue
        words = f"field {name!r} has a date in the future in {records(late.sum())}"
        if late.max() >= max(RECURRING, late.sum() / 2):
            heaped = date.fromordinal(int(days[late.argmax()]))
            words += f", of which {late.max():,} have {heaped}; if it is a placeholder, {remedy}"
        else:
            words += f"; correct those dates{century_note(time.format)}"
        yield Sign("future_date", name, words)


def placeholders(
    values: Array, least: int = 1, plausible: tuple[float, ...] = (0,)
) -> dict[float, int]:
    """The values that seem to be codes, with their counts.

    A run of nines needs only `least` records. What is `plausible` must lie much farther out.

    >>> placeholders(np.array([*range(40, 90), -1, -1, -1, 200, 200, 200]))
    {-1.0: 3, 200.0: 3}
    """
    x, counts = _distinct(values)
    found = _beyond_gap(x, counts, least, plausible)
    found |= _beyond_gap(-x[::-1], counts[::-1], least, plausible)[::-1]
    # A measure that is never negative, but for one value.
    negative = (x < 0) & ~found
    if negative.sum() == 1 and len(x) > _MANY_VALUES:
        found |= negative & (x % 1 == 0) & (counts >= RECURRING)
    # A code among the real values, such as an age of 99, towers over its neighbours.
    for at in np.flatnonzero((counts >= max(10, counts.sum() / 100)) & (abs(x) > 9)):
        around = np.delete(counts, at)[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
        is_cap = at == len(x) - 1 and x[at] - x[at - 1] <= 1  # as for "99 and over"
        if len(x) > _MANY_VALUES and _is_like_a_code(x[at]) and not is_cap:
            found[at] |= counts[at] >= 8 * around.max()
    return dict(zip(x[found].astype(float).tolist(), counts[found].tolist(), strict=True))


def _beyond_gap(x: Array, counts: Array, least: int, plausible: tuple[float, ...]) -> Array:
    """Flags the highest of these increasing values, if a wide gap parts them from the others."""
    first = max(len(x) - _OUTERMOST, len(x) // 2, 2)
    is_heap = counts[first:] >= np.where(np.isin(abs(x[first:]), _NINES), least, RECURRING)
    heaps, sizes = x[first:][is_heap], counts[first:][is_heap]
    for at in range(first, len(x)):
        is_near = abs(x[at:, None] - heaps) <= 0.02 * abs(heaps)  # 990 goes with 999
        if not is_near.any(axis=1).all():
            continue
        heap, size = heaps[is_near[0]][-1], sizes[is_near[0]][-1]
        if _is_like_a_code(heap):
            ranges = 0.5 if at >= _MANY_VALUES and size >= RECURRING else 1.0
        else:  # a scale that doubles, or grows tenfold, must pass
            ranges = 10 if at < _MANY_VALUES else 4 if abs(heap) in plausible else 1.1
        if x[at] - x[at - 1] > ranges * (x[at - 1] - x[0]):
            return np.arange(len(x)) >= at
    return np.zeros(len(x), bool)


def _is_like_a_code(x: float) -> bool:
    return abs(x) >= 9 and bool(_LIKE_A_CODE.fullmatch(f"{abs(x):.15g}".replace(".", "")))


def _distinct(values: Array) -> tuple[Array, Array]:
    return np.unique(values[np.isfinite(values)], return_counts=True)
