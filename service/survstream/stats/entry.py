"""Delayed entry. A record that enters at e is that record less one that is censored at e."""

from typing import NamedTuple

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.rows import Rows
from survstream.stats.tallies import events_above
from survstream.stats.weighting import effective

_AFTER_TIES = 1e-8  # in log time: a record is not at risk of an event at its very entry


class Entries(NamedTuple):
    """The rows that enter after time 0, and their centred log times of entry."""

    late: Array
    y: Array

    @classmethod
    def of(cls, rows: Rows, frame: Frame) -> "Entries":
        late = np.flatnonzero(rows.entry)
        return cls(late, np.log(rows.entry[late]) - frame.origin[0] + _AFTER_TIES)


class RiskSets(NamedTuple):
    """Sums of z z' at time 0 and then at each plane."""

    at_risk: Array
    waiting: Array  # the records that have yet to enter

    @classmethod
    def of(cls, crossings: Array, entries: Array) -> "RiskSets":
        """From the crossings of the records, and those of their entries."""
        remaining, waiting = (
            stack[::-1].cumsum(axis=0)[::-1] for stack in (crossings.sum(axis=0), entries)
        )
        return cls(remaining - waiting, waiting)


def counted(
    crossings: list[Array], entries: Array | None, gram: Array, basis: Basis
) -> tuple[Array, RiskSets | None]:
    """The events above each plane and the risk sets, in records.

    `crossings` and `entries` each hold the sums with w, and then, if it is not 1, with w^2.
    """

    def in_records(*sums: Array) -> Array:
        return sums[0] if len(sums) == 1 else effective(sums[0], sums[1], gram, basis)

    above = in_records(*map(events_above, crossings))
    if entries is None:
        return above, None
    return above, RiskSets(*map(in_records, *map(RiskSets.of, crossings, entries)))
