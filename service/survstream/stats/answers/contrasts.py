"""Answers that take several terms together, and so need the covariance across terms and levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from survstream.stats.answers.inference import Z_95
from survstream.stats.compiled import Array

DRAWN_VALUES = 41


class Spline(NamedTuple):
    """A covariate's own terms at a run of its values. The middle one is the reference."""

    terms: Sequence[str]
    values: Array
    columns: Array

    @classmethod
    def between(
        cls, low: float, high: float, terms: Sequence[str], made: Callable[[Array], Any]
    ) -> "Spline":
        """`made` gives each term's column, by its name, at some values of the covariate."""
        columns = made(values := np.linspace(low, high, DRAWN_VALUES))
        return cls(terms, values, np.column_stack([columns[term] for term in terms]))


@dataclass(frozen=True)
class JointTest:
    """A Wald test that several terms are all zero, on average over each half of the levels.

    Attributes
    ----------
    terms : tuple of str
        The terms that were tested.
    degrees_of_freedom : int
        Of the chi-squared statistic.
    p_value : float
        It is small if any of them has an effect.
    """

    terms: tuple[str, ...]
    degrees_of_freedom: int
    p_value: float


def joint_test(terms: tuple[str, ...], beta: Array, covariance: Array) -> JointTest:
    """A Wald test. `beta` and `covariance` hold only the levels and terms in question."""
    halves = np.array(
        [h.mean(axis=0) for h in np.array_split(np.eye(len(beta)), min(2, len(beta)))]
    )
    averages = (halves @ beta).ravel()
    spread = halves @ np.tensordot(halves, covariance, 1)  # (halves, terms, halves, terms)
    spread = spread.reshape(len(averages), -1)
    se = np.sqrt(spread.diagonal())
    values, vectors = np.linalg.eigh(spread / se / se[:, None])
    seen = values > 1e-10
    statistic = (((averages / se) @ vectors)[seen] ** 2 / values[seen]).sum()
    return JointTest(terms, int(seen.sum()), float(chdtrc(seen.sum(), statistic)))


def average_differences(differences: Array, beta: Array, covariance: Array) -> Array:
    """For each row d, the mean of d'beta over these levels, and its lower and upper limit."""
    centre, spread = differences @ beta.mean(axis=0), covariance.mean(axis=(0, 2))
    margin = Z_95 * np.sqrt(np.maximum(((differences @ spread) * differences).sum(axis=1), 0))
    return np.array([centre, centre - margin, centre + margin])


def combined(covariance: Array, contrasts: Array) -> Array:
    """The covariance of some combinations of the terms, from that of all terms at all levels."""
    return np.moveaxis(np.tensordot(contrasts, covariance @ contrasts.T, (1, 1)), 0, 1)
