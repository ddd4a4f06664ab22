"""The joint method's memory: the score of all past records as one linear system, J beta - t."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from survstream.errors import NumericalFailure
from survstream.stats.compiled import Array, kernel, plain
from survstream.stats.coordinates import Basis, Frame
from survstream.stats.descent import dot
from survstream.stats.entry import counted
from survstream.stats.factors import identity, inverse_roots, solve_each
from survstream.stats.grid import Grid, trapezoid_scores
from survstream.stats.identification import (
    MIN_EVENTS_ABOVE,
    MIN_SIGNAL,
    Excess,
    Identification,
    identify,
)
from survstream.stats.joint import _plateau
from survstream.stats.joint._expected_deaths import ExpectedDeaths
from survstream.stats.joint.sweep import Equations, history_root, solve_levels
from survstream.stats.solver import Partition
from survstream.stats.tallies import Planes, events_above
from survstream.stats.weighting import effective, effective_size

_PROXIMAL = 1e-6  # for each record and unit of log-time spread
_GUIDE = 50.0  # times sqrt(N)
_WEAK_EVENTS = 0.3  # times sqrt(N)
_AMPLE = 5  # times the events at which the guide lets go


@dataclass(frozen=True)
class Sums:
    """Sums over records, in centred coordinates. Those of two sets of records add up."""

    gram: Array  # z z'
    support: Array  # see count_support
    densities: Array  # see Tally
    crossings: Array  # see Tally
    target: Array  # t
    # With weights, all the above but the support are weighted.
    squares: Array | None = None  # the crossings with w^2
    counts: Array | None = None  # the unweighted z of all and of events, and the weighted support
    # With delayed entry.
    entries: Array | None = None  # their crossings, with w and with w^2
    cells: Array | None = None  # see Cells
    # With model checks: the same sums for the probes q, of q (z, q)' in place of z z'.
    probe_gram: Array | None = None
    probe_densities: Array | None = None
    probe_cells: Array | None = None
    probe_target: Array | None = None
    # With net survival, the densities and t are those of the excess deaths, and there are cells.
    expected: Array | None = None  # see ExpectedSums.above
    expected_densities: Array | None = None
    scores: Array | None = None  # as they were tallied

    @classmethod
    def zeros(cls, levels: int, p: int) -> "Sums":
        return cls(
            np.zeros((p, p)),
            np.zeros(p),
            np.zeros((2, levels, p, p)),
            np.zeros((2, levels + 1, p, p)),
            np.zeros((levels, p)),
        )

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.gram, self.support)

    @property
    def square_weight(self) -> float:
        return float(self.support[0] if self.squares is None else self.squares[..., 0, 0].sum())

    @cached_property
    def size(self) -> float:
        """The number of records, or what they are worth if they are weighted."""
        return effective_size(self.gram[0, 0], self.square_weight, self.support[0])

    @property
    def meat(self) -> Array:
        """S, as the sum of w^2 z z' in each of the Cells."""
        parts = (part for part in (self.cells, self.squares, self.crossings) if part is not None)
        return next(parts).reshape(-1, *self.gram.shape)

    @cached_property
    def effective_crossings(self) -> Array:
        """The crossings, with the events' in the records that they are worth."""
        if self.squares is None:
            return self.crossings
        sums = events_above(self.crossings), events_above(self.squares)
        events = -np.diff(effective(*sums, self.gram, self.basis), axis=0, append=0)
        return np.array([self.crossings[0], events])

    def guide(self, basis: Basis, n_records: float) -> Array | None:
        """Net survival has none. Under a plateau J is noise of either sign, which would pass the
        score that a held plane leaves on to every other term."""
        if self.expected is not None:
            return None
        return guide_for(self.effective_crossings, basis, n_records)

    @property
    def totals(self) -> Array:
        """The unweighted sum of z over all records, and over the events."""
        if self.counts is not None:
            return self.counts[:2]
        return np.array([self.gram[0], self.crossings[1, :, 0].sum(axis=0)])

    def identify(self, taus: Array, frame: Frame, needed: float, is_held: bool) -> Identification:
        """`is_held` tells that they are the unguided fit of rows that are still at hand."""
        share = None
        if self.counts is not None and self.squares is not None:
            share = self.counts[2] / self.counts[2, 0]
        crossings = [self.crossings] + ([] if self.squares is None else [self.squares])
        above, risk = counted(crossings, self.entries, self.gram, self.basis)
        ample, overtaken, excess = _AMPLE * max(needed, enough_events(self.size)), None, None
        if self.expected is not None:
            above, overtaken, excess = self._excess_deaths(self.expected, crossings[-1])
        elif not (is_held or _holds(above[-1:], ample, self.basis)):
            overtaken = self._crossed_since_tally(Grid.of(taus).steps)
        return identify(
            taus, frame, self.basis, above, self.support, needed, share, risk, overtaken, excess
        )

    def levels_before_plateau(self) -> int:
        """With net survival: those with clear excess deaths above the plane, in every direction."""
        assert self.expected is not None
        sums = events_above(self.crossings) - self.expected[0], self.expected[1]
        signal, _ = _plateau.against_noise(*map(self.basis.whiten, sums))
        return int((np.linalg.eigvalsh(signal[1:])[:, 0] >= MIN_SIGNAL).cumprod().sum())

    def firmed(self, beta: Array, steps: Array) -> "Sums":
        """With net survival: with J no smaller than its noise, and the same score at `beta`."""
        if self.expected_densities is None or not self.support[0]:
            return self
        densities = map(self.basis.whiten, (self.densities[1], self.expected_densities))
        missing = self._unwhiten @ _plateau.missing_density(*densities) @ self._unwhiten.T
        added = np.array([0 * missing, missing])
        target = self.target + linear_score(added, beta, steps)
        return replace(self, densities=self.densities + added, target=target)

    def unreachable_score(self, sharpening: Array, scale: float) -> Array | float:
        """With net survival, what to add to t so that the root stays near the tallied planes."""
        if self.scores is None:
            return 0.0
        score, density = (self.scores - sharpening) @ self.basis.matrix, self.densities[1]
        rest = _plateau.unreachable_score(score, self.basis.whiten(density), scale)
        centred: Array = rest @ self._unwhiten.T
        return centred

    @cached_property
    def _unwhiten(self) -> Array:
        matrix: Array = self.gram @ self.basis.matrix / self.gram[0, 0]
        return matrix

    def _excess_deaths(self, expected: Array, squares: Array) -> tuple[Array, Array, Excess]:
        """In place of the events above each plane. They are counted without w, as in a mortality
        ratio, or a few very old survivors would drown them at every level."""
        assert self.scores is not None
        basis, surplus = self.basis, events_above(self.crossings) - expected[0]
        whitened = basis.whiten(surplus), basis.whiten(expected[1])
        firm = _plateau.firm_excess(*whitened)[1:] + 1e-4 * identity(basis.rank)
        overtaken = solve_each(firm, (-self.scores @ basis.matrix)[..., None])[..., 0]
        above = effective(surplus, events_above(squares), self.gram, basis)
        return above, overtaken, Excess(*_plateau.against_noise(*whitened), self.gram)

    def _crossed_since_tally(self, steps: Array) -> Array:
        """The root's planes pass as many more events as the tallied ones left a score below 0.

        Those are many where the guide held a plane down, as it does under a cure plateau.
        """
        passed = self.crossings[:, :, 0].cumsum(axis=1)
        if self.entries is not None:
            passed[0] -= self.entries[0, :, 0].cumsum(axis=0)
        owed = -trapezoid_scores(passed, passed[0, -1] + passed[1, -1], steps) @ self.basis.matrix
        above = self.basis.whiten(events_above(self.crossings)[1:])
        return solve_each(above + 1e-4 * identity(self.basis.rank), owed[..., None])[..., 0]

    def arrays(self) -> dict[str, Array]:
        return {name: part for name in _PARTS if (part := getattr(self, name)) is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Sums":
        return cls(**{name: arrays[name] for name in _PARTS if name in arrays})

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: part + getattr(other, name) for name, part in self.arrays().items()})

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(**{name: part - getattr(other, name) for name, part in self.arrays().items()})


