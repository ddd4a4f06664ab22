"""Sums of net survival where a group has next to no excess deaths left. See docs/net-survival.md.

Observed less expected deaths are then noise of either sign. The group is blank there, and these
rules keep its noise from spoiling the other groups' answers. All matrices are whitened.
"""

from collections.abc import Callable

import numpy as np

from survstream.stats.compiled import Array

_FARTHEST = 0.5  # times the spread of log time


def missing_density(excess: Array, expected: Array) -> Array:
    """What J lacks of being as large as its own noise in every direction."""
    return _of_eigenvalues(_root(expected) - excess, _positive)


def unreachable_score(score: Array, density: Array, scale: float) -> Array:
    """The part that only a long move from the linearised planes could answer.

    Past a plateau the equation has no root, so its score grows with every batch.
    """
    values, vectors = np.linalg.eigh(density)
    along, most = (score[:, None] @ vectors)[:, 0], _FARTHEST * scale * _positive(values)
    rest: Array = (vectors @ (along - along.clip(-most, most))[..., None])[..., 0]
    return rest


def firm_excess(excess: Array, variance: Array) -> Array:
    """With one standard error more, so that it can be divided by."""
    return _of_eigenvalues(excess, _positive) + _root(variance)


def against_noise(excess: Array, variance: Array) -> tuple[Array, Array]:
    """The excess in squared standard errors, and one typical record wherever deaths are expected.

    Noise tilts a direction that has no excess towards all others, which a count of 0 in it would
    therefore blank too. So every count includes that one record.
    """
    excess, variance = (_of_eigenvalues(stack, _positive) for stack in (excess, variance))
    unit = np.eye(excess.shape[1])
    one = np.linalg.solve(variance + unit, variance)
    return excess @ np.linalg.solve(variance + 1e-4 * unit, excess) + one, one


def _positive(values: Array) -> Array:
    positive: Array = np.maximum(values, 0)
    return positive


def _root(stack: Array) -> Array:
    return _of_eigenvalues(stack, lambda values: np.sqrt(_positive(values)))


def _of_eigenvalues(stack: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(stack)
    result: Array = (vectors * function(values)[:, None, :]) @ vectors.mT
    return result
