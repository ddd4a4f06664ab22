"""Rows on their way into the sums: in centred coordinates, with weights, entries and probes."""

from dataclasses import dataclass

import numpy as np

from survstream.stats._net import Net
from survstream.stats.answers.fit import Diagnostics
from survstream.stats.bandwidth import Widths
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame, count_support
from survstream.stats.entry import Entries
from survstream.stats.estimator import Setup
from survstream.stats.grid import Grid
from survstream.stats.joint._expected_deaths import ExpectedDeaths, ExpectedSums
from survstream.stats.joint.cells import Cells, delayed_sums
from survstream.stats.joint.drift import Evidence, gather_evidence
from survstream.stats.joint.history import Sums, System, linear_score
from survstream.stats.rows import Change, Rows
from survstream.stats.solver import Partition
from survstream.stats.tallies import Planes, Tally, outer_sums, tally
from survstream.stats.weighting import effective_size


@dataclass(frozen=True)
class Increment:
    """What one batch adds to any Joint state that has the same frame and probes."""

    change: Change
    frame: Frame
    sums: Sums
    sharpening: Array
    evidence: Evidence | None
    diagnostics: Diagnostics
    beta: Array | None = None  # where it was linearised
    probes: Array | None = None


@dataclass(frozen=True)
class Linearisation:
    """How one state turns rows into sums."""

    setup: Setup
    frame: Frame
    probes: Array | None

    def addition(self, history: Sums, change: Change, guide: Array | None = None) -> Increment:
        """The added rows' share, at the root of the history and those rows together."""
        rows, n_new, taus, frame = change.added, change.n_new, self.setup.taus, self.frame
        if not len(rows):
            zero = history - history
            return Increment(
                change, frame, zero, zero.target, None, Diagnostics(), None, self.probes
            )
        batch = CentredRows(rows, frame, taus, self.probes, self.setup.net)
        gram, support = history.gram + batch.gram, history.support + batch.support
        size = effective_size(gram[0, 0], history.square_weight + batch.square_weight, support[0])
        basis = Basis.of(gram, support)
        if history.support[0]:
            guide = history.guide(basis, size)
        planes, *work = batch.solve(System(history, basis, taus, size, frame.scale, guide))
        sums, tallied = batch.sums(planes, basis, size)
        sharpening, evidence, new = tallied.blurred_scores - tallied.scores, None, sums
        if self.setup.net and history.support[0]:
            sums = (history + sums).firmed(planes.beta, Grid.of(taus).steps) - history
        elif self.setup.net:  # a first fit's history lacks the optional sums
            sums = sums.firmed(planes.beta, Grid.of(taus).steps)
        if n_new:
            # An amended case is one that survived until now, so its score has no mean of zero.
            if n_new < len(rows):
                first = CentredRows(rows.take(slice(n_new)), frame, taus, None, self.setup.net)
                new, tallied = first.sums(planes, basis, size)
            steps, meat = Grid.of(taus).steps, None
            if rows.weighted or rows.delayed or self.setup.net:
                cells = Cells.of(steps, rows.delayed, self.setup.net is not None)
                meat = new.meat, history.meat + sums.meat, cells
            everyone = history.crossings + sums.crossings
            # Past a plateau the score has no root, which would look like drift.
            levels = (history + sums).levels_before_plateau() if self.setup.net else None
            evidence = gather_evidence(n_new, tallied, everyone, steps, basis, meat, levels)
        return Increment(
            change, frame, sums, sharpening, evidence, Diagnostics(*work), planes.beta, self.probes
        )

    def retraction(self, sums: Sums, rows: Rows) -> tuple[Sums, Array]:
        """The rows' share at the history's own root, and that root."""
        basis, size, taus = sums.basis, sums.size, self.setup.taus
        guide = sums.guide(basis, size)
        beta = System(sums, basis, taus, size, self.frame.scale, guide).root()
        batch = CentredRows(rows, self.frame, taus, self.probes, self.setup.net)
        taken = batch.sums(Planes.touching_nothing(beta), basis, size)[0]
        if self.setup.net:
            taken = sums - (sums - taken).firmed(beta, Grid.of(taus).steps)
        return taken, beta


