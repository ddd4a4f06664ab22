"""What depends on the grid of levels alone, and so is worked out once."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from survstream.stats.compiled import Array, kernel

_Result = TypeVar("_Result")


def once_per_grid(function: Callable[[Array], _Result]) -> Callable[[Array], _Result]:
    """Remember the results of a function of one vector. They are shared, so never change them."""
    cached = lru_cache(maxsize=128)(lambda packed: function(np.frombuffer(packed)))

    @wraps(function)
    def remembered(values: Array) -> _Result:
        return cached(np.asarray(values, float).tobytes())

    return remembered


def trapezoid_steps(taus: Array) -> Array:
    """Hazard increments for which the trapezoid rule is exact without censoring."""
    lower = np.concatenate([[0.0], taus[:-1]])
    steps: Array = 2 * (taus - lower) / (2 - taus - lower)
    return steps


def onward_weights(steps: Array) -> Array:
    """The weight of level r's risk set in the equations of the levels above it."""
    weights: Array = (steps + np.append(steps[1:], 0.0)) / 2
    return weights


@kernel
def trapezoid_scores(under: Array, everyone: Array, steps: Array) -> Array:
    """Each level's score, from the sums of z a_k, for the censored and the events, and of all z."""
    scores = np.empty((len(steps), len(everyone)))
    for j in range(len(everyone)):
        expected, at_risk = 0.0, everyone[j]
        for k in range(len(steps)):
            left = everyone[j] - under[0, k, j] - under[1, k, j]
            expected, at_risk = expected + steps[k] * (at_risk + left) / 2, left
            scores[k, j] = under[1, k, j] - expected
    return scores


class Grid(NamedTuple):
    steps: Array  # delta_k
    onward: Array  # see onward_weights
    probit: Array

    @staticmethod
    @once_per_grid
    def of(taus: Array) -> "Grid":
        steps = trapezoid_steps(taus)
        return Grid(steps, onward_weights(steps), ndtri(taus))
