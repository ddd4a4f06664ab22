"""The largest absolute value along a Gaussian curve, by simulation."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from survstream.stats.compiled import Array, kernel

DRAWS = 2_048
_BLOCK = 128  # draws at a time, so that they stay in the first-level cache


def simulate_maxima(covariance: Array, se: Array) -> Array:
    """Draws of the largest |value| / se, for a curve with this covariance."""
    factor, definite = _scaled_cholesky(covariance, se)
    if not definite:
        values, vectors = np.linalg.eigh(covariance / (se[:, None] * se))
        root = vectors * np.sqrt(np.maximum(values, 0))
        factor[:, : len(se)] = np.linalg.qr(root.T).R.T
    return _maxima(factor, normal_draws(len(se)))


@lru_cache(maxsize=16)
def normal_draws(levels: int) -> Array:
    """A fixed Latin hypercube sample, so that the same sums always give the same band.

    It is laid out in blocks, and padded with zeros so that levels can be taken four at a time.
    """
    quantiles = ndtri((np.arange(DRAWS) + 0.5) / DRAWS).astype(np.float32)
    draws = np.random.default_rng(0).permuted(np.tile(quantiles, (levels, 1)), axis=1)
    padded = np.pad(draws, ((0, 3), (0, 0)))
    return np.ascontiguousarray(padded.reshape(levels + 3, -1, _BLOCK).swapaxes(0, 1))


@kernel
def _scaled_cholesky(covariance: Array, se: Array) -> tuple[Array, bool]:
    levels = len(se)
    lower, factor = np.zeros((levels, levels)), np.zeros((levels, levels + 3), np.float32)
    for k in range(levels):
        for r in range(k + 1):
            rest = covariance[k, r] / (se[k] * se[r])
            for m in range(r):
                rest -= lower[k, m] * lower[r, m]
            if r == k and not rest > 0:
                return factor, False
            lower[k, r] = np.sqrt(rest) if r == k else rest / lower[r, r]
            factor[k, r] = lower[k, r]
    return factor, True


@kernel
def _maxima(factor: Array, draws: Array) -> Array:
    maxima, path = np.zeros((len(draws), _BLOCK), np.float32), np.zeros(_BLOCK, np.float32)
    for block in range(len(draws)):
        x, largest = draws[block], maxima[block]
        for k in range(len(factor)):
            for r in range(0, k + 1, 4):
                a, b, c, d = factor[k, r], factor[k, r + 1], factor[k, r + 2], factor[k, r + 3]
                for i in range(x.shape[1]):
                    path[i] += a * x[r, i] + b * x[r + 1, i] + c * x[r + 2, i] + d * x[r + 3, i]
            for i in range(x.shape[1]):
                largest[i] = max(largest[i], abs(path[i]))
                path[i] = 0
    return maxima.ravel()
