"""Harrell's concordance, in n log n steps."""

import numpy as np

from survstream.stats.compiled import Array


def concordance(predicted: Array, time: Array, event: Array) -> float:
    """Of the pairs in which one is known to fail first, the share whose predictions agree.

    A tie in the predictions counts as half. A record censored at an event's time outlasted it.
    """
    if np.isnan(predicted).any():
        return np.nan
    outlasts = np.unique(np.column_stack([time, 1 - event]), axis=0, return_inverse=True)[1]
    ranks = np.unique(predicted, return_inverse=True)[1]
    pairs = agreeing = 0.0
    # Each pair is met once: at the highest bit in which the two places in time differ.
    for bit in range(int(outlasts.max()).bit_length()):
        block, is_later = (outlasts >> bit + 1) * len(ranks), (outlasts >> bit) % 2 == 1
        later, first = np.sort((block + ranks)[is_later]), ~is_later & (event == 1)
        start, end = (later.searchsorted(block[first] + edge) for edge in (0, len(ranks)))
        below, up_to = (later.searchsorted((block + ranks)[first], s) for s in ("left", "right"))
        pairs += (end - start).sum()
        agreeing += (end - up_to).sum() + (up_to - below).sum() / 2
    return float(agreeing / pairs) if pairs else np.nan
