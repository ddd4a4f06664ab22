"""The joint estimator's covariance J^-1 S J^-T, across terms and levels."""

import numpy as np

from survstream.stats.compiled import Array, kernel


def covariance(
    crossings: Array, inverse_root: Array, density: Array, steps: Array, to_user: Array
) -> Array:
    """Cov(beta) with the shape (levels, terms, levels, terms), from whitened sums."""
    hazard = np.cumsum(steps)
    # A record's score is -hazard[k] until a plane passes it, and constant from that level on.
    censored_score = (steps / 2 - hazard)[:, None, None]
    censored, events = crossings[0, :-1], crossings[1, :-1]
    first = np.cumsum(censored_score * censored + (1 + censored_score) * events, axis=0)
    second = np.cumsum(censored_score**2 * censored + (1 + censored_score) ** 2 * events, axis=0)
    unpassed = np.cumsum(crossings.sum(axis=0)[::-1], axis=0)[-2::-1]
    lower, upper = second + hazard[:, None, None] * first, hazard[:, None, None] * unpassed - first
    inverse = inverse_root.mT @ inverse_root
    output, feedback = to_user @ inverse, onward_weights(steps)[:, None, None] * density @ inverse
    return _propagate(lower, upper, hazard, output, feedback)


def onward_weights(steps: Array) -> Array:
    """The weight of level r's risk set in the equations of the levels above it."""
    weights: Array = (steps + np.append(steps[1:], 0.0)) / 2
    return weights


@kernel
def _add_product(total: Array, left: Array, right: Array, sign: float, columns: int) -> None:
    for j in range(left.shape[0]):
        for m in range(left.shape[1]):
            weight = sign * left[j, m]
            for c in range(columns):
                total[j, c] += weight * right[m, c]


@kernel
def _propagate(lower: Array, upper: Array, hazard: Array, output: Array, feedback: Array) -> Array:
    """J^-1 S J^-T, where S has the block lower[k] + hazard[k] upper[r] for the levels k <= r.

    Forward substitution turns the scores s into u_k = s_k - c_k, with c_k the sum of
    feedback[r] u_r over r < k, and beta_k is output[k] u_k. For each x so far, Cov(u_k, x) is
    fixed + upper[k] @ rising. The first p columns are for x = c, and the rest for the betas.
    """
    levels, terms, p = output.shape
    full, width = np.zeros((levels * terms, levels * terms)), p + levels * terms
    fixed, rising, across = np.zeros((p, width)), np.zeros((p, width)), np.zeros((p, width))
    block = np.zeros((terms, width))
    own_fixed, own_rising, variance = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    sum_variance, passed_on = np.zeros((p, p)), np.empty((p, p))
    for k in range(levels):
        start, used = k * terms, p + k * terms
        for j in range(p):
            for m in range(p):  # Cov(s_r, u_k) for r >= k is own_fixed + upper[r] @ own_rising
                own_fixed[j, m] = lower[k, j, m] - fixed[j, m] - sum_variance[j, m]
                own_rising[j, m] = hazard[k] * (j == m) - rising[j, m]
            for c in range(used):
                across[j, c] = fixed[j, c]
        _add_product(across, upper[k], rising, 1.0, used)
        for j in range(p):
            for m in range(p):
                variance[j, m], passed_on[j, m] = own_fixed[j, m] - across[m, j], across[m, j]
        _add_product(variance, upper[k], own_rising, 1.0, p)
        _add_product(passed_on, feedback[k], variance, 1.0, p)  # Cov(c_k+1, u_k)
        _add_product(fixed, feedback[k], across, -1.0, used)
        _add_product(sum_variance, feedback[k], across, 1.0, p)
        for j in range(p):
            for m in range(p):
                left = own_fixed[j, m] - passed_on[j, m]
                for r in range(p):
                    fixed[j, r] += left * feedback[k, r, m]
                    rising[j, r] += own_rising[j, m] * feedback[k, r, m]
                    sum_variance[j, r] += passed_on[j, m] * feedback[k, r, m]
                for r in range(terms):
                    fixed[j, used + r] += left * output[k, r, m]
                    rising[j, used + r] += own_rising[j, m] * output[k, r, m]
                    across[j, used + r] += variance[j, m] * output[k, r, m]
        block[:] = 0.0
        _add_product(block, output[k], across, 1.0, used + terms)
        for j in range(terms):
            for c in range(start + j + 1):
                full[start + j, c] = full[c, start + j] = block[j, p + c]
    return full.reshape(levels, terms, levels, terms)
