"""The paper's three simulation designs, with their true coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from survstream.stats.compiled import Array


class Sample(NamedTuple):
    X: Array
    time: Array
    event: Array

    def take(self, rows: slice | Array) -> "Sample":
        return Sample(self.X[rows], self.time[rows], self.event[rows])

    def batches(self, size: int) -> list["Sample"]:
        return [self.take(slice(start, start + size)) for start in range(0, len(self.time), size)]


@dataclass(frozen=True)
class Design:
    """log T = 0.5 x1 - 0.5 x2 + error, with x1 uniform, x2 a coin and uniform censoring."""

    error: str
    censoring_limit: float

    def covariates(self, n: int, random: np.random.Generator) -> Array:
        return np.column_stack([random.random(n), random.random(n) < 0.5])

    def event_times(self, X: Array, random: np.random.Generator) -> Array:
        n = len(X)
        noise = random.gumbel(size=n) if self.error == "extreme" else random.standard_normal(n)
        effect = random.standard_exponential(n) if self.error == "heteroscedastic" else 1.0
        times: Array = np.exp(0.5 * X[:, 0] - 0.5 * X[:, 1] * effect + noise)
        return times

    def censor(self, X: Array, times: Array, random: np.random.Generator) -> Sample:
        limits = self.censoring_limit * (1 - random.random(len(X)))
        return Sample(X, np.minimum(times, limits), times <= limits)

    def sample(self, n: int, random: np.random.Generator) -> Sample:
        X = self.covariates(n, random)
        return self.censor(X, self.event_times(X, random), random)

    def truth(self, taus: Array) -> Array:
        intercept = -np.log(-np.log(taus)) if self.error == "extreme" else ndtri(taus)
        second = np.full(len(taus), -0.5)
        if self.error == "heteroscedastic":
            second = np.array([_shifted_quantile(tau) for tau in taus]) - intercept
        return np.column_stack([intercept, np.full(len(taus), 0.5), second])


def _shifted_quantile(tau: float) -> float:
    """The quantile of a standard normal less half a standard exponential."""
    from scipy.optimize import brentq  # slow to import, and the service never needs it

    return float(brentq(lambda q: ndtr(q) + np.exp(2 * q + 2) * ndtr(-q - 2) - tau, -20, 10))


# The paper gives the third limit. The first two are solved for its 50% censoring.
DESIGNS = {
    "normal": Design("normal", 2.41),
    "extreme": Design("extreme", 3.79),
    "heteroscedastic": Design("heteroscedastic", 2.5),
}
