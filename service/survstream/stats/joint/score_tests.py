"""Score tests for the squares and products that the model leaves out. See docs/checks.md.

A probe q is tallied like a term whose coefficient is held at 0. Its score is averaged over the
lower and the upper half of the levels, less the part that fitting beta absorbs, J_q J^-1 times the
model's own scores.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from survstream.stats.checks import Check
from survstream.stats.compiled import Array, inner, kernel
from survstream.stats.coordinates import Basis
from survstream.stats.estimator import Setup
from survstream.stats.factors import gram_schmidt, identity
from survstream.stats.grid import Grid
from survstream.stats.identification import Reason
from survstream.stats.joint.cells import Cells
from survstream.stats.joint.history import Sums, linear_score
from survstream.stats.joint.probes import subjects_of
from survstream.stats.tallies import from_each_on

_COLLINEAR = 1e-8
_NOISIEST = 1.0  # in log time: a misfit with a larger standard error is blank
_ENDING = frozenset(
    {
        Reason.BEYOND_FOLLOW_UP,
        Reason.TOO_FEW_ENTERED,
        Reason.TOO_FEW_EXCESS_DEATHS,
        Reason.NEEDS_REFIT,
    }
)


@dataclass(frozen=True)
class ScoreTests:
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
        levels = (k for k, row in enumerate(self.reasons.tolist()) if not _ENDING.isdisjoint(row))
        return next(levels, len(self.reasons))

    def __call__(self) -> dict[str, Check]:
        subjects, owner = subjects_of(self.setup, self.probes)
        basis, owner = self._coordinates(owner)
        if self.top < 2 or self.reasons.all() or not len(owner):
            return {}
        score, *matrices = self._adjusted_scores(basis)
        owner = np.concatenate([owner, owner])
        blocks = np.array(matrices) * (owner[:, None] == owner) + 1e-9 * identity(len(owner))
        precision, newton = np.linalg.inv(blocks)
        freedom, chi_squared = np.bincount(owner), np.bincount(owner, score * (precision @ score))
        p_values = chdtrc(freedom, np.maximum(chi_squared, 0)).tolist()
        misfits = np.sqrt(np.bincount(owner, (newton @ score) ** 2) / 2)
        noise = np.bincount(owner, (newton @ blocks[0] @ newton.T).diagonal()) / 2
        misfits[noise > _NOISIEST**2] = np.nan
        tested = freedom.nonzero()[0].tolist()
        checks = {}
        for c in tested:
            (name, words), p = _describe(subjects[c]), p_values[c]
            family = -math.expm1(len(tested) * math.log1p(-min(p, 1 - 1e-16)))  # Sidak's rule
            checks[name] = Check(words, subjects[c], family, p, float(misfits[c]))
        return checks

    def _coordinates(self, owner: Array) -> tuple[Basis, Array]:
        """Whitened z, then what each check's probes add to it, orthonormal; and whose each is."""
        own, gram = self.sums.basis.matrix, self._part("probe_gram")
        (p, rank), m, mean = own.shape, len(gram), gram / self.sums.gram[0, 0]
        explained, rest, adds = mean[:, :p] @ own, np.eye(m + 1), np.ones(m + 1)
        rest[1:, 1:] = (mean[:, p:] - explained @ explained.T) * (owner[:, None] == owner)
        adds[1:] = rest.diagonal()[1:] > _COLLINEAR * abs(mean.diagonal(p))
        whitening, kept = gram_schmidt(rest, adds, 100 * _COLLINEAR)
        whitening = whitening[1:, 1:].compress(kept[1:], axis=1)
        matrix = np.zeros((p + m, rank + whitening.shape[1]))
        matrix[:p, :rank], matrix[p:, rank:] = own, whitening
        matrix[:p, rank:] = -own @ explained.T @ whitening
        return Basis(matrix, {}), owner[kept[1:]]

    def _adjusted_scores(self, basis: Basis) -> tuple[Array, Array, Array]:
        """For each half and probe: the score, its variance, and its slope in their coefficients."""
        sums, top, grid = self.sums, self.top, Grid.of(self.setup.taus)
        centred = _joined(sums.densities, self._part("probe_densities"))
        target = np.concatenate([sums.target, self._part("probe_target")], axis=1)
        scores = (linear_score(centred, self.beta, grid.steps) - target)[:top] @ basis.matrix
        densities = basis.whiten(centred[:, :top])
        adjust, slope = _adjusting(densities, self.inverse_root, grid.steps, grid.onward)

        is_net, width = self.setup.net is not None, len(basis.matrix)
        cells = Cells.of(grid.steps, self.setup.delayed, is_net)
        eta, meat = cells.eta[:, :top], _joined(sums.meat, self._part("probe_cells"))
        if not (self.setup.weighted or is_net):
            # One part observed to two parts expected events keeps the tails right for rare ones.
            expected = 2 * cells.exposure[:, :top].T @ meat.reshape(len(meat), -1)
            eta = np.concatenate([eta, from_each_on(top)]) / 3**0.5
            meat = np.concatenate([meat, expected.reshape(top, width, width)])
        count = adjust.shape[2]
        influence = (eta @ (basis.matrix @ adjust).reshape(top, -1)).reshape(-1, width, count)
        variance = influence.reshape(-1, count).T @ (meat @ influence).reshape(-1, count)
        return scores.ravel() @ adjust.reshape(-1, count), variance, slope

    def _part(self, name: str) -> Array:
        part: Array = getattr(self.sums, name)
        return part


