"""Rows on their way into the sums: in centred coordinates, with weights, entries and probes."""

from dataclasses import dataclass
from functools import reduce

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
from survstream.stats.threads import sum_in_threads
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
        self._rows, self._probes, self._p = rows, probes, len(frame.origin)
        self._blocks = rows.blocks()
        self._x = frame.design(rows, probes) if len(self._blocks) == 1 else None
        self._z: tuple[Basis, Array] | None = None
        self._y, self._event = frame.response(rows), rows.event
        self._weight = rows.weight / frame.weight if rows.weighted else rows.weight
        self._entries = Entries.of(rows, frame) if rows.delayed else None
        self._deaths = ExpectedDeaths.of(rows, self._y, self._weight, frame, net) if net else None
        moments = map(self._moments, self._blocks)
        self._gram, self.support = reduce(_added, moments)
        self.gram = self._gram[: self._p, : self._p]
        self.square_weight = float(self._weight @ self._weight)

    def _design(self, block: slice, probes: Array | None = None) -> Array:
        """With probes the design outweighs the rows, so one of several blocks is not kept."""
        if self._x is None:
            return self._frame.design(self._rows.take(block), probes)
        return self._x

    def _whole_design(self) -> Array:
        if self._x is None:
            self._blocks, self._x = [slice(0, None)], self._frame.design(self._rows, self._probes)
        return self._x

    def _moments(self, block: slice) -> tuple[Array, ...]:
        x = self._design(block, self._probes)
        weighted = x * self._weight[block] if self._weighted else x
        return weighted @ x.T, count_support(x[: self._p])

    def _whitened(self, basis: Basis) -> Array:
        if self._z is None or self._z[0] is not basis:
            self._z = basis, np.empty((basis.rank, len(self._y)))
            for block in self._blocks:
                np.matmul(basis.matrix.T, self._design(block)[: self._p], out=self._z[1][:, block])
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
        p, steps = self._p, Grid.of(self._taus).steps
        curve, scale = planes.beta[:, 0], self._frame.scale
        widths = Widths.of(self._taus, curve, self._whitened(basis), n_records, scale)
        self._z = None  # it has served, and is as large as the rows
        net_widths, widths = widths, _narrow(widths) if self._deaths else widths
        passing, more = np.empty(len(self._y), np.int64), {}
        tallied = self._tally(planes, widths, self._weight, passing)
        meat = tallied.crossings
        if self._weighted:
            meat = self._tally(planes, widths, self._weight**2).crossings
            more["squares"] = meat[..., :p, :p].copy()
        if self._weighted or self._deaths:
            more["counts"] = self._counts()
        if self._entries is not None:
            entered = np.full(len(self._y), -1)
            taken, more["entries"] = self._tally_entries(planes.beta, widths, self._weight, entered)
            tallied = Tally(*map(np.subtract, tallied, taken))._replace(crossings=tallied.crossings)
            cell = passing + (len(steps) + 1) * self._event.astype(np.int64)
            meat = delayed_sums(self._whole_design(), self._weight**2, cell, entered, steps)
            more["cells"] = meat[:, :p, :p].copy()
        scores, blurred, densities, crossings = tallied
        if self._deaths:
            x = self._whole_design()
            expected = self._deaths.sums(x, self._event, planes.beta, steps, net_widths)
            scores, blurred, densities, _ = self._tally_excess(planes, net_widths, expected)
            meat = np.concatenate([meat.reshape(-1, len(x), len(x)), expected.variance])
            more["cells"], more["expected"] = meat[:, :p, :p].copy(), expected.above
            more["expected_densities"] = expected.densities[:, :p, :p].copy()
            more["scores"] = blurred[:, :p].copy()
        target = linear_score(densities, planes.beta, steps) - blurred
        if (width := len(self._gram)) > p:
            more["probe_gram"], more["probe_target"] = self._gram[p:], target[:, p:].copy()
            more["probe_densities"] = densities[..., p:, :].copy()
            more["probe_cells"] = meat.reshape(-1, width, width)[:, p:].copy()
        densities, crossings = densities[..., :p, :p].copy(), crossings[..., :p, :p].copy()
        sums = Sums(self.gram, self.support, densities, crossings, target[:, :p].copy(), **more)
        return sums, Tally(scores[:, :p], blurred[:, :p], densities, crossings)

    def _tally(
        self, planes: Planes, widths: Widths, weight: Array, passing: Array | None = None
    ) -> Tally:
        steps = Grid.of(self._taus).steps
        out = np.empty(len(weight), np.int64) if passing is None else passing

        def of_block(number: int) -> Tally:
            block = self._blocks[number]
            # A place on a plane that lies outside the block matches none of its rows.
            own = Planes(planes.beta, planes.on_plane - block.start, planes.duals)
            rows = self._design(block, self._probes), self._y[block], self._event[block]
            return tally(*rows, own, steps, _of_rows(widths, block), weight[block], out[block])

        return Tally(*sum_in_threads(of_block, range(len(self._blocks))))

    def _counts(self) -> Array:
        event, counts = self._uncut.event, np.zeros((3, self._p))
        for block in self._blocks:
            z = self._design(block)[: self._p]
            counts += z.sum(axis=1), z @ event[block], (z != 0) @ self._weight[block]
        return counts

    def _tally_excess(self, planes: Planes, widths: Widths, expected: ExpectedSums) -> Tally:
        """With the weights of net survival, and less the expected deaths."""
        assert self._deaths is not None
        deaths = self._deaths
        tallied = self._tally(planes, widths, deaths.at_exit)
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
        x, weight, passing = self._whole_design().take(late, axis=1), weight[late], entered[late]
        planes = Planes.touching_nothing(beta)
        taken = tally(
            x, y, np.zeros(len(y)), planes, steps, _of_rows(widths, late), weight, passing
        )
        entered[late] = passing
        squares = outer_sums(x[:p], weight**2, passing, len(steps) + 1)
        return taken, np.array([taken.crossings[0, :, :p, :p], squares])


def _added(some: tuple[Array, ...], others: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(np.add, some, others))


def _of_rows(widths: Widths, chosen: slice | Array) -> Widths:
    kernel, kernel_factor, blur, blur_factor = widths
    return Widths(kernel, kernel_factor[chosen], blur, blur_factor[chosen])


def _narrow(widths: Widths) -> Widths:
    """For a tally of which only the crossings are used, and which is then far quicker."""
    return widths._replace(kernel=1e-3 * widths.kernel)
