"""Times recorded in whole units, spread over their unit in a way that can be repeated."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from survstream.errors import InputError
from survstream.stats._blake2b import stable_fractions
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

TIED_TIMES = (
    "many event times are equal, which makes the standard errors unreliable: set time.resolution "
    "to the unit that they are rounded to, or in the library use spread_ties"
)
_FEW_TIMES = 500


def are_tied(rows: Rows) -> bool:
    """Whether the times, of all the rows or of the events, take few values for their number."""

    def are_few(times: Array) -> bool:
        return len(np.unique(times)) < min(_FEW_TIMES, len(times) / 5)

    first = rows.take(slice(20 * _FEW_TIMES))  # nearly always enough to tell
    if len(np.unique(first.time[first.event == 1])) >= _FEW_TIMES:
        return False
    return are_few(rows.time) or are_few(rows.time[rows.event == 1])


def stable_fraction(key: str) -> float:
    """A number strictly between 0 and 1 that is uniform over keys and fixed for each."""
    return float(_fractions([key])[0])


def _fractions(keys: Iterable[object]) -> Array:
    texts = [str(key).encode(errors="surrogatepass") for key in keys]
    offsets = np.cumsum([0, *map(len, texts)])
    return stable_fractions(np.frombuffer(b"".join(texts), np.uint8), offsets)


def spread_ties(time: ArrayLike, resolution: float, ids: Iterable[object] | None = None) -> Array:
    """Spread times that were rounded down to whole units over their unit, as the service does.

    Many equal times make the standard errors unreliable, and a time of zero has no logarithm.

    Parameters
    ----------
    time : array_like
        The rounded times, from 0 up.
    resolution : float
        The unit that they were rounded to, such as 1 for whole months.
    ids : iterable, optional
        An id for each time, which decides what is added to it. Give them if records may be
        retracted or reordered, since otherwise the position decides.

    Returns
    -------
    array
        Each time plus a uniform share of `resolution`, which is the same at every call.

    Examples
    --------
    >>> spread_ties([0, 0, 3], resolution=1, ids="abc").astype(int).tolist()
    [0, 0, 3]
    """
    times = np.asarray(time, dtype=np.float64)
    keys = list(range(len(times)) if ids is None else ids)
    if len(keys) != len(times):
        raise InputError(f"there are {len(times)} times but {len(keys)} ids")
    if not resolution > 0 or (times < 0).any():
        raise InputError("resolution must be positive, and no time may be negative")
    spread: Array = times + resolution * _fractions(keys)
    return spread
