"""How a covariate is declared, and the terms that it gives the model."""

# pydantic copies each default.
# ruff: noqa: RUF012

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Self

from pydantic import AliasChoices, Field, PositiveFloat, field_validator, model_validator

from survstream.records.spec.fields import Codes, FieldSpec
from survstream.records.values import codes


def band_names(starts: Iterable[float]) -> list[str]:
    cuts = [f"{cut:.15g}" for cut in starts]
    return [f"<{cuts[0]}", *(f"{a} to <{b}" for a, b in pairwise(cuts)), f"{cuts[-1]}+"]


class CovariateSpec(FieldSpec):
    field: str
    """The field that holds it. By default that has the covariate's name."""
    levels: dict[str, Codes] | None = None
    """Makes it a category: a list of levels, or a table from each level to its other labels. The
    first is the reference. The other keys, apart from `field` and `missing`, are for numbers."""
    labels: dict[str, float] = {}
    """Numbers for values that are written as text: `{ "85+ years" = 87 }`."""
    unit: str | None = None
    """A word that may follow the number, as in `67 years`."""
    range: tuple[float, float] | None = None
    """The lowest and the highest valid value. Any other is rejected. Without it, a value is
    rejected if it lies past ±10⁹, or so far out that it alone would move the estimate."""
    log: bool = False
    """Whether to take the logarithm. That comes first: the term is (log x - centre) / scale."""
    centre: float = Field(default=0.0, validation_alias=AliasChoices("centre", "center"))
    """Subtracted from the value, so that the intercept describes a case with this value. It may be
    spelled `center`."""
    scale: PositiveFloat = 1.0
    """Divides the value, so that the coefficient is that of so many units."""
    knots: list[float] = []
    """Three or more increasing values, in the record's own units, which make the effect a smooth
    curve: a natural cubic spline."""
    groups: list[float] = []
    """Increasing values at which to cut the number into a category. Each starts a group."""

    @field_validator("levels", mode="before")
    @classmethod
    def _name_levels(cls, levels: Any) -> Any:
        if not isinstance(levels, list):
            return levels
        if len(codes(levels)) < len(levels):
            raise ValueError("two of the levels are the same, apart from case or padding")
        return {str(level): [] for level in levels}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels is None:
            self._require_distinct([label] for label in self.labels)
            if self.range and self.range[0] >= self.range[1]:
                raise ValueError("range is [lowest, highest]")
            self._check_cuts()
        elif extra := self.model_fields_set - {"field", "levels", "missing"}:
            raise ValueError(f"{min(extra)} is for numbers, but levels makes this a category")
        elif len(self.levels) < 2:
            raise ValueError("a category needs at least two levels; the first is the reference")
        else:
            self._require_distinct([name, *labels] for name, labels in self.levels.items())
        return self

    def _check_cuts(self) -> None:
        for key, cuts in (("knots", self.knots), ("groups", self.groups)):
            if any(low >= high for low, high in pairwise(cuts)):
                raise ValueError(f"{key} must increase")
            if cuts and self.range and not self.range[0] <= cuts[0] <= cuts[-1] <= self.range[1]:
                raise ValueError(f"{key} must lie within range")
        if 0 < len(self.knots) < 3:
            raise ValueError("a spline needs at least three knots, and is straight past the ends")
        if self.log and self.knots and self.knots[0] <= 0:
            raise ValueError("knots are values before the logarithm, so they must be positive")
        if self.groups and (extra := self.model_fields_set & {"log", "centre", "scale", "knots"}):
            raise ValueError(f"{min(extra)} is for numbers, but groups makes this a category")

    @property
    def categories(self) -> list[str]:
        """Its levels or groups, of which the first is the reference. A number has none."""
        return band_names(self.groups) if self.groups else list(self.levels or ())

    @property
    def example(self) -> float | None:
        """A plausible value of a number, where the configuration suggests one."""
        if self.centre and not self.log:
            return self.centre
        if cuts := self.knots or self.groups:
            return cuts[len(cuts) // 2]
        return sum(self.range) / 2 if self.range else None

    def natural(self, term: Any) -> Any:
        """A number in its own unit, from its linear term."""
        x = term * self.scale + self.centre
        return math.e**x if self.log else x

    def reference(self, name: str) -> str:
        """The value at which its terms are zero, in words."""
        if self.categories:
            return f"{name} = {self.categories[0]}"
        return f"{f'log({name})' if self.log else name} = {self.centre:g}"

    def terms(self, name: str) -> dict[str, str]:
        """Its columns in the model, each with a description for display."""
        if self.categories:
            reference, *others = self.categories
            return {f"{name}={level}": f"{name}: {level} vs {reference}" for level in others}
        term, unit = (f"log({name})", "") if self.log else (name, self.unit or "")
        step = f"{self.scale:g} {unit}" if self.scale != 1 else unit.removesuffix("s") or "unit"
        if not self.knots:
            return {term: f"{term}, per {step}".strip()}
        bends = {term + "'" * j: f"{term}, spline bend {j}" for j in range(1, len(self.knots) - 1)}
        return {term: f"{term}, per {step} below {self.knots[0]:g}"} | bends
