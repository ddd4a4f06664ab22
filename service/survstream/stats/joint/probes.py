"""The squares and products that the model leaves out, and that its checks probe."""

from functools import lru_cache
from itertools import combinations, product

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.estimator import Covariate, Setup
from survstream.stats.rows import Rows

MAX_PROBES = 12
_MAX_ENTRIES = 240  # probes times (terms + probes), which a level's time and memory follow


def choose_probes(setup: Setup, rows: Rows) -> Array | None:
    """Pairs of terms to multiply: bends first, then interactions, as far as there is room."""
    p, covariates = len(setup.terms), _covariates(setup)
    chosen: list[tuple[int, int]] = []
    room = max(m for m in range(MAX_PROBES + 1) if m * (p + m) <= _MAX_ENTRIES) * setup.checks
    columns = dict(enumerate(rows.covariates.T, start=1))

    def is_flag(j: int) -> bool:
        return all(((part == 0) | (part == 1)).all() for part in (columns[j][:99], columns[j]))

    def are_exclusive(j: int, m: int) -> bool:  # such as two levels of one category
        if (columns[j][:99] * columns[m][:99]).any():
            return False
        one, other = columns[j] != 0, columns[m] != 0
        return bool(one.any() and other.any() and not (one & other).any())

    for one in covariates:
        if len(chosen) < room and one.may_bend and not is_flag(one.columns[0]):
            chosen.append((one.columns[0], one.columns[0]))
    for one, other in combinations(covariates, 2):
        pairs = list(product(one.columns, other.columns))
        if len(chosen) + len(pairs) <= room and not set(one.columns) & set(other.columns):
            chosen += [pair for pair in pairs if not are_exclusive(*pair)]
    return np.array(chosen) if chosen else None


def _covariates(setup: Setup) -> tuple[Covariate, ...]:
    own = (Covariate(name, (j,), True) for j, name in enumerate(setup.terms) if j)
    return tuple(own) if setup.covariates is None else setup.covariates


def subjects_of(setup: Setup, probes: Array) -> tuple[list[tuple[str, ...]], Array]:
    """The one or two covariates that each check is about, and each probe's check."""
    return _subjects(_covariates(setup), setup.terms, probes.astype(np.int64).tobytes())


@lru_cache(maxsize=256)
def _subjects(
    covariates: tuple[Covariate, ...], terms: tuple[str, ...], probes: bytes
) -> tuple[list[tuple[str, ...]], Array]:
    known: dict[tuple[int, int], tuple[str, ...]] = {}
    for one in covariates:
        if one.may_bend:
            known.setdefault((one.columns[0], one.columns[0]), (one.name,))
    for one, other in combinations(covariates, 2):
        if not set(one.columns) & set(other.columns):
            for pair in product(one.columns, other.columns):
                known.setdefault(pair, (one.name, other.name))
    names = [
        known.get((j, m)) or tuple(dict.fromkeys([terms[j], terms[m]]))
        for j, m in np.frombuffer(probes, np.int64).reshape(-1, 2).tolist()
    ]
    subjects = list(dict.fromkeys(names))
    return subjects, np.array([subjects.index(name) for name in names])
