"""What depends on the grid of levels alone, and so is worked out once."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from survstream.stats.compiled import Array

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


@once_per_grid
def trapezoid_rule(steps: Array) -> Array:
    """The matrix that takes x to the sums of delta_r (x_r-1 + x_r) / 2 over r <= k, for x_0 = 0."""
    rule: Array = np.tri(len(steps), k=-1) * onward_weights(steps) + np.diag(steps / 2)
    return rule


@once_per_grid
def score_rule(steps: Array) -> Array:
    """The matrix that takes the sums of z a_k, for the censored and then the events, to the scores.

    It leaves out their constant part, -H_k times the sum of z.
    """
    return np.hstack([trapezoid_rule(steps), trapezoid_rule(steps) + np.eye(len(steps))])


class Grid(NamedTuple):
    steps: Array  # delta_k
    onward: Array  # see onward_weights
    probit: Array

    @staticmethod
    @once_per_grid
    def of(taus: Array) -> "Grid":
        steps = trapezoid_steps(taus)
        return Grid(steps, onward_weights(steps), ndtri(taus))