class CentredRows:
    def __init__(
        self, rows: Rows, frame: Frame, taus: Array, probes: Array | None, net: Net | None = None
    ) -> None:
        """`probes` are pairs of terms, whose products join the design for the model checks."""
        self._frame, self._taus, self._weighted = frame, taus, rows.weighted
        self._uncut, rows = rows, net.cut(rows) if net else rows
        self._x, self._p = frame.design(rows, probes), len(frame.origin)
        self._design = self._x[: self._p]
        self._z: tuple[Basis, Array] | None = None
        self._y, self._event = frame.response(rows), rows.event
        self._weight = rows.weight / frame.weight if rows.weighted else rows.weight
        self._entries = Entries.of(rows, frame) if rows.delayed else None
        self._deaths = ExpectedDeaths.of(rows, self._y, self._weight, frame, net) if net else None
        self._gram = (self._x * self._weight if rows.weighted else self._x) @ self._x.T
        self.gram, self.support = self._gram[: self._p, : self._p], count_support(self._design)
        self.square_weight = float(self._weight @ self._weight)

    def _whitened(self, basis: Basis) -> Array:
        if self._z is None or self._z[0] is not basis:
            self._z = basis, basis.matrix.T @ self._design
        return self._z[1]

    def solve(self, system: System) -> tuple[Planes, int, int]:
        z, entries, deaths = self._whitened(system.basis), None, self._deaths
        at_entry, at_exit = (deaths.at_entry, deaths.at_exit) if deaths else (self._weight,) * 2
        if self._entries is not None and len(self._entries.y):
            late, y = self._entries
            entries = Partition.above(z.take(late, axis=1), y, np.zeros(len(y)), at_entry[late])
        return system.solve(z, self._y, self._event, at_exit, entries, deaths)

    def sums(self, planes: Planes, basis: Basis, n_records: float) -> tuple[Sums, Tally]:
        """Its share when linearised at these planes, and the tally of the model's own terms."""
        x, p, steps = self._x, self._p, Grid.of(self._taus).steps
        z, curve = self._whitened(basis), planes.beta[:, 0]
        widths = Widths.of(self._taus, curve, z, n_records, self._frame.scale)
        net_widths, widths = widths, _narrow(widths) if self._deaths else widths
        passing, more = np.empty(len(self._y), np.int64), {}
        tallied = tally(x, self._y, self._event, planes, steps, widths, self._weight, passing)
        meat = tallied.crossings
        if self._weighted:
            meat = tally(x, self._y, self._event, planes, steps, widths, self._weight**2).crossings
            more["squares"] = meat[..., :p, :p].copy()
        if self._weighted or self._deaths:
            more["counts"] = self._counts()
        if self._entries is not None:
            entered = np.full(len(self._y), -1)
            taken, more["entries"] = self._tally_entries(planes.beta, widths, self._weight, entered)
            tallied = Tally(*map(np.subtract, tallied, taken))._replace(crossings=tallied.crossings)
            cell = passing + (len(steps) + 1) * self._event.astype(np.int64)
            meat = delayed_sums(x, self._weight**2, cell, entered, steps)
            more["cells"] = meat[:, :p, :p].copy()
        scores, blurred, densities, crossings = tallied
        if self._deaths:
            expected = self._deaths.sums(x, self._event, planes.beta, steps, net_widths)
            scores, blurred, densities, _ = self._tally_excess(planes, net_widths, expected)
            meat = np.concatenate([meat.reshape(-1, len(x), len(x)), expected.variance])
            more["cells"], more["expected"] = meat[:, :p, :p].copy(), expected.above
            more["expected_densities"] = expected.densities[:, :p, :p].copy()
            more["scores"] = blurred[:, :p].copy()
        target = linear_score(densities, planes.beta, steps) - blurred
        if len(x) > p:
            more["probe_gram"], more["probe_target"] = self._gram[p:], target[:, p:].copy()
            more["probe_densities"] = densities[..., p:, :].copy()
            more["probe_cells"] = meat.reshape(-1, len(x), len(x))[:, p:].copy()
        densities, crossings = densities[..., :p, :p].copy(), crossings[..., :p, :p].copy()
        sums = Sums(self.gram, self.support, densities, crossings, target[:, :p].copy(), **more)
        return sums, Tally(scores[:, :p], blurred[:, :p], densities, crossings)

    def _counts(self) -> Array:
        design, event = self._design, self._uncut.event
        return np.array([design.sum(axis=1), design @ event, (design != 0) @ self._weight])

    def _tally_excess(self, planes: Planes, widths: Widths, expected: ExpectedSums) -> Tally:
        """With the weights of net survival, and less the expected deaths."""
        assert self._deaths is not None
        deaths, steps = self._deaths, Grid.of(self._taus).steps
        tallied = tally(self._x, self._y, self._event, planes, steps, widths, deaths.at_exit)
        if self._entries is not None:
            unused = np.empty(len(self._y), np.int64)
            taken, _ = self._tally_entries(planes.beta, widths, deaths.at_entry, unused)
            tallied = Tally(*map(np.subtract, tallied, taken))
        scores, blurred, densities, crossings = tallied
        densities[1] -= expected.densities
        return Tally(scores - expected.scores, blurred - expected.scores, densities, crossings)

    def _tally_entries(
        self, beta: Array, widths: Widths, weight: Array, entered: Array
    ) -> tuple[Tally, Array]:
        """As censored records, and their crossings with w and w^2. Fills `entered` for the late."""
        assert self._entries is not None
        (late, y), p, steps = self._entries, self._p, Grid.of(self._taus).steps
        x, weight, passing = self._x.take(late, axis=1), weight[late], entered[late]
        widths = widths._replace(
            kernel_factor=widths.kernel_factor[late], blur_factor=widths.blur_factor[late]
        )
        planes = Planes.touching_nothing(beta)
        taken = tally(x, y, np.zeros(len(y)), planes, steps, widths, weight, passing)
        entered[late] = passing
        squares = outer_sums(x[:p], weight**2, passing, len(steps) + 1)
        return taken, np.array([taken.crossings[0, :, :p, :p], squares])


def _narrow(widths: Widths) -> Widths:
    """For a tally of which only the crossings are used, and which is then far quicker."""
    return widths._replace(kernel=1e-3 * widths.kernel)
