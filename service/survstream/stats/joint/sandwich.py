"""The joint estimator's covariance J^-1 S J^-T, across terms and levels.

Forward substitution turns the scores s_k into u_k = s_k - c_k, where c_k is the sum of F_r u_r over
r < k, and F_r = J_kr J_rr^-1. The error of beta_k is then O_k u_k, with O_k = J_kk^-1 in the user's
units. For levels k <= r, S has the block L_k + H_k U_r, with H the cumulative hazard. So for any x
made of the levels below k, Cov(u_k, x) = P + U_k R, and only P changes from one level to the next.
"""

from dataclasses import dataclass

import numpy as np

from survstream.stats.compiled import Array, inner, kernel, large_kernel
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
    net: bool = False

    def __call__(self, contrasts: Array) -> Array:
        """The covariance of these combinations of the terms, across them and the levels."""
        to_user = contrasts @ self.to_user
        if self.delayed:
            return self._by_substitution(to_user)
        return covariance(self.meat, self.inverse_root, self.density, self.steps, to_user)

    def of_terms(self) -> tuple[Array, Array]:
        """All that a Fit holds: (levels, terms, terms), and (terms, levels, levels)."""
        if self.delayed:
            full = self._by_substitution(self.to_user)
            return np.einsum("kjkm->kjm", full).copy(), np.einsum("kjrj->jkr", full).copy()
        parts = self.meat, self.inverse_root, self.density, self.steps, self.to_user
        within, below = _substitute(*parts, whole=False)
        below = below.reshape(len(within), len(within), -1).transpose(2, 0, 1)
        return within, np.add(below, below.mT, order="C")

    def _by_substitution(self, to_user: Array) -> Array:
        """A score that depends on two crossings gives S no simple form, so it is written out."""
        (levels, p), eta = self.density.shape[:2], Cells.of(self.steps, True, self.net).eta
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
    crossings: Array, inverse_root: Array, density: Array, steps: Array, to_user: Array
) -> Array:
    """Cov(beta) with the shape (levels, terms, levels, terms), from whitened sums."""
    _, below = _substitute(crossings, inverse_root, density, steps, to_user, whole=True)
    below = below.reshape(len(steps), len(to_user), len(steps), len(to_user))
    full: Array = below + below.transpose(2, 3, 0, 1)
    return full


def _substitute(
    crossings: Array, inverse_root: Array, density: Array, steps: Array, to_user: Array, whole: bool
) -> tuple[Array, Array]:
    levels, p = density.shape[:2]
    weights, H, onward = _meat_weights(steps)
    cells, plain = crossings.reshape(-1, p * p), weights.shape[1]
    L, U = (weights @ cells[:plain]).reshape(2, levels, p, p)
    if len(cells) > plain:  # those of net survival
        L += cells[plain:].cumsum(axis=0).reshape(L.shape)
    inverse = np.ascontiguousarray(inverse_root.mT) @ inverse_root
    output_t = (inverse.reshape(-1, p) @ to_user.T).reshape(levels, p, -1)
    return _propagate(L, U, H, output_t, onward * density @ inverse, whole)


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


@inner
def _four(left: Array, j: int, m: int, sign: float) -> tuple[float, float, float, float]:
    """Entries of a row from column m on, which are 0 past the matrix's edges."""
    room = left.shape[1] - m if j < len(left) else 0
    return (
        sign * left[j, m] if room > 0 else 0.0,
        sign * left[j, m + 1] if room > 1 else 0.0,
        sign * left[j, m + 2] if room > 2 else 0.0,
        sign * left[j, m + 3] if room > 3 else 0.0,
    )


@large_kernel
def _add_product(total: Array, left: Array, right: Array, sign: float, columns: int) -> None:
    """total += sign * left @ right, in the first columns, by tiles of four by four.

    So `total` and `right` need three spare rows. BLAS takes 2 to 5 times as long at these sizes.
    """
    for j in range(0, len(left), 4):
        for m in range(0, left.shape[1], 4):
            a, b = _four(left, j, m, sign), _four(left, j + 1, m, sign)
            c, d = _four(left, j + 2, m, sign), _four(left, j + 3, m, sign)
            x, out = right[m:], total[j:]
            for i in range(columns):
                x0, x1, x2, x3 = x[0, i], x[1, i], x[2, i], x[3, i]
                out[0, i] += a[0] * x0 + a[1] * x1 + a[2] * x2 + a[3] * x3
                out[1, i] += b[0] * x0 + b[1] * x1 + b[2] * x2 + b[3] * x3
                out[2, i] += c[0] * x0 + c[1] * x1 + c[2] * x2 + c[3] * x3
                out[3, i] += d[0] * x0 + d[1] * x1 + d[2] * x2 + d[3] * x3


@inner
def _emit(output_t: Array, across: Array, k: int, within: Array, below: Array) -> None:
    """Cov(beta_k, beta_r) = O_k Cov(u_k, beta_r). `below` takes r <= k, with half at r = k."""
    p, terms = output_t.shape
    for i in range(p):
        x, o = across[i, p:], output_t[i]
        own = x[k * terms :]
        for j in range(terms):
            for m in range(terms):
                within[j, m] += o[j] * own[m]
        for m in range(terms):
            own[m] /= 2
        if len(below) == terms:
            for j in range(terms):
                for c in range((k + 1) * terms):
                    below[j, c] += o[j] * x[c]
        else:
            for r in range(k + 1):
                part, out = x[r * terms :], below[0, r * terms :]
                for j in range(terms):
                    out[j] += o[j] * part[j]


@kernel
def _propagate(
    L: Array, U: Array, H: Array, output_t: Array, F: Array, whole: bool
) -> tuple[Array, Array]:
    """The covariance within each level, and with those below it, of all terms or of each alone.

    The first p columns of P, R and `across` are for x = c, and the rest for the betas.
    """
    levels, p, terms = output_t.shape
    width = (p + levels * terms + 7) // 8 * 8 | 8  # rows a power of two apart clash in the cache
    within = np.zeros((levels, terms, terms))
    below = np.zeros((levels, terms if whole else 1, levels * terms))
    P, R, across = np.zeros((p + 3, width)), np.zeros((p + 3, width)), np.zeros((p + 3, width))
    var_c, gains = np.zeros((p + 3, p)), np.zeros((p + 3, p + terms))
    own = np.zeros((4 * p + 3, p))
    own_P, own_R, var_u, next_c_u = own, own[p:], own[2 * p :], own[3 * p :]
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
                gains[j, m] = F[k, m, j]
            for m in range(terms):
                gains[j, p + m] = output_t[k, j, m]
        new = np.zeros((4 * p + 3, p + terms))
        _add_product(new, own[: 4 * p], gains, 1.0, p + terms)
        for j in range(p):
            for m in range(p):
                P[j, m] += new[j, m]
                R[j, m] += new[p + j, m]
                var_c[j, m] += new[3 * p + j, m]
            for m in range(terms):
                P[j, used + m], R[j, used + m] = new[j, p + m], new[p + j, p + m]
                across[j, used + m] = new[2 * p + j, p + m]
        _emit(output_t[k], across, k, within[k], below[k])
    return within, below
