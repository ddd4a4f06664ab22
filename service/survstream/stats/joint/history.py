"""The joint method's memory: the score of all past records as one linear system, J beta - t."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from survstream.errors import NumericalFailure
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, count_support
from survstream.stats.factors import inverse_roots
from survstream.stats.grid import Grid, trapezoid_rule
from survstream.stats.identification import MIN_EVENTS_ABOVE
from survstream.stats.joint.sweep import Equations, solve_levels
from survstream.stats.solver import Sides
from survstream.stats.tallies import Planes, Tally, events_above

_PROXIMAL = 1e-6  # for each record and unit of log-time spread
_GUIDE = 50.0  # times sqrt(N)
_WEAK_EVENTS = 0.3  # times sqrt(N)


@dataclass(frozen=True)
class Sums:
    """Sums over records, in centred coordinates. Those of two sets of records add up."""

    gram: Array  # z z'
    support: Array  # see count_support
    densities: Array  # see Tally
    crossings: Array  # see Tally
    target: Array  # t

    @classmethod
    def zeros(cls, levels: int, p: int) -> "Sums":
        return cls(
            np.zeros((p, p)),
            np.zeros(p),
            np.zeros((2, levels, p, p)),
            np.zeros((2, levels + 1, p, p)),
            np.zeros((levels, p)),
        )

    @classmethod
    def linearised(cls, design: Array, beta: Array, steps: Array, tallied: Tally) -> "Sums":
        """A batch's share, with t chosen so that J beta - t is its blurred score at `beta`."""
        _, scores, densities, crossings = tallied
        censored, events = np.einsum("ekjm,km->ekj", densities, beta)
        product = events + trapezoid_rule(steps) @ (censored + events)
        return cls(design @ design.T, count_support(design), densities, crossings, product - scores)

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.gram, self.support)

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(np.add, self.arrays().values(), other.arrays().values()))

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(*map(np.subtract, self.arrays().values(), other.arrays().values()))


def enough_events(n_records: float) -> float:
    """Above a plane, for it to stand without the guide, and so to be published."""
    return max(MIN_EVENTS_ABOVE, _WEAK_EVENTS * float(np.sqrt(n_records)))


def guide_for(crossings: Array, basis: Basis, n_records: float) -> Array | None:
    """A strong pull for each level, in just the directions that have few events above the plane.

    Left alone, such a plane tilts through the data, and a batch linearised there stays wrong
    when the level is identified later. The pull keeps it parallel to the level below. Its
    strength grows with the noise in the score that it has to hold.
    """
    enough = enough_events(n_records)
    if inverse_roots(basis.whiten(crossings[1, -1:]) - enough * np.eye(basis.rank))[1]:
        return None
    values, vectors = np.linalg.eigh(basis.whiten(events_above(crossings)[1:]))
    strength = _GUIDE * np.sqrt(n_records) * np.clip(2 - 2 * values / enough, 0, 1)
    strength[0] = 0
    guide: Array = (vectors * strength[:, None, :]) @ vectors.mT
    return guide


class System:
    """The history in whitened coordinates, ready to be solved with or without a batch."""

    def __init__(
        self,
        sums: Sums,
        basis: Basis,
        taus: Array,
        n_records: float,
        scale: float,
        guide: Array | None = None,
    ) -> None:
        grid, self.basis, self._n_history = Grid.of(taus), basis, sums.support[0]
        censored, events = basis.whiten(sums.densities)
        self.density = censored + events
        own = events + grid.steps[:, None, None] / 2 * self.density
        # A faint pull towards the level below keeps what is not identified finite. It is
        # never added to the sums.
        pull = np.zeros(own.shape)
        pull.reshape(len(taus), -1)[:, :: basis.rank + 1] = _PROXIMAL * n_records / scale
        if guide is not None:
            pull += guide / scale
        if not inverse_roots(own + pull / 2)[1]:
            # Retraction can leave a negative density where there is next to none.
            values, vectors = np.linalg.eigh(own)
            pull += (vectors * np.maximum(-2 * values, 0)[:, None, :]) @ vectors.mT
        self.curvature = own + pull
        self.inverse_root, definite = inverse_roots(self.curvature)
        if not definite:
            raise NumericalFailure("the history's curvature is not positive definite")
        self._first_radius = scale / n_records**0.5
        self._equations = Equations(
            grid.steps,
            self.curvature,
            self.inverse_root,
            grid.onward[:, None, None] * self.density,
            sums.target @ basis.matrix,
            pull,
            scale * grid.probit,
        )

    def solve(self, z: Array, y: Array, event: Array) -> tuple[Planes, int, int]:
        """The planes in centred coordinates, the solver's steps, and the levels it gave up on."""
        rows, cold = Sides.above(z, y, event, np.ones(len(y))), bool(len(y) > self._n_history)
        planes, iterations, failures = solve_levels(self._equations, rows, self._first_radius, cold)
        return planes._replace(beta=planes.beta @ self.basis.matrix.T), iterations, failures

    def root(self) -> Array:
        nothing = np.empty(0)
        return self.solve(np.empty((self.basis.rank, 0)), nothing, nothing)[0].beta
