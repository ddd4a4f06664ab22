"""Active-set steps with exact line searches, on the rows near a plane.

The objective is  b'Qb/2 + g'b + sum_i c_i (z_i'b - y_i)_+ , with the gradient
Qb + g + sum_i c_i a_i z_i. As in docs/method.md, a_i is 1 for a row under the plane and 0 for one
above it. The rows on the plane are active: each takes the a_i that makes the gradient vanish.
"""

import numpy as np

from survstream.stats.compiled import Array, inner, kernel, large_kernel

OPTIMAL, AT_RADIUS, GAVE_UP = 0, 1, 2
_INSIDE, _AT_LIMIT = -1, -2


@kernel
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def _term(z: Array, b: Array, j: int, start: int) -> tuple[Array, float]:
    return z[min(j, len(b) - 1), start:], b[j] if j < len(b) else 0.0


@inner
def subtract_plane(z: Array, start: int, b: Array, out: Array) -> None:
    """Takes z_i'b off `out`, for the rows from `start` on."""
    for j in range(0, len(b), 4):  # four terms at a time; past the last, with a coefficient of 0
        (z0, b0), (z1, b1) = _term(z, b, j, start), _term(z, b, j + 1, start)
        (z2, b2), (z3, b3) = _term(z, b, j + 2, start), _term(z, b, j + 3, start)
        for i in range(len(out)):
            out[i] -= z0[i] * b0 + z1[i] * b1 + z2[i] * b2 + z3[i] * b3


@inner
def list_flagged(flags: Array, eights: Array, rows: Array) -> int:
    """Fills `rows`, and returns how many. `eights` views the flags as words, most of them 0."""
    count = np.uint64(0)
    for eight in range(len(eights)):
        if eights[eight]:
            for i in range(8 * eight, 8 * eight + 8):
                rows[count] = i
                count += np.uint64(flags[i])
    return np.int64(count)  # type: ignore[return-value]


@inner
def _project_out(axes: Array, count: int, vector: Array, weights: Array) -> None:
    """Remove the first `count` orthonormal axes from `vector`; the second pass undoes rounding."""
    for a in range(count):
        weights[a] = 0.0
    for _ in range(2):
        for a in range(count):
            weight = 0.0
            for j in range(len(vector)):
                weight += axes[a, j] * vector[j]
            weights[a] += weight
            for j in range(len(vector)):
                vector[j] -= weight * axes[a, j]


@large_kernel
def _line_search(
    at: Array, jump: Array, row: Array, count: int, slope: float, curvature: float, limit: float
) -> tuple[float, int, int]:
    """Minimise along a line whose slope rises by `jump` at each kink, as quickselect would.

    Returns the step, the row it stops on (or _INSIDE or _AT_LIMIT), and how many rows it
    crossed. Those come first in `row` afterwards.
    """
    low, high = 0, count
    while low < high:
        pivot, last = (low + high) // 2, high - 1
        pivot_at, pivot_jump, pivot_row = at[pivot], jump[pivot], row[pivot]
        at[pivot], jump[pivot], row[pivot] = at[last], jump[last], row[last]
        split, passed = low, 0.0
        for i in range(low, last):
            if at[i] < pivot_at:
                passed += jump[i]
                at[i], at[split] = at[split], at[i]
                jump[i], jump[split] = jump[split], jump[i]
                row[i], row[split] = row[split], row[i]
                split += 1
        at[last], jump[last], row[last] = at[split], jump[split], row[split]
        at[split], jump[split], row[split] = pivot_at, pivot_jump, pivot_row
        before = slope + passed + curvature * pivot_at
        if before >= 0:
            high = split
        elif before + pivot_jump >= 0:
            return pivot_at, pivot_row, split
        else:
            slope += passed + pivot_jump
            low = split + 1
    step = -slope / curvature
    return (limit, _AT_LIMIT, low) if step > limit else (step, _INSIDE, low)


@inner
def _extend_factors(root: Array, z: Array, i: int, place: int, axes: Array, R: Array) -> None:
    """Put row i at `place` in the QR factors of the active rows. R is stored transposed."""
    axis = axes[place]
    for j in range(len(axis)):
        axis[j] = 0.0
        for m in range(j + 1):
            axis[j] += root[j, m] * z[m, i]
    _project_out(axes, place, axis, R[place])
    R[place, place] = np.sqrt(dot(axis, axis))
    for j in range(len(axis)):
        axis[j] /= R[place, place]


