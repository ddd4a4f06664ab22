"""The largest absolute value along a Gaussian curve, by simulation."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from survstream.stats.compiled import Array, inner, kernel

DRAWS = 2_048
_BLOCK = 512  # draws at a time, so that they stay in the cache
_LINE = 64  # bytes


def simulate_maxima(covariance: Array, se: Array) -> Array:
    """Draws of the largest |value| / se, for a curve with this covariance, or a stack of them."""
    levels = se.shape[-1]
    stack, scales = covariance.reshape(-1, levels, levels), se.reshape(-1, levels)
    correlations = stack / (scales[:, :, None] * scales[:, None, :])
    factors = np.zeros((len(stack), levels + 3, levels + 3), np.float32)
    try:
        factors[:, :levels, :levels] = np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        factors[:, :levels, :levels] = list(map(_lower_factor, correlations))
    return _maxima(factors, normal_draws(levels)).reshape(*se.shape[:-1], DRAWS)


@lru_cache(maxsize=16)
def normal_draws(levels: int) -> Array:
    """A fixed Latin hypercube sample, so that the same sums always give the same band.

    It is laid out in blocks, and padded with zeros so that levels can be taken four at a time.
    """
    quantiles = ndtri((np.arange(DRAWS) + 0.5) / DRAWS).astype(np.float32)
    draws = np.random.default_rng(0).permuted(np.tile(quantiles, (levels, 1)), axis=1)
    blocks = _aligned_zeros(DRAWS * (levels + 3)).reshape(-1, levels + 3, _BLOCK)
    blocks[:, :levels] = draws.reshape(levels, -1, _BLOCK).swapaxes(0, 1)
    return blocks


@kernel
def _aligned_zeros(size: int) -> Array:
    """They begin on a cache line, which makes wide vector instructions half as fast again."""
    room = np.zeros(size + _LINE // 4, np.float32)
    skip = (_LINE - np.int64(room.ctypes.data) % _LINE) // 4
    return room[skip : skip + size]


def _lower_factor(correlation: Array) -> Array:
    """Of a matrix that may be singular."""
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T).R.T


@kernel
def _maxima(factors: Array, draws: Array) -> Array:
    maxima = _aligned_zeros(len(factors) * DRAWS)
    paths = _aligned_zeros(4 * _BLOCK).reshape(4, _BLOCK)
    for block in range(len(draws)):
        for j in range(len(factors)):
            _raise_maxima(factors[j], draws[block], paths, maxima[j * DRAWS + block * _BLOCK :])
    return maxima


@inner
def _raise_maxima(factor: Array, draws: Array, paths: Array, maxima: Array) -> None:
    """To the largest |factor @ x| for each draw x, in tiles of four by four.

    BLAS takes twice as long, since it cannot skip the factor's zeros and must write every path out.
    """
    for k in range(0, len(factor) - 3, 4):
        for r in range(0, k + 1, 4):
            f0, f1 = _four(factor, k, r), _four(factor, k + 1, r)
            f2, f3 = _four(factor, k + 2, r), _four(factor, k + 3, r)
            x = draws[r : r + 4]
            for i in range(_BLOCK):
                x0, x1, x2, x3 = x[0, i], x[1, i], x[2, i], x[3, i]
                paths[0, i] += f0[0] * x0 + f0[1] * x1 + f0[2] * x2 + f0[3] * x3
                paths[1, i] += f1[0] * x0 + f1[1] * x1 + f1[2] * x2 + f1[3] * x3
                paths[2, i] += f2[0] * x0 + f2[1] * x1 + f2[2] * x2 + f2[3] * x3
                paths[3, i] += f3[0] * x0 + f3[1] * x1 + f3[2] * x2 + f3[3] * x3
        for i in range(_BLOCK):
            largest = max(abs(paths[0, i]), abs(paths[1, i]), abs(paths[2, i]), abs(paths[3, i]))
            maxima[i] = max(maxima[i], largest)
            paths[0, i] = paths[1, i] = paths[2, i] = paths[3, i] = 0


@inner
def _four(factor: Array, k: int, r: int) -> tuple[float, float, float, float]:
    return factor[k, r], factor[k, r + 1], factor[k, r + 2], factor[k, r + 3]
