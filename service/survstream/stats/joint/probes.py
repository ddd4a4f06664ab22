"""Score tests for the squares and products that the model leaves out. See docs/checks.md.

A probe q is tallied like a term whose coefficient is held at 0. Its score is averaged over the
lower and the upper half of the levels, less the part that fitting beta absorbs, J_q J^-1 times the
model's own scores.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy.special import chdtrc

from survstream.stats.checks import Check
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis
from survstream.stats.estimator import Covariate, Setup
from survstream.stats.factors import gram_schmidt
from survstream.stats.grid import Grid, trapezoid_rule
from survstream.stats.identification import Reason
from survstream.stats.joint.cells import Cells
from survstream.stats.joint.history import Sums, linear_score
from survstream.stats.rows import Rows

MAX_PROBES = 12
_MAX_ENTRIES = 240  # probes times (terms + probes), which a level's time and memory follow
_COLLINEAR = 1e-8


def choose_probes(setup: Setup, rows: Rows) -> Array | None:
    """Pairs of terms to multiply: bends first, then interactions, as far as there is room."""
    p, covariates = len(setup.terms), _covariates(setup)
    chosen: list[tuple[int, int]] = []
    room = max(m for m in range(MAX_PROBES + 1) if m * (p + m) <= _MAX_ENTRIES) * setup.checks
    columns = dict(enumerate(rows.covariates.T, start=1))

    def is_flag(j: int) -> bool:
        return all(((part == 0) | (part == 1)).all() for part in (columns[j][:99], columns[j]))

    def are_exclusive(j: int, m: int) -> bool:  # such as two levels of one category
        one, other = columns[j] != 0, columns[m] != 0
        return bool(one.any() and other.any() and not (one & other).any())

    for one in covariates:
        if len(chosen) < room and one.may_bend and not is_flag(one.columns[0]):
            chosen.append((one.columns[0], one.columns[0]))
    for one, other in combinations(covariates, 2):
        pairs = list(product(one.columns, other.columns))
        if len(chosen) + len(pairs) <= room and not set(one.columns) & set(other.columns):
            chosen += [pair for pair in pairs if not are_exclusive(*pair)]
    return np.array(chosen) if chosen else None


def _covariates(setup: Setup) -> tuple[Covariate, ...]:
    own = (Covariate(name, (j,), True) for j, name in enumerate(setup.terms) if j)
    return tuple(own) if setup.covariates is None else setup.covariates


@dataclass(frozen=True)
class Checker:
    """The checks of one estimate, worked out when they are asked for."""

    setup: Setup
    probes: Array
    sums: Sums
    beta: Array
    inverse_root: Array  # of each J_kk
    reasons: Array

    @cached_property
    def top(self) -> int:
        """How many levels lie below the first that follow-up or entry leaves unidentified."""
        reasons = self.reasons
        lost = (reasons == Reason.BEYOND_FOLLOW_UP) | (reasons == Reason.TOO_FEW_ENTERED)
        return int(np.append(lost.any(axis=1), True).argmax())

    def __call__(self) -> dict[str, Check]:
        names = self._names()
        subjects = list(dict.fromkeys(names))
        basis, owner = self._coordinates(np.array([subjects.index(name) for name in names]))
        if self.top < 2 or not len(owner):
            return {}
        score, variance, slope = self._adjusted_scores(basis)
        owner = np.tile(owner, 2)
        same, ridge = owner[:, None] == owner, 1e-9 * np.eye(len(owner))
        chi_squared = np.bincount(owner, score * np.linalg.solve(variance * same + ridge, score))
        squares = np.bincount(owner, np.linalg.solve(slope * same + ridge, score) ** 2) / 2
        tested, freedom = np.unique(owner, return_counts=True)
        checks = {}
        for c, p in zip(tested, chdtrc(freedom, np.maximum(chi_squared[tested], 0)), strict=True):
            name, words = _describe(subjects[c])
            family = -np.expm1(len(tested) * np.log1p(-min(p, 1 - 1e-16)))  # Sidak's rule
            checks[name] = Check(
                words, subjects[c], float(family), float(p), squares[c].item() ** 0.5
            )
        return checks

    def _names(self) -> list[tuple[str, ...]]:
        """The one or two covariates that each probe is about."""
        covariates = _covariates(self.setup)
        known: dict[tuple[int, int], tuple[str, ...]] = {}
        for one in covariates:
            if one.may_bend:
                known.setdefault((one.columns[0], one.columns[0]), (one.name,))
        for one, other in combinations(covariates, 2):
            if not set(one.columns) & set(other.columns):
                for pair in product(one.columns, other.columns):
                    known.setdefault(pair, (one.name, other.name))
        terms = self.setup.terms
        return [
            known.get((j, m)) or tuple(dict.fromkeys([terms[j], terms[m]]))
            for j, m in self.probes.tolist()
        ]

    def _coordinates(self, owner: Array) -> tuple[Basis, Array]:
        """Whitened z, then what each check's probes add to it, orthonormal; and whose each is."""
        own, (m, width) = self.sums.basis.matrix, self._part("probe_gram").shape
        mean = self._part("probe_gram") / self.sums.gram[0, 0]
        explained = mean[:, :-m] @ own
        rest = np.eye(m + 1)
        rest[1:, 1:] = (mean[:, -m:] - explained @ explained.T) * (owner[:, None] == owner)
        adds = rest.diagonal() > _COLLINEAR * np.append(0, np.abs(mean[:, -m:].diagonal()))
        whitening, kept = gram_schmidt(rest, adds * 1.0, 100 * _COLLINEAR)
        whitening = whitening[1:, 1:][:, kept[1:]]
        matrix = np.zeros((width, own.shape[1] + whitening.shape[1]))
        matrix[:-m] = np.hstack([own, -own @ explained.T @ whitening])
        matrix[-m:, own.shape[1] :] = whitening
        return Basis(matrix, {}), owner[kept[1:]]

    def _adjusted_scores(self, basis: Basis) -> tuple[Array, Array, Array]:
        """For each half and probe: the score, its variance, and its slope in their coefficients."""
        sums, top, rank, p = self.sums, self.top, self.sums.basis.rank, len(self.sums.gram)
        steps = Grid.of(self.setup.taus).steps
        centred = _joined(sums.densities, self._part("probe_densities"))
        target = np.hstack([sums.target, self._part("probe_target")])
        scores = (linear_score(centred[..., :p], self.beta, steps) - target)[:top] @ basis.matrix
        censored, A = basis.whiten(centred[:, :top])
        D, rule = censored + A, trapezoid_rule(steps)[:top, :top]
        halves = np.arange(top)[:, None] * 2 // top == np.arange(2)
        # pick[k] takes level k's scores to the probes' sums over each half.
        pick = (halves[:, :, None, None] * np.eye(basis.rank)[rank:]).reshape(top, -1, basis.rank)
        response = A @ pick.mT + np.tensordot(rule, D @ pick.mT, 1)
        adjust = self._absorbing(pick, pick @ A + np.tensordot(rule.T, pick, 1) @ D, D)

        cells = Cells.of(steps, self.setup.delayed)
        eta = cells.eta[:, :top]
        meat = basis.whiten(_joined(sums.meat, self._part("probe_cells")))
        if not self.setup.weighted:
            # One part observed to two parts expected events keeps the tails right for rare ones.
            expected = np.tensordot(cells.exposure[:, :top].T, meat, 1)
            eta, meat = np.vstack([eta, np.tri(top).T]), np.vstack([meat, 2 * expected]) / 3
        influence = np.tensordot(eta, adjust, 1)
        variance = np.tensordot(influence @ meat, influence, ([0, 2], [0, 2]))
        return np.einsum("kaj,kj->a", adjust, scores), variance, (adjust @ response).sum(axis=0)

    def _absorbing(self, pick: Array, J_q: Array, D: Array) -> Array:
        """`pick` less J_q J^-1, by back substitution."""
        rank, onward = self.sums.basis.rank, Grid.of(self.setup.taus).onward
        inverse = (self.inverse_root.mT @ self.inverse_root)[: self.top]
        alone = J_q[..., :rank] @ inverse
        feedback = onward[: self.top, None, None] * D[:, :rank, :rank] @ inverse
        adjust, above = pick.copy(), np.zeros(alone.shape[1:])
        for k in reversed(range(self.top)):
            alone[k] -= above.dot(feedback[k])
            above += alone[k]
        adjust[..., :rank] = -alone
        return adjust

    def _part(self, name: str) -> Array:
        part: Array = getattr(self.sums, name)
        return part


def _joined(own: Array, probes: Array) -> Array:
    """The sums of x x' for x = (z, q), from those of z z' and of q x'."""
    upper = np.concatenate([own, probes[..., : own.shape[-1]].mT], axis=-1)
    return np.concatenate([upper, probes], axis=-2)


def _describe(covariates: tuple[str, ...]) -> tuple[str, str]:
    if len(covariates) == 1:
        return f"{covariates[0]}: bend", f"a spline in {covariates[0]}"
    name = " * ".join(covariates)
    return name, f"the interaction {name}"
