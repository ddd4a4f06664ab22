"""The `[model]` section: what the model is, and which fields of a record feed it."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    field_validator,
    model_validator,
)

from survstream.records.event_names import may_mean_censoring
from survstream.records.values import code, codes
from survstream.stats.limits import INTERCEPT, check_size


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple | dict) else [value]


def _one_or_several(names: Any) -> Any:
    if isinstance(names, list) and (not names or len(set(map(str, names))) < len(names)):
        raise ValueError("list at least one field, and none twice")
    return names[0] if isinstance(names, list) and len(names) == 1 else names


def _listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


Code = str | bool | int | float
Codes = Annotated[list[Code], BeforeValidator(_as_list)]
Names = Annotated[str | list[str], BeforeValidator(_one_or_several)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FieldSpec(Section):
    """`time = "months"` is short for `time = { field = "months" }`."""

    missing: Codes = []

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, str) else value

    def _require_distinct(self, groups: Iterable[Iterable[Code]]) -> None:
        seen = Counter(one for group in (*groups, self.missing) for one in codes(group))
        if repeated := [one for one, count in seen.items() if count > 1]:
            raise ValueError(f"the code {repeated[0]!r} is declared with two meanings")


class TimeSpec(FieldSpec):
    """Of several fields, the first that is not missing gives the time, or the end."""

    field: Names = "time"
    start: str | None = None
    end: Names | None = None
    format: Annotated[list[str], BeforeValidator(_as_list)] = []
    unit: Literal["days", "weeks", "months", "years"] | None = None
    resolution: PositiveFloat | None = None
    rounding: Literal["down", "nearest", "midpoint"] = "down"

    @model_validator(mode="before")
    @classmethod
    def _expand_several(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, list) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        dated = bool(self.start or self.end)
        if dated and not (self.start and self.end and "field" not in self.model_fields_set):
            raise ValueError("give either field, or both start and end")
        if self.format and not dated:
            raise ValueError("format describes dates, so it needs start and end")
        if self.rounding != "down" and not (self.resolution or dated):
            raise ValueError("rounding needs resolution, the unit that times are rounded to")
        for pattern in self.format:
            if not re.search("%[Yy]", pattern):
                raise ValueError(f"the format {pattern!r} has no year: write it like '%d/%m/%Y'")
        return self

    @property
    def fields(self) -> list[str]:
        return [*_listed(self.start), *self.ends]

    @property
    def ends(self) -> list[str]:
        """The fields that may hold the time, or its last date."""
        return _listed(self.end or self.field)


class EventSpec(FieldSpec):
    field: str = "event"
    event: Codes = []
    censored: Codes = []
    otherwise: Literal["censored", "event"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "CONFIRM" in (*self.event, *self.censored):  # as `survstream init` writes them
            raise ValueError("replace CONFIRM with the event codes and the censored codes")
        if self.otherwise:
            listed = "event" if self.otherwise == "censored" else "censored"
            if not getattr(self, listed):
                raise ValueError(f'otherwise = "{self.otherwise}" needs the {listed} codes')
        elif bool(self.event) != bool(self.censored):
            rest = "censored" if self.event else "event"
            raise ValueError(
                "declare both the event codes and the censored codes, "
                f'or give every other code a meaning with otherwise = "{rest}"'
            )
        if not self.is_declared and may_mean_censoring(self.field):
            raise ValueError(
                f"in a field named {self.field!r}, 1 or true may mean that there was no event: "
                "declare the coding with event = [...] and censored = [...]"
            )
        self._require_distinct([self.event, self.censored])
        return self

    @property
    def is_declared(self) -> bool:
        return bool(self.event or self.censored)


class CovariateSpec(FieldSpec):
    field: str
    levels: dict[str, Codes] | None = None
    labels: dict[str, float] = {}
    unit: str | None = None
    range: tuple[float, float] | None = None
    log: bool = False
    centre: float = Field(default=0.0, validation_alias=AliasChoices("centre", "center"))
    scale: PositiveFloat = 1.0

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
        elif extra := self.model_fields_set - {"field", "levels", "missing"}:
            raise ValueError(f"{min(extra)} is for numbers, but levels makes this a category")
        elif len(self.levels) < 2:
            raise ValueError("a category needs at least two levels; the first is the reference")
        else:
            self._require_distinct([name, *labels] for name, labels in self.levels.items())
        return self

    @property
    def example(self) -> float | None:
        """A plausible value of a number, where the configuration suggests one."""
        if self.centre and not self.log:
            return self.centre
        return sum(self.range) / 2 if self.range else None

    def reference(self, name: str) -> str:
        """The value at which its terms are zero, in words."""
        if self.levels:
            return f"{name} = {next(iter(self.levels))}"
        return f"{f'log({name})' if self.log else name} = {self.centre:g}"

    def terms(self, name: str) -> dict[str, str]:
        """Its columns in the model, each with a description for display."""
        if self.levels:
            reference, *others = self.levels
            return {f"{name}={level}": f"{name}: {level} vs {reference}" for level in others}
        term, unit = (f"log({name})", "") if self.log else (name, self.unit or "")
        step = f"{self.scale:g} {unit}" if self.scale != 1 else unit.removesuffix("s") or "unit"
        return {term: f"{term}, per {step}".strip()}


class Interval(Section):
    min: float | None = None
    max: float | None = None


class ModelSpec(Section):
    name: str = Field(min_length=1, max_length=120)
    method: Literal["joint", "mm"] = "joint"
    tau_max: float = Field(default=0.5, gt=0, lt=1)
    tau_step: float = Field(default=0.01, ge=1e-4, lt=1)
    literal_grid: bool = False
    id: Names = "case_id"
    time: TimeSpec = TimeSpec()
    event: EventSpec = EventSpec()
    covariates: dict[str, CovariateSpec]
    where: dict[str, Interval | Codes] = {}
    by: Annotated[list[str], BeforeValidator(_as_list)] = []
    max_strata: int = Field(default=200, ge=1, le=10_000)
    track_cases: bool = False
    warmup: int = Field(default=5_000, ge=0, le=1_000_000)
    resamples: int = Field(default=250, ge=10)
    seed: int = Field(default=0, ge=0)
    min_events_above: float | None = Field(default=None, ge=1)
    tau_range: tuple[float, float] | None = None
    profiles: dict[str, dict[str, Code]] = {}

    @field_validator("covariates", mode="before")
    @classmethod
    def _default_fields(cls, covariates: Any) -> Any:
        if isinstance(covariates, list):
            covariates = {str(name): {} for name in covariates}
        if not isinstance(covariates, dict):
            return covariates
        return {
            name: {"field": name} | spec if isinstance(spec, dict) else spec
            for name, spec in covariates.items()
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if re.search(r"[\x00-\x1f{}]", self.name):  # it becomes part of Redis keys
            raise ValueError("name must hold no braces and no control characters")
        if not self.taus:
            raise ValueError("tau_step must not exceed tau_max")
        terms = [INTERCEPT, *(t for name, c in self.covariates.items() for t in c.terms(name))]
        if len(set(terms)) < len(terms):
            raise ValueError(f"two terms have the same name: {terms}")
        check_size(len(self.taus), len(terms))
        if self.track_cases and self.method == "mm":
            raise ValueError("method 'mm' cannot amend records, so track_cases needs 'joint'")
        if len(set(self.by)) < len(self.by):
            raise ValueError("by lists a field twice")
        low, high = self.tau_range or (0, 1)
        if not any(low <= tau <= high for tau in self.taus):
            raise ValueError("tau_range holds no level of the grid")
        return self

    @property
    def taus(self) -> list[float]:
        count = int(self.tau_max / self.tau_step + 1e-9)
        return [round(k * self.tau_step, 10) for k in range(1, count + 1)]

    @property
    def time_unit(self) -> str | None:
        return self.time.unit or ("days" if self.time.start else None)

    @property
    def descriptions(self) -> dict[str, str]:
        """Every term, in the model's order."""
        described = {INTERCEPT: "baseline (intercept)"}
        for name, covariate in self.covariates.items():
            described |= covariate.terms(name)
        return described

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.descriptions)

    @property
    def row_width(self) -> int:
        """The time, the event flag, each term after the intercept, and the stratum's code."""
        return len(self.terms) + 1 + bool(self.by)

    @property
    def id_fields(self) -> list[str]:
        return _listed(self.id)

    @property
    def fields(self) -> list[str]:
        """The fields that a record needs. The id is optional, so it is not among them."""
        covariates = (covariate.field for covariate in self.covariates.values())
        fields = [*self.time.fields, self.event.field, *covariates, *self.where, *self.by]
        return list(dict.fromkeys(fields))

    @property
    def number_fields(self) -> list[str]:
        numbers = [c.field for c in self.covariates.values() if not c.levels]
        numbers += [field for field, rule in self.where.items() if isinstance(rule, Interval)]
        return numbers if self.time.start else [*self.time.ends, *numbers]

    def definition(self) -> dict[str, Any]:
        """All that gives stored sums their meaning. Defaults are left out: keys can be added."""
        free = {"name", "warmup", "resamples", "seed", "min_events_above", "tau_range", "profiles"}
        free |= {"max_strata"}
        stated = self.model_dump(mode="json", exclude=free, exclude_defaults=True)
        for name, covariate in self.covariates.items():
            if covariate.levels:  # a mapping would compare equal under another reference level
                stated["covariates"][name]["reference"] = code(next(iter(covariate.levels)))
        return stated | {"method": self.method, "taus": self.taus, "terms": list(self.terms)}