@kernel
def _adjusting(
    densities: Array, inverse_root: Array, steps: Array, onward: Array
) -> tuple[Array, Array]:
    """The weight of each level's scores in each half's sum for each probe, and those sums' slopes.

    The probe's own score has the weight 1 in its half. The model's have -J_q J^-1, which back
    substitution gives, since level k's beta moves the scores of all the levels from k on.
    """
    top, width, rank = len(densities[0]), len(densities[0, 0]), len(inverse_root[0])
    probes = width - rank
    adjust, slope = np.zeros((top, width, 2 * probes)), np.zeros((2 * probes, 2 * probes))
    above, response = np.zeros((width, 2 * probes)), np.empty((width, 2 * probes))
    scaled = np.empty((rank, 2 * probes))
    for k in range(top - 1, -1, -1):
        own, root, half = adjust[k], inverse_root[k], k * 2 // top * probes
        for q in range(probes):
            own[rank + q, half + q] = 1.0
        # 1. How the sums respond to this level's coefficients, but for the model's own scores here.
        response[:], scaled[:] = 0.0, 0.0
        for j in range(width):
            for m in range(width):
                density = densities[0, k, j, m] + densities[1, k, j, m]
                _add_row(response[j], onward[k] * density, above[m])
                if m >= rank:
                    response[j, half + m - rank] += densities[1, k, j, m] + steps[k] / 2 * density
        # 2. Those scores take the weights that leave no response to beta.
        for j in range(rank):
            for m in range(j + 1):
                _add_row(scaled[j], root[j, m], response[m])
            for m in range(j + 1):
                _add_row(own[m], -root[j, m], scaled[j])
        # 3. The response to the probes' coefficients is then the slope.
        for j in range(rank, width):
            for m in range(rank):
                density = densities[0, k, j, m] + densities[1, k, j, m]
                _add_row(response[j], densities[1, k, j, m] + steps[k] / 2 * density, own[m])
            for a in range(2 * probes):
                slope[a, half + j - rank] += response[j, a]
        for j in range(width):
            _add_row(above[j], 1.0, own[j])
    return adjust, slope


@inner
def _add_row(total: Array, weight: float, row: Array) -> None:
    for a in range(len(total)):
        total[a] += weight * row[a]


def _joined(own: Array, probes: Array) -> Array:
    """The sums of x x' for x = (z, q), from those of z z' and of q x'."""
    p, width = own.shape[-1], probes.shape[-1]
    joined = np.empty((*own.shape[:-2], width, width))
    joined[..., :p, :p], joined[..., p:, :], joined[..., :p, p:] = own, probes, probes[..., :p].mT
    return joined


def _describe(covariates: tuple[str, ...]) -> tuple[str, str]:
    if len(covariates) == 1:
        return f"{covariates[0]}: bend", f"a spline in {covariates[0]}"
    name = " * ".join(covariates)
    return name, f"the interaction {name}"