_PARTS = tuple(field.name for field in fields(Sums))


def linear_score(densities: Array, beta: Array, steps: Array) -> Array:
    """J beta. The densities may end in terms that beta lacks."""
    under = _times_beta(plain(densities), plain(beta))
    return trapezoid_scores(under, np.zeros(under.shape[2]), plain(steps))


@kernel
def _times_beta(densities: Array, beta: Array) -> Array:
    products = np.empty((2, len(beta), len(densities[0, 0])))
    for kind in range(2):
        for k in range(len(beta)):
            for j in range(products.shape[2]):
                products[kind, k, j] = dot(beta[k], densities[kind, k, j])
    return products


def enough_events(n_records: float) -> float:
    """Above a plane, for it to stand without the guide, and so to be published."""
    return max(MIN_EVENTS_ABOVE, _WEAK_EVENTS * math.sqrt(n_records))


def _holds(moments: Array, records: float, basis: Basis) -> bool:
    """Whether they are worth that many typical records, in every direction."""
    return inverse_roots(basis.whiten(moments) - records * identity(basis.rank))[1]


def guide_for(crossings: Array, basis: Basis, n_records: float) -> Array | None:
    """A strong pull for each level, in just the directions that have few events above the plane.

    Left alone, such a plane tilts through the data, and a batch linearised there stays wrong
    when the level is identified later. The pull keeps it parallel to the level below. Its
    strength grows with the noise in the score that it has to hold.
    """
    enough = enough_events(n_records)
    if _holds(crossings[1, -1:], enough, basis):
        return None
    values, vectors = np.linalg.eigh(basis.whiten(events_above(crossings)[1:]))
    strength = _GUIDE * np.sqrt(n_records) * np.clip(2 - 2 * values / enough, 0, 1)
    strength[0] = 0
    guide: Array = (vectors * strength[:, None, :]) @ vectors.mT
    return guide


