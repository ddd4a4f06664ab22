"""Work that is shared among the cores, with results that do not depend on how many there are."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np

from survstream.stats.compiled import Array

_Parts = tuple[Array, ...]


def usable_cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def sum_in_threads(work: Callable[[int], _Parts], jobs: range) -> _Parts:
    """The sums of the jobs' arrays, added in the jobs' order."""
    if len(jobs) == 1:
        return work(jobs[0])
    with ThreadPoolExecutor(usable_cores()) as pool:
        return reduce(lambda total, parts: tuple(map(np.add, total, parts)), pool.map(work, jobs))
