"""Centred and whitened coordinates, in which nothing depends on the covariates' units."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.factors import gram_schmidt
from survstream.stats.rows import Rows

_ALIASED = 1e-10  # a column is dropped when earlier ones leave less of its square unexplained
_FARTHEST = 20.0  # in log time, so that one absurd time does not set the scale
_GOLDEN = 0.6180339887498949
_TRANSPOSED = 4_096  # rows at a time, so that they stay in the cache
_FEW_TERMS = 8
_NO_PRODUCTS = np.empty((0, 2), np.int64)


def _nudges(n: int) -> Array:
    turns = np.arange(n) * _GOLDEN
    nudges: Array = (turns - np.floor(turns) - 0.5) * 1e-8
    return nudges


_NUDGES = _nudges(10_000)


@dataclass(frozen=True)
class Frame:
    """A typical record and the spread of log time. Sums are kept about this origin."""

    origin: Array  # log time, then the covariates
    scale: float
    weight: float = 1.0  # weights are divided by it, so that their scale does not matter

    @classmethod
    def of(cls, rows: Rows) -> "Frame":
        log_time = rows.log_time
        # An observed value, so that a constant column or a common category centres to exactly 0.
        table = cls(np.zeros(rows.covariates.shape[1] + 1), 1.0).design(rows)
        table[0] = log_time
        table.partition(len(rows) // 2)
        middle = table[:, len(rows) // 2].copy()
        spread = float(np.clip(log_time, middle[0] - _FARTHEST, middle[0] + _FARTHEST).std())
        weight = float(rows.weight.mean()) if rows.weighted else 1.0
        return cls(middle, spread if spread > 1e-6 else 1.0, weight)

    def design(self, rows: Rows, products: Array | None = None) -> Array:
        """The centred design with its intercept, one row for each term, then those products."""
        pairs = _NO_PRODUCTS if products is None else plain(products)
        return _design(plain(rows.table), rows.layout.first_covariate, plain(self.origin), pairs)

    def response(self, rows: Rows) -> Array:
        # The solver could cycle on exact ties, so each row is moved by a negligible amount.
        nudge = _NUDGES[: len(rows)] if len(rows) <= len(_NUDGES) else _nudges(len(rows))
        response: Array = rows.log_time - self.origin[0] + nudge
        return response

    def uncentre(self) -> Array:
        """The matrix that moves the intercept from the origin to covariates of zero."""
        return self._uncentre.copy()

    @cached_property
    def _uncentre(self) -> Array:
        matrix = np.eye(len(self.origin))
        matrix[0, 1:] = -self.origin[1:]
        return matrix

    def totals(self, centred: Array) -> Array:
        """Sums of z, in the user's units. They are rounded, so that counts are whole."""
        totals: Array = centred + centred[:, :1] * self.origin
        totals[:, 0] = centred[:, 0]
        return totals.round(6)

    def to_user(self, centred: Array) -> Array:
        beta: Array = centred @ self._uncentre.T
        beta[..., 0] += self.origin[0]
        return beta


@dataclass(frozen=True)
class Basis:
    """Coordinates in which the mean of z z' is the identity. Aliased columns are dropped."""

    matrix: Array  # (terms, rank): centred coefficients = matrix @ whitened ones
    aliased: dict[int, Array]  # for each dropped column, a vector v with z'v = 0 for every record

    @classmethod
    def of(cls, gram: Array, support: Array) -> "Basis":
        """Gram-Schmidt in the order of the terms, so the later of two equal columns is dropped."""
        return _basis(*(np.asarray(part, np.float64).tobytes() for part in (gram, support)))

    @property
    def rank(self) -> int:
        return int(self.matrix.shape[1])

    def whiten(self, moments: Array) -> Array:
        """A stack of sums of z z', in these coordinates."""
        p, rank = self.matrix.shape
        if p > _FEW_TERMS:
            whitened: Array = np.ascontiguousarray(self.matrix.T) @ moments @ self.matrix
        else:  # one product for the whole stack is quicker than two for each small matrix
            whitened = moments.reshape(-1, p * p) @ self._kronecker_square
        return whitened.reshape(*moments.shape[:-2], rank, rank)

    @cached_property
    def _kronecker_square(self) -> Array:
        square: Array = self.matrix[:, None, :, None] * self.matrix[:, None, :]
        return square.reshape(len(self.matrix) ** 2, -1)


@lru_cache(maxsize=32)
def _basis(packed_gram: bytes, packed_support: bytes) -> Basis:
    """Remembered, since a batch is fitted in the same basis as the sums after it are read in."""
    support = np.frombuffer(packed_support).copy()
    gram = np.frombuffer(packed_gram).reshape(len(support), -1)
    matrix, kept = gram_schmidt(gram / gram[0, 0], support, _ALIASED)
    aliased = {j: matrix[:, j] for j, is_kept in enumerate(kept.tolist()) if not is_kept}
    return Basis(np.ascontiguousarray(matrix[:, kept]) if aliased else matrix, aliased)


def count_support(design: Array) -> Array:
    """For each term, the records that differ from the origin: the size of a rare category."""
    return _count_nonzero(plain(design))


@kernel
def _count_nonzero(design: Array) -> Array:
    counts = np.empty(len(design))
    for j in range(len(design)):
        count = 0
        for i in range(design.shape[1]):
            count += design[j, i] != 0
        counts[j] = count
    return counts


@kernel
def _design(table: Array, first: int, origin: Array, pairs: Array) -> Array:
    p = len(origin)
    design = np.empty((p + len(pairs), len(table)))
    for start in range(0, len(table), _TRANSPOSED):
        block, out = table[start : start + _TRANSPOSED], design[:, start:]
        for j in range(p):
            for i in range(len(block)):
                out[j, i] = block[i, first + j - 1] - origin[j] if j else 1.0
        for place in range(len(pairs)):
            one, other = design[pairs[place, 0], start:], design[pairs[place, 1], start:]
            product = design[p + place, start:]
            for i in range(len(block)):
                product[i] = one[i] * other[i]
    return design
