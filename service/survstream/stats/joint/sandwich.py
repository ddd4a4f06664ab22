"""The joint estimator's covariance J^-1 S J^-T, across terms and levels.

Forward substitution turns the scores s_k into u_k = s_k - c_k, where c_k is the sum of F_r u_r over
r < k, and F_r = J_kr J_rr^-1. The error of beta_k is then O_k u_k, with O_k = J_kk^-1 in the user's
units. For levels k <= r, S has the block L_k + H_k U_r, with H the cumulative hazard. So for any x
made of the levels below k, Cov(u_k, x) = P + U_k R, and only P changes from one level to the next.
"""

from dataclasses import dataclass

import numpy as np

from survstream.stats.compiled import Array, kernel
from survstream.stats.grid import once_per_grid
from survstream.stats.grid import onward_weights as onward_weights
from survstream.stats.joint.cells import Cells


@dataclass(frozen=True)
class Sandwich:
    """The parts of one estimate's covariance, whitened."""

    meat: Array  # see Sums.meat
    inverse_root: Array  # of each J_kk
    density: Array  # D_k
    steps: Array
    to_user: Array
    delayed: bool

    def __call__(self, contrasts: Array) -> Array:
        """The covariance of these combinations of the terms, across them and the levels."""
        return self._covariance(contrasts @ self.to_user, whole=True)

    def of_terms(self) -> Array:
        """As much as a Fit holds: it may be NaN where both the levels and the terms differ."""
        return self._covariance(self.to_user, whole=False)

    def _covariance(self, to_user: Array, whole: bool) -> Array:
        if self.delayed:
            return self._by_substitution(to_user)
        return covariance(self.meat, self.inverse_root, self.density, self.steps, to_user, whole)

    def _by_substitution(self, to_user: Array) -> Array:
        """A score that depends on two crossings gives S no simple form, so it is written out."""
        (levels, p), eta = self.density.shape[:2], Cells.of(self.steps, delayed=True).eta
        used = self.meat[:, 0, 0] != 0
        eta, meat = eta[used], self.meat[used].reshape(-1, p * p)
        blocks = np.array([(eta.T * eta[:, k]) @ meat for k in range(levels)])
        full = blocks.reshape(levels, levels, p, p).swapaxes(1, 2)
        inverse = self.inverse_root.mT @ self.inverse_root
        F = onward_weights(self.steps)[:, None, None] * self.density @ inverse
        for _ in range(2):  # J^-1 from the left, and then from the right
            u, c = full.reshape(levels, p, -1).copy(), np.zeros((p, full[0, 0].size))
            for k in range(levels):
                u[k] -= c
                c += F[k] @ u[k]
            full = (to_user @ inverse @ u).reshape(levels, len(to_user), levels, -1)
            full = full.transpose(2, 3, 0, 1)
        return full


def covariance(
    crossings: Array,
    inverse_root: Array,
    density: Array,
    steps: Array,
    to_user: Array,
    whole: bool = True,
) -> Array:
    """Cov(beta) with the shape (levels, terms, levels, terms), from whitened sums.

    Unless `whole`, it is NaN where both the levels and the terms differ.
    """
    levels, p = density.shape[:2]
    weights, H, onward = _meat_weights(steps)
    L, U = (weights @ crossings.reshape(-1, p * p)).reshape(2, levels, p, p)
    inverse = np.ascontiguousarray(inverse_root.mT) @ inverse_root
    full = np.full((levels, len(to_user), levels, len(to_user)), np.nan)
    _propagate(L, U, H, to_user @ inverse, onward * density @ inverse, whole, full)
    return full


@once_per_grid
def _meat_weights(steps: Array) -> tuple[Array, Array, Array]:
    """The matrix that takes the crossings to L and U, then H and the onward weights."""
    H = np.cumsum(steps)
    # A record's eta_k is -H_k until a plane passes it, and `final` from that level on.
    final = np.append(steps / 2 - H, 0.0) + np.array([[0.0], [1.0]])
    passed = np.tri(len(steps), len(steps) + 1)[:, None, :]
    hazard = H[:, None, None]
    L, U = passed * final * (final + hazard), (1 - passed) * hazard - passed * final
    return np.array([L, U]).reshape(2 * len(steps), -1), H, onward_weights(steps)[:, None, None]


