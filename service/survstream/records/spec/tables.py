"""The `[tables]` section: the times, groups and measures of the survival tables."""

# pydantic copies each default.
# ruff: noqa: RUF012

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from survstream.records.spec.fields import Codes, FieldSpec, Section, as_list
from survstream.records.values import code
from survstream.stats.tables._settings import Standard, read_standard, read_times

_MOST_CELLS, _MOST_ROWS = 1_000, 3_000  # of one stratum's sums, and of its message
_Names = Annotated[list[str], BeforeValidator(as_list)]


class CausesSpec(FieldSpec):
    field: str
    """The field with the cause of death."""
    groups: dict[str, Codes] = Field(min_length=1, max_length=20)
    """The codes of each of up to 20 named causes: `{ cancer = ["C18", "C19"] }`. An ICD-10 category
    such as C18 includes C18.7. Any other death is `other`, or `unknown` if its code is listed in
    `missing`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_distinct([name, *listed] for name, listed in self.groups.items())
        if "" in self.groups:
            raise ValueError("each group of causes needs a name")
        return self

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.groups, "other", *["unknown"] * bool(self.missing)]))


class TablesSpec(Section):
    at: Annotated[list[PositiveFloat], BeforeValidator(as_list)] | None = None
    """The times to report, in the model's unit, and counted from its `landmark` if it has one. By
    default they are 1, 5 and 10 years."""
    groups: Annotated[list[_Names], BeforeValidator(as_list)] = []
    """The groupings to report besides all cases: `[["sex"], ["sex", "stage"]]`. Each lists
    covariates that have `levels` or `groups`."""
    standard: str | dict[str, Any] | None = None
    """Adds net survival at a standard mix of ages: `"ICSS1"`, `"ICSS2"`, `"ICSS3"`, or your own,
    such as `{ cuts = [15, 65], weights = [40, 60] }`. It can differ by stratum: `{ Testis =
    "ICSS3", otherwise = "ICSS1" }`."""
    causes: CausesSpec | None = None
    """Adds the share who have died of each cause. Every death must then be an event."""

    @property
    def groupings(self) -> list[tuple[str, ...]]:
        """With that of the whole stratum first."""
        distinct = {frozenset(names): tuple(names) for names in [[], *self.groups]}
        return list(distinct.values())

    @property
    def finest_groupings(self) -> list[tuple[str, ...]]:
        """Those whose cells are summed. The others are their margins."""
        every = self.groupings
        return [one for one in every if not any(set(one) < set(other) for other in every)]

    @property
    def standards(self) -> dict[str, Standard]:
        """By stratum, with "otherwise" for the rest."""
        stated = self.standard or {}
        if isinstance(stated, str) or {"cuts", "weights"} & set(stated):
            stated = {"otherwise": stated}
        return {_stratum_key(name.split("/")): read_standard(one) for name, one in stated.items()}

    @property
    def age_cuts(self) -> list[float]:
        return sorted({cut for standard in self.standards.values() for cut in standard.cuts})

    def standard_of(self, stratum: Sequence[str]) -> Standard | None:
        standards = self.standards
        return standards.get(_stratum_key(stratum), standards.get("otherwise"))

    def rows_per_group(self, unit: str | None, is_net: bool) -> int:
        measures = 1 + is_net + bool(self.standard) + (len(self.causes.names) if self.causes else 0)
        return measures * len(read_times(self.at, unit))

    def check(self, levels: Mapping[str, Sequence[str]], unit: str | None, is_net: bool) -> None:
        """`levels` has those of each of the model's categories."""
        for names in self.groups:
            if len(set(names) & set(levels)) < len(names):
                raise ValueError(
                    f"tables.groups has {names}, but a grouping lists different covariates that "
                    f"have levels or groups: {list(levels) or 'the model has none'}"
                )
        if self.at is None and unit is None:
            raise ValueError("give tables.at, or time.unit for a table at 1, 5 and 10 years")
        if self.standard and not is_net:
            raise ValueError("tables.standard is for net survival, so it needs [population]")
        cells = _n_groups(self.finest_groupings, levels) * (len(self.age_cuts) + 1)
        rows = _n_groups(self.groupings, levels) * self.rows_per_group(unit, is_net)
        if rows > _MOST_ROWS or cells > _MOST_CELLS:
            raise ValueError(
                f"[tables] asks for {cells:,} cells (groups times age groups) and {rows:,} rows in "
                f"each stratum; the limits are {_MOST_CELLS:,} and {_MOST_ROWS:,}: list fewer "
                "groups or times, or move a covariate to model.by"
            )


def _n_groups(groupings: list[tuple[str, ...]], levels: Mapping[str, Sequence[str]]) -> int:
    return sum(math.prod(len(levels[name]) for name in names) for names in groupings)


def _stratum_key(values: Sequence[str]) -> str:
    return "/".join(map(code, values))
