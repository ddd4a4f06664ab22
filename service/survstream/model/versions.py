"""Which of a tracked case's versions is the newest, when they lie in several partitions.

A stamp is three numbers: the version field, the message's timestamp, and its partition. The first
is NaN if there is none, and all are for a case that has no stamp yet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survstream.records.reports import Reports
from survstream.stats.compiled import Array, kernel

VERSION, TIMESTAMP, PARTITION = range(3)


class Stamps(NamedTuple):
    """For each report: its own, and the one that its case had before the batch."""

    own: Array
    held: Array


def no_stamps(count: int) -> Array:
    return np.full((count, 3), np.nan)


def stamps_of(reports: Reports, timestamps: Sequence[int], partitions: Sequence[int]) -> Array:
    stamps = no_stamps(len(reports))
    stamps[:, TIMESTAMP], stamps[:, PARTITION] = timestamps, partitions
    if (versions := reports.versions) is not None:
        # In a delete, a change feed puts zero for what the database did not send.
        is_known = np.isfinite(versions) & (reports.has_row | (versions != 0))
        stamps[is_known, VERSION] = versions[is_known]
    return stamps


@kernel
def judge(cases: Array, rejected: Array, own: Array, held: Array) -> tuple[Array, Array, Array]:
    """Whether each report is stale, and its case's stamps just before and just after it.

    Within a partition the later report wins. It keeps the higher stamp, so that the winner is the
    same in whatever order the partitions are read.
    """
    stale, last = np.zeros(len(cases), np.bool_), np.full(len(cases), -1)
    before, after = held.copy(), held.copy()
    for i in range(len(cases)):
        if rejected[i]:
            continue
        earlier = last[cases[i]]
        for part in range(3 if earlier >= 0 else 0):
            before[i, part] = after[earlier, part]
        follows = own[i, PARTITION] == before[i, PARTITION]
        if not follows and _is_older(own[i], before[i]):
            stale[i] = True
            continue
        for part in range(3):
            after[i, part] = np.fmax(own[i, part], before[i, part]) if follows else own[i, part]
        last[cases[i]] = i
    return stale, before, after


@kernel
def _is_older(one: Array, other: Array) -> bool:
    """By the first number that both have, and in which they differ."""
    for part in range(3):
        if one[part] < other[part]:
            return True
        if one[part] > other[part]:
            return False
    return False
