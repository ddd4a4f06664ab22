"""The joint method's memory: the score of all past records as one linear system, J beta - t."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from survstream.errors import NumericalFailure
from survstream.stats.compiled import Array, kernel
from survstream.stats.coordinates import Basis, count_support
from survstream.stats.factors import inverse_roots
from survstream.stats.identification import MIN_EVENTS_ABOVE
from survstream.stats.joint.sandwich import onward_weights
from survstream.stats.solver import dot, minimise, row_norms
from survstream.stats.tallies import Planes, Tally, events_above, trapezoid_steps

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
        censored, events = (densities @ beta[:, :, None])[..., 0]
        onward = onward_weights(steps)[:, None] * (censored + events)
        product = events + steps[:, None] / 2 * (censored + events)
        product[1:] += np.cumsum(onward[:-1], axis=0)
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
        steps = trapezoid_steps(taus)
        self.basis, self._steps = basis, steps
        self._rise = scale * np.diff(ndtri(taus), prepend=ndtri(taus[0]))
        self._first_radius = scale / np.sqrt(n_records)
        censored, events = basis.whiten(sums.densities)
        self.density = censored + events
        self._target = sums.target @ basis.matrix
        own = events + steps[:, None, None] / 2 * self.density
        # A faint pull towards the level below keeps what is not identified finite. It is
        # never added to the sums.
        self._pull = np.zeros_like(own) + _PROXIMAL * n_records / scale * np.eye(basis.rank)
        if guide is not None:
            self._pull += guide / scale
        if not inverse_roots(own + self._pull / 2)[1]:
            # Retraction can leave a negative density where there is next to none.
            values, vectors = np.linalg.eigh(own)
            self._pull += (vectors * np.maximum(-2 * values, 0)[:, None, :]) @ vectors.mT
        self.curvature = own + self._pull
        self.inverse_root, definite = inverse_roots(self.curvature)
        if not definite:
            raise NumericalFailure("the history's curvature is not positive definite")

    def solve(self, z: Array, y: Array, event: Array) -> tuple[Planes, int, int]:
        """The planes in centred coordinates, the solver's steps, and the levels it gave up on."""
        beta, on_plane, duals, iterations, failures = _sweep(
            z,
            y,
            event,
            self._steps,
            self.curvature,
            self.inverse_root,
            self._pull,
            onward_weights(self._steps)[:, None, None] * self.density,
            self._target,
            self._rise,
            self._first_radius,
        )
        return Planes(beta @ self.basis.matrix.T, on_plane, duals), iterations, failures

    def root(self) -> Array:
        nothing = np.empty(0)
        return self.solve(np.empty((self.basis.rank, 0)), nothing, nothing)[0].beta


@kernel
def _sweep(
    z: Array,
    y: Array,
    event: Array,
    steps: Array,
    curvature: Array,
    root: Array,
    pull: Array,
    onward: Array,
    target: Array,
    rise: Array,
    radius: float,
) -> tuple[Array, Array, Array, int, int]:
    """Solve J beta - t + sum_i z_i eta_i(beta) = 0, one convex problem for each level."""
    (p, n), levels = z.shape, len(steps)
    beta, duals = np.zeros((levels, p)), np.zeros((levels, p))
    on_plane = np.full((levels, p), -1)
    previous, carried, g, scaled = np.zeros(p), np.zeros(p), np.empty(p), np.empty(p)
    demand, below, cost, norms = np.zeros(n), np.zeros(n), np.empty(n), row_norms(z)
    iterations, failures = 0, 0
    for k in range(levels):
        b, half = beta[k], steps[k] / 2
        previous[0] += rise[k]
        for j in range(p):
            g[j] = carried[j] - target[k, j] - dot(pull[k, j], previous)
        # Start at the history's own root, which is the level below when there is no history.
        for j in range(p):
            scaled[j] = dot(root[k, j], g)
        for j in range(p):
            for m in range(p):
                b[m] -= root[k, j, m] * scaled[j]
        if n:
            for i in range(n):
                demand[i] += half * (2.0 - below[i])
                cost[i] = event[i] + half
            for j in range(p):
                g[j] -= dot(z[j], demand)
            taken, converged, radius = minimise(
                z, norms, y, cost, curvature[k], root[k], g, b, radius, below, on_plane[k]
            )
            iterations += taken
            failures += not converged
            for i in range(n):
                demand[i] -= half * below[i]
            for a in range(p):
                duals[k, a] = below[on_plane[k, a]]
        for j in range(p):
            carried[j] += dot(onward[k, j], b)
            previous[j] = b[j]
    return beta, on_plane, duals, iterations, failures