@kernel
def _blocks(densities: Array, steps: Array, onward: Array, pull: float) -> Array:
    """For each level: D_k, J_kk, J_rk for r > k, and the pull."""
    levels, p = densities.shape[1:3]
    blocks = np.empty((4, levels, p, p))
    for k in range(levels):
        for j in range(p):
            for m in range(p):
                blocks[0, k, j, m] = density = densities[0, k, j, m] + densities[1, k, j, m]
                blocks[1, k, j, m] = densities[1, k, j, m] + steps[k] / 2 * density
                blocks[2, k, j, m], blocks[3, k, j, m] = onward[k] * density, pull * (j == m)
    return blocks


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
        sharpening: Array | float = 0.0,
    ) -> None:
        grid, self.basis, self._n_history = Grid.of(taus), basis, sums.support[0]
        # A faint pull towards the level below keeps what is not identified finite. It is
        # never added to the sums.
        parts = basis.whiten(sums.densities), grid.steps, grid.onward, _PROXIMAL * n_records / scale
        self.density, own, onward, pull = _blocks(*parts)
        if guide is not None:
            pull += guide / scale
        self.curvature = own + pull
        self.inverse_root, definite = inverse_roots(self.curvature)
        # Nearly always the trace of J^-1 pull is under 2, so that J - pull / 2 is definite.
        faint = guide is None and pull[0, 0, 0] * np.vdot(self.inverse_root, self.inverse_root) < 2
        if not (definite and (faint or inverse_roots(own + pull / 2)[1])):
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
            onward,
            (sums.target + sharpening) @ basis.matrix,
            pull,
            scale * grid.probit,
        )

    def solve(
        self,
        z: Array,
        y: Array,
        event: Array,
        weight: Array | None = None,
        entries: Partition | None = None,
        deaths: ExpectedDeaths | None = None,
    ) -> tuple[Planes, int, int]:
        """The planes in centred coordinates, the solver's steps, and the levels it gave up on."""
        rows = Partition.above(z, y, event, np.ones(len(y)) if weight is None else weight)
        cold = bool(len(y) > self._n_history)
        (beta, on_plane, duals), iterations, failures = solve_levels(
            self._equations, rows, entries, self._first_radius, cold, deaths
        )
        return Planes(beta @ self.basis.matrix.T, on_plane, duals), iterations, failures

    def root(self) -> Array:
        beta: Array = history_root(self._equations) @ self.basis.matrix.T
        return beta
