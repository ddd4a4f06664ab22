"""Factors of many small matrices. LAPACK, called for each, takes 7 to 17 times as long."""

from functools import cache

import numpy as np

from survstream.stats.compiled import Array, kernel


@cache
def identity(p: int) -> Array:
    """A shared one, which cannot be changed."""
    matrix = np.eye(p)
    matrix.flags.writeable = False
    return matrix


def solve_each(stack: Array, right: Array) -> Array:
    """For symmetric matrices, which are nearly always positive definite."""
    roots, definite = inverse_roots(stack)
    solved: Array = roots.mT @ (roots @ right) if definite else np.linalg.solve(stack, right)
    return solved


@kernel
def inverse_roots(stack: Array) -> tuple[Array, bool]:
    """The inverse of each lower Cholesky factor, and whether all are positive definite."""
    count, p = stack.shape[:2]
    # The stack's index goes last, so that each step is one long loop over all the matrices.
    lower, inverse, roots = np.empty((p, p, count)), np.zeros((p, p, count)), np.zeros(stack.shape)
    rest = np.empty(count)
    for j in range(p):
        for m in range(j + 1):
            for k in range(count):
                rest[k] = stack[k, j, m]
            for r in range(m):
                for k in range(count):
                    rest[k] -= lower[j, r, k] * lower[m, r, k]
            for k in range(count):
                lower[j, m, k] = rest[k] * inverse[m, m, k]
        for k in range(count):
            if not rest[k] > 0:
                return roots, False
            roots[k, j, j] = inverse[j, j, k] = 1 / np.sqrt(rest[k])
        for m in range(j):
            for r in range(m, j):
                for k in range(count):
                    inverse[j, m, k] -= lower[j, r, k] * inverse[r, m, k]
            for k in range(count):
                roots[k, j, m] = inverse[j, m, k] = inverse[j, m, k] * inverse[j, j, k]
    return roots, True


@kernel
def gram_schmidt(mean: Array, support: Array, tolerance: float) -> tuple[Array, Array]:
    """Columns that are orthonormal under `mean`, and which were kept; the others are relations."""
    p = len(mean)
    matrix, kept = np.zeros((p, p)), np.zeros(p, np.bool_)
    matrix[0, 0], kept[0] = 1.0, True
    for j in range(1, p):
        matrix[j, j] = 1.0
        if not support[j] > 0:
            continue
        for earlier in range(j):
            if kept[earlier]:
                overlap = 0.0
                for m in range(j):
                    overlap += mean[j, m] * matrix[m, earlier]
                for m in range(j):
                    matrix[m, j] -= overlap * matrix[m, earlier]
        left = 0.0
        for m in range(j + 1):
            for r in range(j + 1):
                left += matrix[m, j] * mean[m, r] * matrix[r, j]
        if left > tolerance * abs(mean[j, j]):
            kept[j] = True
            for m in range(j + 1):
                matrix[m, j] /= np.sqrt(left)
    return matrix, kept
