"""The largest absolute value along a Gaussian curve, by simulation."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from survstream.stats.compiled import Array, kernel

DRAWS = 2_048
_BLOCK = 256  # draws at a time, so that they stay in the cache


def simulate_maxima(covariance: Array, se: Array) -> Array:
    """Draws of the largest |value| / se, for a curve with this covariance."""
    factor, definite = _scaled_cholesky(covariance, se)
    if not definite:
        values, vectors = np.linalg.eigh(covariance / (se[:, None] * se))
        root = vectors * np.sqrt(np.maximum(values, 0))
        factor[: len(se), : len(se)] = np.linalg.qr(root.T).R.T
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
    lower, factor = np.zeros((levels, levels)), np.zeros((levels + 3, levels + 3), np.float32)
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
    """The largest |factor @ x| for each draw x, in tiles of four by four, which fit registers."""
    maxima, paths = np.zeros((len(draws), _BLOCK), np.float32), np.zeros((4, _BLOCK), np.float32)
    for block in range(len(draws)):
        for k in range(0, len(factor) - 3, 4):
            for r in range(0, k + 1, 4):
                f0, f1 = _four(factor, k, r), _four(factor, k + 1, r)
                f2, f3 = _four(factor, k + 2, r), _four(factor, k + 3, r)
                x = draws[block, r : r + 4]
                for i in range(_BLOCK):
                    x0, x1, x2, x3 = x[0, i], x[1, i], x[2, i], x[3, i]
                    paths[0, i] += f0[0] * x0 + f0[1] * x1 + f0[2] * x2 + f0[3] * x3
                    paths[1, i] += f1[0] * x0 + f1[1] * x1 + f1[2] * x2 + f1[3] * x3
                    paths[2, i] += f2[0] * x0 + f2[1] * x1 + f2[2] * x2 + f2[3] * x3
                    paths[3, i] += f3[0] * x0 + f3[1] * x1 + f3[2] * x2 + f3[3] * x3
            for level in range(4):
                for i in range(_BLOCK):
                    maxima[block, i] = max(maxima[block, i], abs(paths[level, i]))
                    paths[level, i] = 0
    return maxima.ravel()


@kernel
def _four(factor: Array, k: int, r: int) -> tuple[float, float, float, float]:
    return factor[k, r], factor[k, r + 1], factor[k, r + 2], factor[k, r + 3]
