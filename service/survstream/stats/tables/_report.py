"""Estimates as the rows and the curves of the estimate message."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.tables._intervals import drawn
from survstream.stats.tables._measures import BLANKS, FEWEST_AT_RISK, Estimates, Measure
from survstream.stats.tables._settings import Standard
from survstream.stats.tables._sums import DEATHS, Sums

Group = tuple[tuple[str, str], ...]  # each variable with its level; empty for all the cases
CAUSE = ""  # the variable by which a group's deaths are divided, named as no covariate can be
_NUMBERS = ("estimate", "se", "lower", "upper")
_COUNTS = ("n_cases", "n_at_risk", "n_events")
_ABOVE_ONE = (
    "net survival is above 100% beyond chance: the event must be a death of any cause, the dead "
    "must not be counted as alive, and the life table must be that of people like these cases"
)


class Tabulation:
    """The groups of some sums. `members` has a row for each group, which marks its cells."""

    def __init__(
        self, sums: Sums, groups: Sequence[Group], members: Array, causes: Sequence[str] = ()
    ) -> None:
        self._cells, self._members = sums, members
        self.groups, self._causes = groups, causes
        held = sums.observed.shape[-1]
        self._sums = (sums if held else sums.holding(0, 1)).grouped(members)
        self._estimates = Estimates(self._sums)

    def counts(self) -> dict[Group, tuple[int, int]]:
        """The cases and the events of each group, and of each cause within it."""
        events = self._sums.observed[:, DEATHS:, 0].sum(axis=2).astype(int).tolist()
        counts = {}
        for group, n, (total, *own) in zip(self.groups, self._sums.n_cases, events, strict=True):
            counts[group] = int(n), total
            for cause, deaths in zip(self._causes, own, strict=True):
                counts[(*group, (CAUSE, cause))] = int(n) * bool(deaths), deaths
        return counts

    @np.errstate(all="ignore")
    def rows(
        self,
        at: Sequence[float],
        stratum: Mapping[str, str],
        withheld: Mapping[Group, str],
        standard: Standard | None,
        ages: Array,
        blanks: Mapping[str, str],
    ) -> list[dict[str, Any]]:
        """`ages` has each cell's lowest. `withheld` has reasons by group, `blanks` by measure."""
        k, estimates = self._sums.ends.searchsorted(at), self._estimates
        observed = estimates.observed(k)
        measures: list[tuple[str, str | None, Measure]] = [("observed", None, observed)]
        if self._sums.net.shape[1]:
            measures.append(("net", None, estimates.net(k)))
        if standard:
            # With the group's counts: its own would reveal the few who are younger than a standard.
            counts = {"n_at_risk": observed.n_at_risk, "n_events": observed.n_events}
            measure = self._standardised(k, standard, ages)._replace(**counts)
            measures.append(("net_standardised", None, measure))
        measures += [
            ("incidence", c, estimates.incidence(k, j)) for j, c in enumerate(self._causes)
        ]
        listed = [
            (name, cause, np.array(one).transpose(1, 2, 0).tolist())
            for name, cause, one in measures
        ]
        rows = []
        for g, group in enumerate(self.groups):
            n_cases = int(self._sums.n_cases[g])
            for name, cause, cells in listed:
                why = withheld.get(group) or withheld.get((*group, (CAUSE, cause or "")))
                levels, reason = dict(group), why or blanks.get(name)
                for time, (estimate, se, lower, upper, at_risk, events, blank) in zip(
                    at, cells[g], strict=True
                ):
                    row = {
                        "stratum": stratum,
                        "group": levels,
                        "measure": name,
                        "cause": cause,
                        "time": time,
                        "estimate": estimate,
                        "se": se,
                        "lower": lower,
                        "upper": upper,
                        "n_cases": n_cases,
                        "n_at_risk": int(at_risk),
                        "n_events": int(events),
                        "blank": reason or BLANKS[int(blank)],
                    }
                    if row["blank"]:
                        row |= dict.fromkeys(_NUMBERS + _COUNTS if why else _NUMBERS)
                    rows.append(row)
        return rows

    @np.errstate(all="ignore")
    def curves(
        self, name: str, unit: str | None, withheld: Mapping[Group, str], most_variables: int
    ) -> list[dict[str, Any]]:
        """Of the measure `observed` or `net`, as far as it is not blank."""
        estimates, ends = self._estimates, self._sums.ends
        reached = np.flatnonzero(estimates.n_at_risk[0] >= FEWEST_AT_RISK).max(initial=0) + 1
        k = drawn(ends[:reached], self._sums.observed[0, DEATHS, 0, :reached], unit)
        measure = estimates.net(k) if name == "net" else estimates.observed(k)
        points = np.ones((len(self.groups), 5, len(k) + 1))
        points[:, 0, 0], points[:, 0, 1:], points[:, 4, 0] = 0, ends[k], estimates.n_at_zero
        points[:, 4, 1:] = measure.n_at_risk
        for place, values in enumerate((measure.estimate, measure.lower, measure.upper), start=1):
            points[:, place, 1:] = values.round(6)
        is_shown = np.ones((len(self.groups), len(k) + 1), bool)
        is_shown[:, 1:] = measure.blank == 0
        blanks = np.where(is_shown[:, 1:].any(axis=1), 0, measure.blank.max(axis=1)).tolist()
        curves = []
        for g, group in enumerate(self.groups):
            if len(group) <= most_variables:
                blank = withheld.get(group) or BLANKS[blanks[g]]
                shown = points[g, :, :0] if blank else points[g].compress(is_shown[g], axis=1)
                times, estimate, lower, upper = shown[:4].tolist()
                curves.append(
                    {
                        "group": dict(group),
                        "measure": name,
                        "times": times,
                        "estimate": estimate,
                        "lower": lower,
                        "upper": upper,
                        "n_at_risk": shown[4].astype(int).tolist(),
                        "blank": blank,
                    }
                )
        return curves

    def _standardised(self, k: Array, standard: Standard, ages: Array) -> Measure:
        count = len(standard.cuts)
        is_of_age = np.searchsorted(standard.cuts, ages, "right") - 1 == np.arange(count)[:, None]
        members = (self._members[:, None] * is_of_age).reshape(-1, len(ages))
        return Estimates(self._cells.grouped(members)).standardised(k, np.array(standard.weights))


def doubts(rows: list[dict[str, Any]]) -> list[str]:
    """A warning if all the cases together outlive the population, by three standard errors."""
    net = (row for row in rows if row["measure"] == "net" and not (row["group"] or row["blank"]))
    return [_ABOVE_ONE] * any(row["estimate"] > 1 + 3 * row["se"] > 1 for row in net)