@inner
def _worst_dual(R: Array, held: int, c: Array, active: Array, dual: Array) -> int:
    """Solve for the active rows' c_i a_i. Returns the place of the one most outside [0, c_i]."""
    worst, excess = -1, 1e-9
    for place in range(held - 1, -1, -1):
        for j in range(place + 1, held):
            dual[place] -= R[j, place] * dual[j]
        dual[place] /= R[place, place]
        outside = max(-dual[place], dual[place] - c[active[place]])
        if outside > excess:
            worst, excess = place, outside
    return worst


@inner
def _move_row(z: Array, c: Array, i: int, side: float, a: Array, gradient: Array) -> None:
    for j in range(len(gradient)):
        gradient[j] += (side - a[i]) * c[i] * z[j, i]
    a[i] = side


@large_kernel
def descend(
    z: Array,
    residual: Array,
    c: Array,
    a: Array,
    Q: Array,
    root: Array,
    gradient: Array,
    move: Array,
    radius: float,
    active: Array,
) -> tuple[int, int, int]:
    """Add steps to `move` until it is optimal or `radius` long.

    Returns the status, the steps and how many rows `active` holds. `root` is the inverse of Q's
    lower Cholesky factor, which leads to coordinates where Q is the identity.
    """
    p, n = z.shape
    axes, R = np.empty((p, p)), np.empty((p, p))
    newton, dual, direction, along = np.empty(p), np.empty(p), np.empty(p), np.empty(n)
    at, jump, row = np.empty(n), np.empty(n), np.empty(n + 8, np.int64)
    is_met = np.zeros(n // 8 * 8 + 8, np.bool_)
    eights = is_met.view(np.uint64)
    held, factored, settled = 0, 0, False
    for iteration in range(1, 200 + 100 * p):
        # 1. The Newton step that keeps the active rows on the plane.
        for place in range(factored, held):
            _extend_factors(root, z, active[place], place, axes, R)
        factored = held
        for j in range(p):
            newton[j], direction[j] = -dot(root[j], gradient), 0.0
        whole = dot(newton, newton)
        _project_out(axes, held, newton, dual)
        curvature = dot(newton, newton)

        # 2. If there is none, stop when every a_i lies in [0, 1], or else release a row.
        if settled or held == p or curvature <= 1e-26 * whole:
            worst = _worst_dual(R, held, c, active, dual)
            if worst < 0:
                for place in range(held):
                    a[active[place]] = min(max(dual[place] / c[active[place]], 0.0), 1.0)
                return OPTIMAL, iteration, held
            _move_row(z, c, active[worst], 1.0 if dual[worst] > 0 else 0.0, a, gradient)
            held -= 1
            active[worst] = active[held]
            factored, settled = worst, False
            continue

        # 3. The step's direction in b, and how fast each residual changes along it.
        for m in range(p):
            for j in range(p):
                direction[j] += root[m, j] * newton[m]
        for i in range(n):
            along[i] = 0.0
        subtract_plane(z, 0, direction, along)
        for place in range(held):
            along[active[place]] = 0.0

        # 4. The minimum along it. Each row that the plane meets within the radius is a kink.
        length, outward = dot(direction, direction), dot(direction, move)
        room = max(radius * radius - dot(move, move), 0.0)
        limit = (np.sqrt(outward * outward + length * room) - outward) / length
        reach, negligible = min(limit, 1.0), 1e-12 * np.sqrt(length)
        for i in range(n):
            sign = 1.0 - 2.0 * a[i]
            speed = -sign * along[i]
            is_met[i] = (speed > negligible) & (sign * residual[i] < reach * speed)
        count = list_flagged(is_met, eights, row)
        for place in range(count):
            i = row[place]
            sign = 1.0 - 2.0 * a[i]
            speed = -sign * along[i]
            at[place], jump[place] = max(sign * residual[i], 0.0) / speed, c[i] * speed
        step, stop, crossed = _line_search(at, jump, row, count, -curvature, curvature, limit)

        # 5. Go there. The rows crossed change side, and a row stopped on becomes active.
        for i in range(n):
            residual[i] += step * along[i]
        for j in range(p):
            move[j] += step * direction[j]
            gradient[j] += step * dot(Q[j], direction)
        for place in range(crossed):
            _move_row(z, c, row[place], 1.0 - a[row[place]], a, gradient)
        if stop == _AT_LIMIT:
            return AT_RADIUS, iteration, 0
        settled = stop == _INSIDE and crossed == 0
        if stop >= 0:
            _move_row(z, c, stop, 0.0, a, gradient)
            residual[stop], active[held] = 0.0, stop
            held += 1
    return GAVE_UP, iteration, 0
