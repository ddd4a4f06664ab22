"""The exact solver behind every estimator.

It minimises  b'Qb/2 + g'b + sum_i c_i (z_i'b - y_i)_+  for a positive definite Q. Only rows within
a radius of the plane can change side, so each round works on those and stops at the radius. The
others enter through sums, which are kept from one plane to the next.

Designs are stored with one row for each term, so that loops over records are contiguous.
"""

from typing import NamedTuple

import numpy as np

from survstream.stats.compiled import Array, inner, kernel, large_kernel
from survstream.stats.descent import (
    AT_RADIUS,
    GAVE_UP,
    OPTIMAL,
    descend,
    list_flagged,
    subtract_plane,
)
from survstream.stats.descent import dot as dot

BLOCK = 1_024  # rows at a time, so that they stay in the cache


class Partition(NamedTuple):
    """Rows, and the side of a moving plane that each is on."""

    z: Array
    y: Array
    norms: Array  # |z_i|
    event: Array  # Delta_i
    weight: Array  # w_i
    a: Array  # 1 under the plane, 0 above it, and the dual value on it
    under: Array  # the sums of w a z and of w Delta a z
    clear: Array  # for each block, a plane and how far that can move before it meets a row

    @classmethod
    def above(cls, z: Array, y: Array, event: Array, weight: Array) -> "Partition":
        """As they are before the first level, when no plane has passed them."""
        under, clear = np.zeros((2, len(z))), np.zeros((len(y) // BLOCK + 1, len(z) + 1))
        return cls(z, y, row_norms(z), event, weight, np.zeros(len(y)), under, clear)

    def reweighted(self, weight: Array) -> "Partition":
        """The same rows, with these weights and back above the plane."""
        fresh = (np.zeros(part.shape) for part in (self.a, self.under, self.clear))
        return Partition(self.z, self.y, self.norms, self.event, weight, *fresh)


@kernel
def residuals(z: Array, y: Array, b: Array, out: Array) -> None:
    for i in range(len(y)):
        out[i] = y[i]
    subtract_plane(z, 0, b, out[: len(y)])


@kernel
def row_norms(z: Array) -> Array:
    norms = np.zeros(z.shape[1])
    for j in range(z.shape[0]):
        for i in range(z.shape[1]):
            norms[i] += z[j, i] * z[j, i]
    for i in range(len(norms)):
        norms[i] = np.sqrt(norms[i])
    return norms


@large_kernel
def screen(
    z: Array, y: Array, start: int, b: Array, width: float, factor: Array, a: Array, residual: Array
) -> Array:
    """The rows within `width * factor` of the plane, or no longer on the side `a`.

    It looks at the block that begins at `start`, from where `a`, `residual` and the result count.
    """
    n = min(BLOCK, len(y) - start)
    flags, picked = np.zeros(BLOCK, np.bool_), np.empty(BLOCK, np.int64)
    block_y, block_factor = y[start:], factor[start:]
    for i in range(n):
        residual[i] = block_y[i]
    subtract_plane(z, start, b, residual[:n])
    for i in range(n):
        side = 1.0 if residual[i] <= 0 else 0.0
        flags[i] = (abs(residual[i]) <= width * block_factor[i]) | (side != a[i])
    return picked[: list_flagged(flags, flags.view(np.uint64), picked)]


@inner
def _set_side(rows: Partition, i: int, side: float) -> None:
    change = rows.weight[i] * (side - rows.a[i])
    if change:
        for j in range(len(rows.z)):
            rows.under[0, j] += change * rows.z[j, i]
            rows.under[1, j] += change * rows.z[j, i] * rows.event[i]
    rows.a[i] = side


@inner
def _clearance(residual: Array, norms: Array) -> float:
    least = np.inf
    for i in range(len(norms)):
        if abs(residual[i]) < least * norms[i]:
            least = abs(residual[i]) / norms[i]
    return least


@large_kernel
def move_plane(rows: Partition, b: Array, radius: float) -> tuple[Array, Array]:
    """Bring the sides up to date. Returns the rows within the radius, and their residuals."""
    n, count = len(rows.y), 0
    near, near_residual, residual = np.empty(n, np.int64), np.empty(n), np.empty(BLOCK)
    for start in range(0, n, BLOCK):
        clear, moved = rows.clear[start // BLOCK], 0.0
        for j in range(len(b)):
            moved += (b[j] - clear[j]) * (b[j] - clear[j])
        if np.sqrt(moved) + radius < clear[-1]:
            continue
        picked = screen(rows.z, rows.y, start, b, radius, rows.norms, rows.a[start:], residual)
        clear[-1] = 0.0 if len(picked) else _clearance(residual, rows.norms[start : start + BLOCK])
        for j in range(len(b)):
            clear[j] = b[j]
        for i in picked:
            _set_side(rows, start + i, 1.0 if residual[i] <= 0 else 0.0)
            near[count], near_residual[count] = start + i, residual[i]
            count += abs(residual[i]) <= radius * rows.norms[start + i]
    return near[:count], near_residual[:count]


@large_kernel
def solve_level(
    rows: Partition,
    share: float,
    Q: Array,
    root: Array,
    g: Array,
    b: Array,
    radius: float,
    on_plane: Array,
) -> tuple[int, bool, float]:
    """Move `b` to the minimum for the costs c_i = w_i (Delta_i + share).

    Returns the steps taken, whether it got there, and the next radius. `root` is the inverse of
    Q's lower Cholesky factor. `on_plane` receives the rows on the plane, padded with -1.
    """
    p = len(b)
    gradient, move, active = np.empty(p), np.empty(p), np.empty(p, np.int64)
    iterations, status, first_radius, travelled = 0, GAVE_UP, radius, 0.0
    for _ in range(60):
        near, residual = move_plane(rows, b, radius)
        z, c, a = np.empty((p, len(near))), np.empty(len(near)), np.empty(len(near))
        for place, i in enumerate(near):
            c[place], a[place] = rows.weight[i] * (rows.event[i] + share), rows.a[i]
            for j in range(p):
                z[j, place] = rows.z[j, i]
        for j in range(p):
            gradient[j] = g[j] + dot(Q[j], b) + rows.under[1, j] + share * rows.under[0, j]
            move[j] = 0.0
        status, steps, held = descend(z, residual, c, a, Q, root, gradient, move, radius, active)
        iterations += steps
        travelled += np.sqrt(dot(move, move))
        for j in range(p):
            b[j] += move[j]
            on_plane[j] = near[active[j]] if j < held else -1
        if status != AT_RADIUS:
            for place, i in enumerate(near):
                _set_side(rows, i, a[place])
            break
        radius *= 3.0
    # With more terms the distance varies less from level to level, so less margin is needed.
    return (
        iterations,
        status == OPTIMAL,
        max((0.4 + 0.8 / max(p, 4)) * first_radius + travelled, 1e-6),
    )


def minimise(
    z: Array,
    norms: Array,
    y: Array,
    cost: Array,
    Q: Array,
    root: Array,
    g: Array,
    b: Array,
    radius: float,
    below: Array,
    on_plane: Array,
) -> tuple[int, bool, float]:
    """`solve_level` for a problem that stands alone. `below` receives each row's side."""
    below[:] = 0.0
    rows = Partition.above(z, y, np.ones(len(y)), cost)._replace(norms=norms, a=below)
    return solve_level(rows, 0.0, Q, root, g, b, radius, on_plane)
