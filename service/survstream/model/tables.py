"""A stratum's observed curves and survival tables, as exact sums. See docs/tables.md."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any
from zlib import crc32

import numpy as np

from survstream.model.gate import Gate
from survstream.records.reading.causes import cause_number
from survstream.records.spec import ModelSpec
from survstream.records.spec.tables import TablesSpec
from survstream.stats.compiled import Array
from survstream.stats.life_table import Demography
from survstream.stats.rows import Rows
from survstream.stats.tables._intervals import curve_edges, table_edges
from survstream.stats.tables._report import Group, Tabulation, doubts
from survstream.stats.tables._settings import PER_YEAR, read_times
from survstream.stats.tables._sums import FollowedCases, Sums
from survstream.stats.tables._withholding import withheld_groups

_RESEND = "some cases were stored before {} was configured: send them again"
_CAUSE_SPECIFIC = re.compile(r"cause.?specific|disease.?specific|(?<![a-z])[cd]ss(?![a-z])", re.I)
_DEATH = re.compile(r"(?<!not )(?<!no )\b(dead|died|death|deceased)\b", re.I)


class _Cells:
    """The cells that a model's rows are summed in, and the groups that are reported from them.

    Without `tables` they are those of the observed curves: the levels of each category.
    """

    def __init__(self, spec: ModelSpec, tables: TablesSpec | None) -> None:
        unit, levels = spec.time_unit, spec.levels
        plan = tables or TablesSpec(groups=[[name] for name in levels])
        self.life_table, self.cuts = spec.life_table if tables else None, plan.age_cuts
        self.causes = plan.causes.names if plan.causes else []
        self._per_year, self._landmark = PER_YEAR[unit or "years"], spec.landmark

        def groups_of(names: Sequence[str]) -> list[Group]:
            return list(product(*([(name, level) for level in levels[name]] for name in names)))

        # A row is in one cell of each of the finest groupings, and a group is a sum within one.
        finest, ages = plan.finest_groupings, [-1.0, *self.cuts]
        cells = [(group, age) for names in finest for group in groups_of(names) for age in ages]
        home = [finest.index(tuple(name for name, _ in group)) for group, _ in cells]
        self.ages = np.array([age for _, age in cells])
        self.groups = [group for names in plan.groupings for group in groups_of(names)]
        self._members = np.zeros((len(self.groups), len(cells)))
        for row, group in zip(self._members, self.groups, strict=True):
            inside = np.flatnonzero([set(group) <= set(own) for own, _ in cells])
            row[[place for place in inside if home[place] == home[inside[0]]]] = 1
        self._firsts = np.searchsorted(home, range(len(finest)))
        self._steps = np.zeros((len(spec.terms) - 1, len(finest)))  # for each 0/1 term
        for place, names in enumerate(finest):
            step = len(ages)
            for name in reversed(names):
                terms = [spec.terms.index(term) - 1 for term in spec.categories[name]]
                self._steps[terms, place] = step * np.arange(1, len(terms) + 1)
                step *= len(terms) + 1

        edges = table_edges(read_times(plan.at, unit), unit) if tables else curve_edges(unit)
        self.zeros = Sums.zeros(
            edges, len(cells), len(self.causes), bool(spec.weight), bool(self.life_table)
        )
        if tables:  # every time of a table has its interval, whether or not a case reaches it
            self.zeros = self.zeros.holding(0, len(edges) - 1)
        # Sums that were stored under another configuration have another name, and are not found.
        meaning = (
            cells,
            edges.tolist(),
            self.causes,
            self.life_table and self.life_table.fingerprint,
        )
        self.name = f"{'tables' if tables else 'curves'}-{crc32(repr(meaning).encode()):08x}"

    def add(self, sums: Sums, rows: Rows, sign: int) -> Sums:
        cells = (rows.covariates @ self._steps).astype(np.int64) + self._firsts
        cause, people, lacking = np.zeros(len(rows), np.int64), None, np.zeros(2)
        if self.life_table:
            is_known = ~np.isneginf(rows["age"])
            age, date, group = (np.where(is_known, one, 0) for one in Demography.of(rows))
            cells += np.searchsorted(self.cuts, age, "right")[:, None]
            later = self._landmark / self._per_year
            people, lacking[0] = Demography(age + later, date + later, group), (~is_known).sum()
        if self.causes:
            matches = rows["cause"] == np.array([[cause_number(name)] for name in self.causes])
            cause, lacking[1] = matches.argmax(axis=0), rows.event @ ~matches.any(axis=0)
        cases = FollowedCases(rows.time, rows.event, rows.entry, rows.weight, cause, cells, people)
        sums = sums.add(cases, sign, self.life_table, self._per_year)
        return replace(sums, n_lacking=sums.n_lacking + sign * lacking) if lacking.any() else sums

    def tabulation(self, sums: Sums) -> Tabulation:
        return Tabulation(sums, self.groups, self._members, self.causes)


@dataclass(frozen=True)
class SurvivalSums:
    """The curves and the tables answer together, since each is a margin of the other."""

    spec: ModelSpec
    curves: _Cells
    tables: _Cells | None
    held: Mapping[_Cells, Sums]  # a state that began otherwise lacks some until its next refit

    @classmethod
    def empty(cls, spec: ModelSpec) -> "SurvivalSums":
        curves, tables = _Cells(spec, None), _Cells(spec, spec.tables) if spec.tables else None
        return cls(spec, curves, tables, {one: one.zeros for one in (curves, tables) if one})

    def add(self, rows: Rows, sign: int = 1) -> "SurvivalSums":
        held = {cells: cells.add(sums, rows, sign) for cells, sums in self.held.items()}
        return SurvivalSums(self.spec, self.curves, self.tables, held)

    def subtract(self, rows: Rows) -> "SurvivalSums":
        return self.add(rows, -1)

    def arrays(self) -> dict[str, Array]:
        return {
            f"{cells.name}/{name}": array
            for cells, sums in self.held.items()
            for name, array in sums.arrays().items()
        }

    def restore(self, arrays: dict[str, Array]) -> "SurvivalSums":
        held = {
            cells: sums.restore({name: arrays[f"{cells.name}/{name}"] for name in sums.arrays()})
            for cells, sums in self.held.items()
            if f"{cells.name}/observed" in arrays
        }
        return replace(self, held=held)

    def answer(self, gate: Gate, stratum: Sequence[str] = ()) -> dict[str, Any]:
        spec, cells = self.spec, self.tables
        observed, table = (
            one.tabulation(self.held[one]) if one and one in self.held else None
            for one in (self.curves, cells)
        )
        withheld = _withheld(gate, [one for one in (observed, table) if one])
        curves = observed.curves("observed", spec.time_unit, withheld, 1) if observed else []
        if not (cells and table and spec.tables):
            return {"curves": curves}
        no_people, no_cause = self.held[cells].n_lacking
        blanks = dict.fromkeys(["net", "net_standardised"] * bool(no_people), "[population]")
        blanks |= dict.fromkeys(["incidence"] * bool(no_cause), "this list of causes")
        blanks = {measure: _RESEND.format(what) for measure, what in blanks.items()}
        at, names = (
            read_times(spec.tables.at, spec.time_unit),
            dict(zip(spec.by, stratum, strict=True)),
        )
        rows = table.rows(at, names, withheld, spec.tables.standard_of(stratum), cells.ages, blanks)
        notes = []
        if cells.life_table and not no_people:
            curves += table.curves("net", spec.time_unit, withheld, 1)
            notes = self.held[cells].notes(cells.life_table) + doubts(rows) + _of_the_event(spec)
        return {"tables": rows, "curves": curves, "warnings": notes}


def _of_the_event(spec: ModelSpec) -> list[str]:
    """Net survival takes other deaths off, so censoring them as well would count them twice."""
    event = spec.event
    signs = [event.field] if _CAUSE_SPECIFIC.search(event.field) else []
    signs += [code for code in map(str, event.censored) if _DEATH.search(code)]
    return [
        f"net survival needs every death to be an event, but model.event has {sign!r}, which "
        "suggests that some are censored: it is then too high. Use the vital status"
        for sign in signs[:1]
    ]


def _withheld(gate: Gate, tabulations: list[Tabulation]) -> dict[Group, str]:
    if not gate.rules:
        return {}
    counts = {group: count for one in tabulations for group, count in one.counts().items()}
    why = f"[release] withholds a group of {gate.rules.shortfall}, and any that would reveal one"
    return dict.fromkeys(withheld_groups(counts, gate.admits), why)