@kernel
def _add_product(total: Array, left: Array, right: Array, sign: float, columns: int) -> None:
    """total += sign * left @ right, in the first columns. Four rows at a time save stores."""
    inner = left.shape[1]
    for j in range(len(left)):
        for m in range(inner // 4):
            r = 4 * m
            a, b, c, d = left[j, r], left[j, r + 1], left[j, r + 2], left[j, r + 3]
            for i in range(columns):
                total[j, i] += sign * (
                    a * right[r, i]
                    + b * right[r + 1, i]
                    + c * right[r + 2, i]
                    + d * right[r + 3, i]
                )
        for m in range(inner - inner % 4, inner):
            a = sign * left[j, m]
            for i in range(columns):
                total[j, i] += a * right[m, i]


@kernel
def _emit(output: Array, across: Array, k: int, whole: bool, full: Array) -> None:
    """Cov(beta_k, beta_r) = O_k Cov(u_k, beta_r), for r <= k."""
    terms, p = output.shape
    for j in range(terms):
        for m in range(terms):
            for r in range(0 if whole or j == m else k, k + 1):
                total = 0.0
                for i in range(p):
                    total += output[j, i] * across[i, p + r * terms + m]
                full[k, j, r, m] = full[r, m, k, j] = total


@kernel
def _propagate(
    L: Array, U: Array, H: Array, output: Array, F: Array, whole: bool, full: Array
) -> None:
    """Fill `full`. The first p columns of P, R and `across` are for x = c, the rest for betas."""
    levels, terms, p = output.shape
    width = p + levels * terms
    P, R, across = np.zeros((p, width)), np.zeros((p, width)), np.zeros((p, width))
    own_P, own_R, var_u = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    var_c, next_c_u, F_t = np.zeros((p, p)), np.empty((p, p)), np.empty((p, p))
    for k in range(levels):
        used = p + k * terms
        # 1. across = Cov(u_k, x). For r >= k, Cov(s_r, u_k) = own_P + U_r own_R.
        for j in range(p):
            for m in range(p):
                own_P[j, m] = L[k, j, m] - P[j, m] - var_c[j, m]
                own_R[j, m] = H[k] * (j == m) - R[j, m]
            for i in range(used):
                across[j, i] = P[j, i]
        _add_product(across, U[k], R, 1.0, used)
        # 2. Var(u_k), and Cov(c_k+1, u_k).
        for j in range(p):
            for m in range(p):
                var_u[j, m], next_c_u[j, m] = own_P[j, m] - across[m, j], across[m, j]
        _add_product(var_u, U[k], own_R, 1.0, p)
        _add_product(next_c_u, F[k], var_u, 1.0, p)
        # 3. On to the next level, where c has gained F_k u_k, and beta_k = O_k u_k joins x.
        _add_product(P, F[k], across, -1.0, used)
        _add_product(var_c, F[k], across, 1.0, p)
        for j in range(p):
            for m in range(p):
                own_P[j, m] -= next_c_u[j, m]
                F_t[j, m] = F[k, m, j]
        _add_product(P, own_P, F_t, 1.0, p)
        _add_product(R, own_R, F_t, 1.0, p)
        _add_product(var_c, next_c_u, F_t, 1.0, p)
        for j in range(p):
            for m in range(terms):
                new_P, new_R, new_across = 0.0, 0.0, 0.0
                for i in range(p):
                    new_P += own_P[j, i] * output[k, m, i]
                    new_R += own_R[j, i] * output[k, m, i]
                    new_across += var_u[j, i] * output[k, m, i]
                P[j, used + m], R[j, used + m], across[j, used + m] = new_P, new_R, new_across
        _emit(output[k], across, k, whole, full)
