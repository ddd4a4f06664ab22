"""Which groups of a table to withhold: the small ones, and enough others to hide them."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from survstream.stats.tables._report import CAUSE, Group

_Equation = tuple[tuple[Group, ...], tuple[Group, ...]]  # two sets of groups with the same cases


def withheld_groups(
    counts: Mapping[Group, tuple[int, int]], admits: Callable[[int, int], bool]
) -> set[Group]:
    """The groups whose cases and events are too few, and those that would give them away.

    No small group can be had from the rest by adding and subtracting, and where the withheld
    groups of one margin can be had as a total, that total is not small.
    """
    small = {group for group, count in counts.items() if not admits(*count)}
    empty = {group for group in small if not counts[group][0]}  # which can hide nothing
    hidden = small - empty
    while hidden:
        equations = _equations(tuple(counts))
        hidden |= {g for g in counts if g and g[-1][0] == CAUSE and g[:-1] in hidden} - empty
        exposed = _small_totals(equations, hidden, counts, admits) or _solved(equations, hidden)
        choices = [g for one in exposed for side in one for g in side]
        choices = [g for g in choices if g and g not in hidden and g not in empty]
        if not choices:
            break
        hidden.add(min(choices, key=lambda group: (-len(group), counts[group], group)))
    return small | hidden


@lru_cache(maxsize=8)
def _equations(groups: tuple[Group, ...]) -> list[_Equation]:
    """Any two groupings have the same total for each level of the variables that they share."""
    groupings = defaultdict(list)
    for group in groups:
        groupings[frozenset(name for name, _ in group)].append(group)
    equations = []
    for pair in combinations(groupings, 2):
        sides: dict[frozenset[tuple[str, str]], tuple[list[Group], list[Group]]]
        sides, shared = defaultdict(lambda: ([], [])), pair[0] & pair[1]
        if shared in groupings and shared not in pair:
            continue  # it follows from each one's equations with that margin
        for side, grouping in enumerate(pair):
            for group in groupings[grouping]:
                sides[frozenset(one for one in group if one[0] in shared)][side].append(group)
        equations += [(tuple(left), tuple(right)) for left, right in sides.values()]
    return equations


def _small_totals(
    equations: list[_Equation],
    hidden: set[Group],
    counts: Mapping[Group, tuple[int, int]],
    admits: Callable[[int, int], bool],
) -> list[_Equation]:
    """The first equation, if any, that gives one hidden group or a small total of several."""
    for equation in equations:
        left, right = ([counts[group] for group in side if group in hidden] for side in equation)
        if bool(left) != bool(right):
            cases, events = map(sum, zip(*left, *right, strict=True))
            if len(left + right) == 1 or not admits(cases, events):
                return [equation]
    return []


def _solved(equations: list[_Equation], hidden: set[Group]) -> list[_Equation]:
    """Those that hold a hidden group which several equations together determine."""
    unknowns = {group: place for place, group in enumerate(sorted(hidden))}
    matrix = np.zeros((len(equations), len(unknowns)))
    for row, equation in zip(matrix, equations, strict=True):
        for sign, side in zip((1, -1), equation, strict=True):
            row[[unknowns[group] for group in side if group in hidden]] = sign
    is_free = (abs(null_space(matrix.T @ matrix, rcond=1e-10)) > 1e-7).any(axis=1)
    return [equations[place] for place in np.flatnonzero(matrix[:, ~is_free].any(axis=1))]
