"""The sums of each cell and interval. A case's terms depend on nothing but the case."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survstream.stats._population_hazard import Hazards, since_birth
from survstream.stats.compiled import Array, kernel
from survstream.stats.life_table import Demography, LifeTable

# Of observed survival. Those at risk at an edge are the sum of LEAVING over the later intervals,
# in which an entry counts as -1. PARTIAL is what an interval's `end` has besides them.
LEAVING, PARTIAL, DEATHS, FIRST_CAUSE = range(4)
# Of net survival. START and END are what those have besides the weight AT_RISK at their edge.
AT_RISK, AT_RISK_SQUARES, START, END, SQUARES = range(5)
_ARRAYS = ("n_cases", "observed", "net", "follow_up", "n_lacking")
_ROUNDING = 1e-12  # a time this near to an edge is on it
_LARGEST_HAZARD = 50.0  # only a case that the life table calls impossible comes near it


class FollowedCases(NamedTuple):
    time: Array
    event: Array
    entry: Array
    weight: Array
    cause: Array  # of an event, numbered from 0
    cells: Array  # a row for each case, with the cells that it counts in
    demography: Demography | None = None


@dataclass(frozen=True)
class Sums:
    """Interval k runs from edges[k], left out, to edges[k + 1].

    Only the intervals from `first` on are held, as far as any case has reached.
    """

    edges: Array
    first: int
    n_cases: Array  # by cell
    # By cell, kind of sum, power of the sampling weight (0, 1 and 2, or only 0), and interval.
    observed: Array
    net: Array  # by cell, kind of sum and interval; without a life table there is no kind
    follow_up: Array  # in years: before the life table's years, after them, past its ages, and all
    n_lacking: Array  # the cases that were stored without their demography, and without a cause

    @classmethod
    def zeros(cls, edges: Array, cells: int, causes: int, weighted: bool, net: bool) -> "Sums":
        held = len(edges) - 1 if net else 0
        observed = np.zeros((cells, FIRST_CAUSE + causes, 3 if weighted else 1, held))
        of_net = np.zeros((cells, 5 * net, held))
        return cls(edges, 0, np.zeros(cells), observed, of_net, np.zeros(4), np.zeros(2))

    @property
    def ends(self) -> Array:
        """Of the intervals that are held."""
        return self.edges[self.first + 1 : self.first + 1 + self.observed.shape[-1]]

    def add(
        self, cases: FollowedCases, sign: int, life_table: LifeTable | None, per_year: float
    ) -> "Sums":
        """A sign of -1 takes the cases back."""
        if not len(cases.time):
            return self
        time, event, entry, weight = (np.array(column, float) for column in cases[:4])
        cause, cells = (np.array(column, np.int64, order="C") for column in cases[4:6])
        earliest = min(time.min(), entry.min(initial=np.inf, where=entry > 0))
        low, high = self.edges.searchsorted([earliest, time.max()]).tolist()
        # One empty interval comes first, and stands for all the time before the others.
        new = self.holding(max(low - 3, 0), min(high + 2, len(self.edges) - 1))
        edges = self.edges[new.first : new.first + len(new.ends) + 1]
        _add_observed(
            new.observed, new.n_cases, edges, time, event, entry, weight, cause, cells, sign
        )
        if life_table and cases.demography:
            people = Demography(*(np.array(column, float) for column in cases.demography))
            years, since = time / per_year, entry / per_year
            hazards, in_years = life_table.hazards, edges / per_year
            _add_net(new.net, in_years, years, event, since, weight, cells, hazards, people, sign)
            years = np.maximum(np.minimum(years, in_years[-2]), since)
            outside = life_table.outside(people, since, years).sum(axis=0)
            new.follow_up[:] += sign * np.append(outside, (years - since).sum())
        return new

    def holding(self, first: int, stop: int) -> "Sums":
        """A copy that holds those intervals too."""
        held = self.observed.shape[-1]
        if held:
            first, stop = min(first, self.first), max(stop, self.first + held)
        observed = np.zeros((*self.observed.shape[:-1], stop - first))
        observed[..., self.first - first :][..., :held] = self.observed
        n_cases, net, follow_up = self.n_cases.copy(), self.net.copy(), self.follow_up.copy()
        return Sums(self.edges, first, n_cases, observed, net, follow_up, self.n_lacking)

    def grouped(self, members: Array) -> "Sums":
        """With a cell for each row of a 0/1 matrix, which marks the cells that it is the sum of."""

        def summed(sums: Array) -> Array:
            flat: Array = members @ sums.reshape(len(sums), math.prod(sums.shape[1:]))
            return flat.reshape(len(members), *sums.shape[1:])

        n_cases, observed, net = map(summed, (self.n_cases, self.observed, self.net))
        return replace(self, n_cases=n_cases, observed=observed, net=net)

    def notes(self, life_table: LifeTable) -> list[str]:
        """On the follow-up that lies outside the life table."""
        return life_table.notes(self.follow_up[:3], self.follow_up[3])

    def arrays(self) -> dict[str, Array]:
        own = {name: getattr(self, name) for name in _ARRAYS}
        return own | {"first": np.array([self.first], float)}

    def restore(self, arrays: dict[str, Array]) -> "Sums":
        return Sums(self.edges, int(arrays["first"][0]), *(arrays[name] for name in _ARRAYS))


@kernel
def _place(edges: Array, time: float, on_edge_is_later: bool) -> tuple[int, float]:
    """The interval that a time falls in, and how far through it."""
    nudged = time * (1 + _ROUNDING if on_edge_is_later else 1 - _ROUNDING)
    low, count = 0, len(edges) - 1
    while count > 1:
        half = count // 2
        low += half * (edges[low + half] < nudged)
        count -= half
    return low, max((time - edges[low]) / (edges[low + 1] - edges[low]), 0.0)


@kernel
def _add_observed(
    sums: Array,
    n_cases: Array,
    edges: Array,
    time: Array,
    event: Array,
    entry: Array,
    weight: Array,
    cause: Array,
    cells: Array,
    sign: int,
) -> None:
    for i in range(len(time)):
        # A case that leaves on an edge is at risk there, but its death is in the earlier interval.
        leaves, u = _place(edges, time[i], True)
        dies = _place(edges, time[i], False)[0] if u < 1e-6 else leaves
        enters, v = _place(edges, entry[i], True) if entry[i] > 0 else (0, 0.0)
        for j in range(cells.shape[1]):
            cell, w = cells[i, j], float(sign)
            n_cases[cell] += sign
            for power in range(sums.shape[2]):
                sums[cell, LEAVING, power, leaves] += w
                if entry[i] > 0:
                    sums[cell, LEAVING, power, enters] -= w
                    sums[cell, PARTIAL, power, enters] -= w * v
                if event[i]:
                    sums[cell, DEATHS, power, dies] += w
                    sums[cell, PARTIAL, power, dies] -= w * (dies < leaves)
                    if sums.shape[1] > FIRST_CAUSE:
                        sums[cell, FIRST_CAUSE + cause[i], power, dies] += w
                else:
                    sums[cell, PARTIAL, power, leaves] += w * u
                w *= weight[i]


@kernel
def _add_net(
    sums: Array,
    edges: Array,
    time: Array,
    event: Array,
    entry: Array,
    weight: Array,
    cells: Array,
    hazards: Hazards,
    people: Demography,
    sign: int,
) -> None:
    """Times are in years. Pohar Perme's weight is the inverse of the population's survival."""
    w = np.empty(len(edges) + 1)  # at the entry, at each edge that is reached, and at the exit
    for i in range(len(time)):
        leaves, u = _place(edges, time[i], True)
        dies = _place(edges, time[i], False)[0] if u < 1e-6 else leaves
        enters, v = _place(edges, entry[i], True) if entry[i] > 0 else (0, 0.0)
        age, date, group = people.age[i], people.date[i], people.group[i]
        at_zero = since_birth(hazards, age, date, group, 0.0)[0]
        for k in range(enters, leaves + 2):
            years = entry[i] if k == enters else time[i] if k > leaves else edges[k]
            hazard = since_birth(hazards, age, date, group, years)[0] - at_zero
            w[k] = weight[i] * math.exp(min(hazard, _LARGEST_HAZARD))
        first, last = sign * w[enters], sign * w[leaves + 1]
        for j in range(cells.shape[1]):
            cell = cells[i, j]
            for k in range(enters, leaves):
                sums[cell, AT_RISK, k] += sign * w[k + 1]
                sums[cell, AT_RISK_SQUARES, k] += sign * w[k + 1] * w[k + 1]
            sums[cell, START, enters] += first * (1 - v)
            sums[cell, END, enters] -= first * v
            if not event[i] or dies < leaves:
                sums[cell, START, leaves] -= last * (1 - u)
                sums[cell, END, leaves] += last * u
            if event[i]:
                sums[cell, END, dies] -= last * (dies < leaves)
                sums[cell, SQUARES, dies] += sign * last * last
