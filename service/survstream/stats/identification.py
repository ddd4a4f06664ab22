"""Which coefficients the data identify, and why the others are blank."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from survstream.errors import InputError
from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.descent import dot
from survstream.stats.entry import RiskSets
from survstream.stats.factors import identity, inverse_roots

MIN_EVENTS_ABOVE = 20
MIN_OWN_EVENTS_ABOVE = 2
MIN_OWN_RECORDS_BELOW = 0.5
# While most have yet to enter, a tenth of all must be at risk, within these bounds.
AT_RISK_BOUNDS, MIN_OWN_AT_RISK = (50, 300), 10
MIN_SIGNAL = 10  # squared standard errors, by which deaths must exceed those expected


class Reason(IntEnum):
    IDENTIFIED = 0
    NO_RECORDS = 1
    CONSTANT = 2
    COLLINEAR = 3
    NO_EVENTS = 4
    BEYOND_FOLLOW_UP = 5
    TOO_FEW_RECORDS = 6
    BATCHES_TOO_SMALL = 7
    TOO_FEW_ENTERED = 8
    TOO_FEW_EXCESS_DEATHS = 9
    NEEDS_REFIT = 10


EXPLANATIONS = {
    Reason.NO_RECORDS: "the model holds no records",
    Reason.CONSTANT: "it is constant in the records so far, so the model is fitted without it",
    Reason.COLLINEAR: "it is collinear with earlier terms, so the model is fitted without it",
    Reason.NO_EVENTS: "there are no events in a group that it describes",
    Reason.BEYOND_FOLLOW_UP: "too few events were observed after this quantile",
    Reason.TOO_FEW_RECORDS: "too few records carry the term to reach so low a quantile",
    Reason.BATCHES_TOO_SMALL: "too many batches could not identify this quantile on their own",
    Reason.TOO_FEW_ENTERED: (
        "too few records were under observation at or before this quantile, since most entered "
        "later; set landmark to a time by which more had entered, to model survival from then on"
    ),
    Reason.TOO_FEW_EXCESS_DEATHS: (
        "too few deaths beyond those that the life table expects were observed after this "
        "quantile, so net survival may level off or reach the horizon before it"
    ),
    Reason.NEEDS_REFIT: (
        "another term has too few excess deaths here, and only an exact fit can then tell this "
        "one: refit, or track the cases (keep_records in the library)"
    ),
}


class Excess(NamedTuple):
    """What judges the excess deaths of net survival: in all, and then above each plane."""

    signal: Array  # whitened; see against_noise
    one: Array
    gram: Array

    def is_clear(self, contrasts: Array) -> Array:
        """At each level, for contrasts between records, from the whitened coefficients."""
        signal = np.minimum.accumulate(typical_records(self.signal, contrasts))
        clear: Array = signal[1:] >= MIN_SIGNAL
        return clear

    def of_terms(self, origin: Array) -> Array:
        """Each term as such a contrast: across a 0/1 term, or across two SD of a number.

        The intercept is the reference group's, with each number at its median.
        """
        mean, square = self.gram[0] / self.gram[0, 0], self.gram.diagonal() / self.gram[0, 0]
        is_flag = np.isclose(abs(mean), square)
        contrasts = np.diag(np.where(is_flag, 1.0, 2 * np.sqrt(abs(square - mean**2))))
        contrasts[0, 1:] = -(is_flag & (origin == 1))[1:].astype(float)
        return contrasts


class Identification(NamedTuple):
    reasons: Array  # a Reason for each level and term
    events: Array  # above the plane, counted as typical records for that term
    needed: float
    share: Array  # of the records that carry each term
    contrasts: Array | None = None  # each term's coefficient, from the whitened ones
    above: Array | None = None  # the events above each plane, whitened
    size: float = np.inf  # the number of records, unless they are weighted
    risk: RiskSets | None = None  # whitened too, with delayed entry
    overtaken: Array | None = None  # see identify
    excess: Excess | None = None  # with net survival
    trusted: int | None = None  # how many of the levels, if not all; see short_of_plateau

    def short_of_plateau(self) -> "Identification":
        """With all terms blank from the first level at which one lacks excess deaths.

        Its plane has no fixed place there, so streamed sums were linearised all over, and pass
        their errors on to the other terms.
        """
        lacking = np.isin(self.reasons, [Reason.TOO_FEW_EXCESS_DEATHS, Reason.NO_EVENTS])
        if not lacking.any():
            return self
        first, reasons = int(lacking.any(axis=1).argmax()), self.reasons.copy()
        reasons[first:][reasons[first:] == Reason.IDENTIFIED] = Reason.NEEDS_REFIT
        return self._replace(reasons=reasons, trusted=first)

    def explain(self, level: int, term: int) -> str:
        reason, found = Reason(self.reasons[level, term]), max(self.events[level, term], 0)
        own = found * self.share[term]
        if reason == Reason.BEYOND_FOLLOW_UP and found < self.needed:
            counts = f"they count for {int(found)}, and {np.ceil(self.needed):.0f} are needed"
            remedy = "; min_events_above lowers that" if self.needed == MIN_EVENTS_ABOVE else ""
            return f"{EXPLANATIONS[reason]} ({counts}{remedy})"
        if reason == Reason.BEYOND_FOLLOW_UP and own < MIN_OWN_EVENTS_ABOVE:
            counts = f"{int(own)} carry the term, and {MIN_OWN_EVENTS_ABOVE} are needed"
            return f"{EXPLANATIONS[reason]} ({counts})"
        return EXPLANATIONS[reason]


def identify(
    taus: Array,
    frame: Frame,
    basis: Basis,
    above: Array,
    support: Array,
    needed: float,
    share: Array | None = None,
    risk: RiskSets | None = None,
    overtaken: Array | None = None,
    excess: Excess | None = None,
) -> Identification:
    """For a coefficient c'beta, the share of its information that lies in events above the plane
    is c'G^-1 c / c'E^-1 c, with G the sum of z z' over all records and E that over those events.

    With weights, `share` is each term's part of the whole weight. If the events were counted at
    other planes than the published ones, `overtaken` times a whitened z is the part of those like
    z that lie between the two.
    """
    size, share = (support[0], support / support[0]) if share is None else (np.inf, share)
    to_user, above = frame.uncentre() @ basis.matrix, basis.whiten(above)
    contrasts = to_user.copy()
    if excess:
        above = above + excess.one
    if basis.aliased:
        contrasts[list(basis.aliased)] = 1.0
    contrasts /= np.sqrt((contrasts * contrasts).sum(axis=1, keepdims=True))
    events = typical_records(above, contrasts)
    if overtaken is not None:
        events[1:] *= np.maximum(1 - abs(overtaken @ contrasts.T) / np.sqrt(share + 1e-300), 0)
    events = np.minimum.accumulate(events)

    enough = (events[1:] >= needed) & (events[1:] * share >= MIN_OWN_EVENTS_ABOVE)
    if excess:
        between = excess.of_terms(frame.origin) @ basis.matrix
        between[list(basis.aliased)] = 1.0
        enough &= excess.is_clear(between)
    reasons = ~enough * int(Reason.TOO_FEW_EXCESS_DEATHS if excess else Reason.BEYOND_FOLLOW_UP)
    if taus[0] * min(support.tolist()) < MIN_OWN_RECORDS_BELOW:
        reasons[enough & (taus[:, None] * support < MIN_OWN_RECORDS_BELOW)] = Reason.TOO_FEW_RECORDS
    if risk is not None:
        risk = RiskSets(*map(basis.whiten, risk))
        reasons[too_few_entered(risk, contrasts, share, enough)] = Reason.TOO_FEW_ENTERED
    for term, count in enumerate(events[0].tolist()):
        if abs(count) < 0.1:
            reasons[:, term] = Reason.NO_EVENTS
    for term, relation in basis.aliased.items():
        reasons[:, term] = Reason.CONSTANT if is_constant(relation, term) else Reason.COLLINEAR
    counted = above, size, risk, overtaken, excess
    return Identification(reasons, events[1:], needed, share, to_user, *counted)


def typical_records(moments: Array, contrasts: Array) -> Array:
    """How many would hold the information on each contrast that these whitened sums do."""
    padded = moments + 1e-4 * identity(contrasts.shape[1])
    roots, definite = inverse_roots(padded)
    if definite:
        return _inverse_variances(roots, plain(contrasts))
    records: Array = 1 / ((contrasts @ np.linalg.inv(padded)) * contrasts).sum(axis=2)
    return records


@kernel
def _inverse_variances(roots: Array, contrasts: Array) -> Array:
    records = np.empty((len(roots), len(contrasts)))
    for k in range(len(roots)):
        for c in range(len(contrasts)):
            variance = 0.0
            for j in range(roots.shape[1]):
                variance += dot(roots[k, j], contrasts[c]) ** 2
            records[k, c] = 1 / variance
    return records


def too_few_entered(risk: RiskSets, contrasts: Array, share: Array, enough: Array) -> Array:
    """Each level rests on the risk sets below it, so one that is thin blanks all above."""
    at_risk = typical_records(risk.at_risk, contrasts)
    with_later = typical_records(risk.at_risk + risk.waiting, contrasts)
    thin = (at_risk < np.clip(with_later / 10, *AT_RISK_BOUNDS)) | (
        at_risk * share < MIN_OWN_AT_RISK
    )
    thin &= with_later > 2 * at_risk + 1
    thin[2:] &= enough[:-1]  # past the end of follow-up, that is the reason
    blank: Array = np.logical_or.accumulate(thin)[1:]
    return blank


def is_constant(relation: Array, term: int) -> bool:
    return not np.any(np.abs(relation[1:term]) > 1e-12)


def check_bar(min_events_above: float | None) -> float | None:
    is_number = isinstance(min_events_above, int | float | np.number)
    if min_events_above is not None and not (is_number and 1 <= min_events_above < np.inf):
        raise InputError(f"min_events_above must be a number from 1 up, not {min_events_above!r}")
    return min_events_above
