"""The `[model]` section: what the model is, and which fields of a record feed it."""

# pydantic copies each default.
# ruff: noqa: RUF012

import re
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from survstream.records.spec.covariates import CovariateSpec
from survstream.records.spec.fields import (
    Code,
    Codes,
    EntrySpec,
    EventSpec,
    Names,
    Section,
    TimeSpec,
    WeightSpec,
    as_list,
    listed,
)
from survstream.records.spec.population import PopulationSpec
from survstream.records.spec.tables import CausesSpec, TablesSpec
from survstream.records.values import code, codes
from survstream.stats.layout import Layout
from survstream.stats.limits import INTERCEPT, check_size
from survstream.stats.tables._settings import read_horizon

if TYPE_CHECKING:
    from survstream.stats._net import Net
    from survstream.stats.life_table import LifeTable

# These can change at any restart.
_FREE = {"name", "warmup", "resamples", "seed", "min_events_above", "tau_range", "profiles"}
_FREE |= {"max_strata", "survival_at", "checks", "tables"}


class Interval(Section):
    min: float | None = None
    """The lowest value that is taken in."""
    max: float | None = None
    """The highest value that is taken in."""


class ModelSpec(Section):
    name: str = Field(min_length=1, max_length=120)
    """Names the stored state, the consumer group and the key of each estimate."""
    method: Literal["joint", "mm"] = "joint"
    """The [estimator](method.md). `"mm"` is the published one. It takes no `weight`, `entry`,
    `time.period`, `by`, `net` or `track_cases`."""
    tau_max: float = Field(default=0.5, gt=0, lt=1)
    """The highest quantile level to report. The median is 0.5."""
    tau_step: float = Field(default=0.01, ge=1e-4, lt=1)
    """The lowest level, and the step from each level to the next."""
    literal_grid: bool = False
    """Whether to solve on those levels alone, as R's `crq` does. Otherwise a finer grid is solved
    where needed, since levels that lie far apart bias the estimate."""
    id: Names = "case_id"
    """The field that identifies a case, or several that do so together. A record may lack it unless
    cases are tracked."""
    time: TimeSpec = TimeSpec()
    """How long each case was followed: a number, or two dates."""
    event: EventSpec = EventSpec()
    """Whether follow-up ended with the event, or was censored."""
    weight: WeightSpec | None = None
    """A [sampling weight](weights.md). A case of weight 0 is left out."""
    entry: EntrySpec | None = None
    """When a case came under observation, if that was after its time zero."""
    landmark: float = Field(default=0, ge=0)
    """Model the further survival of those alive at this time. Answers count time from it."""
    net: bool = False
    """Whether to model [net survival](net-survival.md). It needs `[population]`."""
    horizon: PositiveFloat | None = None
    """The time at which net survival's follow-up is cut. By default it is ten years."""
    covariates: dict[str, CovariateSpec]
    """A table for each covariate, under its name, or just a list of numeric fields. With `[tables]`
    or `[population]` it may be left out."""
    interactions: list[list[str]] = []
    """Pairs of covariates whose effects may depend on each other: `[["age", "sex"]]`."""
    where: dict[str, Interval | Codes] = {}
    """The cohort: for each field, a list of the accepted codes, or a table with `min` and `max`.
    Other records are left out."""
    by: Annotated[list[str], BeforeValidator(as_list)] = []
    """A field, or several, with [a separate model for each value](strata.md)."""
    max_strata: int = Field(default=200, ge=1, le=10_000)
    """With `by`, the most strata. A record of any further one is rejected."""
    track_cases: bool = False
    """Whether to keep a row for each case, so that a repeated id amends its case and the service
    can refit exactly. A registry should set it."""
    version: str | None = Field(default=None, min_length=1)
    """With `track_cases`, a field that grows with each amendment: a number, or an ISO date and
    time. It orders a case's versions across partitions. Every record and every file then needs the
    field."""
    warmup: int = Field(default=5_000, ge=0, le=1_000_000)
    """How many records `"joint"` keeps and refits exactly before it turns to sums."""
    resamples: int = Field(default=250, ge=10)
    """How many resamples give the standard errors of `"mm"` and of `fit --offline`."""
    seed: int = Field(default=0, ge=0)
    """For resampling, and for shuffling a file that is streamed or published."""
    min_events_above: float | None = Field(default=None, ge=1)
    """How many events must be observed after a quantile for it to be reported. By default it is 20
    or more. Lower it for a small cohort."""
    tau_range: tuple[float, float] | None = None
    """The lowest and the highest level for bands, averages and tests. By default they run to the
    last level from 0.1, or from a fifth of the last level if that is lower."""
    profiles: dict[str, dict[str, Code]] = {}
    """Named kinds of case to predict in every estimate: `old = { age = 80, sex = "Male" }`."""
    survival_at: Annotated[list[PositiveFloat], BeforeValidator(as_list)] = []
    """The times at which each profile's survival is given."""
    checks: bool = True
    """Whether to [test](checks.md) for a bend in each number, and for interactions."""
    tables: TablesSpec | None = None
    """The section `[tables]`, which is written on its own."""
    population: PopulationSpec | None = None
    """The section `[population]`, which is written on its own."""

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

    @model_validator(mode="before")
    @classmethod
    def _default_tables(cls, keys: Any) -> Any:
        has_population = isinstance(keys, dict) and keys.get("population")
        return keys | {"tables": keys.get("tables") or TablesSpec()} if has_population else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if re.search(r"[\x00-\x1f{}]", self.name):  # it becomes part of Redis keys
            raise ValueError("name must hold no braces and no control characters")
        if not self.taus:
            raise ValueError("tau_step must not exceed tau_max")
        self._check_interactions()
        terms = [INTERCEPT, *(t for name, c in self.covariates.items() for t in c.terms(name))]
        terms += [":".join(pair) for names in self.interactions for pair in self._products(names)]
        if len(set(terms)) < len(terms):
            raise ValueError(f"two terms have the same name: {terms}")
        check_size(len(self.taus), len(terms))
        if self.track_cases and self.method == "mm":
            raise ValueError("method 'mm' cannot amend records, so track_cases needs 'joint'")
        if self.version and not self.track_cases:
            raise ValueError("version orders the versions of a tracked case: set track_cases")
        beyond: dict[str, Any] = {
            "weight": self.weight,
            "entry": self.entry,
            "time.period": self.time.period,
        }
        beyond |= {"by": self.by}  # a rare stratum's batches could never be fitted alone
        if self.method == "mm" and (keys := [key for key, value in beyond.items() if value]):
            raise ValueError(f"method 'mm' does not cover {keys[0]}, which needs method 'joint'")
        if self.entry and self.entry.dates and not self.time.start:
            raise ValueError("a date of entry needs time.start and time.end")
        self._check_presumption()
        if len(set(self.by)) < len(self.by):
            raise ValueError("by lists a field twice")
        low, high = self.tau_range or (0, 1)
        if not any(low <= tau <= high for tau in self.taus):
            raise ValueError("tau_range holds no level of the grid")
        if self.population and not self.time_unit:
            raise ValueError("[population] needs time.unit, since a life table is in years")
        if self.population and not (self.population.date or self.time.start):
            raise ValueError("[population] needs date: the field of each case's date or year")
        self._check_net()
        if self.tables:
            self.tables.check(self.levels, self.time_unit, self.population is not None)
            self._check_causes()
        return self

    def _check_net(self) -> None:
        if not self.net:
            if self.horizon:
                raise ValueError("horizon is for net survival, so it needs net = true")
            return
        if self.method == "mm":
            raise ValueError("method 'mm' does not cover net, which needs method 'joint'")
        if not (self.population and self.time_unit):
            raise ValueError("net needs a life table: add the section [population]")
        read_horizon(self.horizon, self.time_unit, self.landmark)

    def _check_interactions(self) -> None:
        for names in self.interactions:
            if len(set(names) & set(self.covariates)) != 2 or len(names) != 2:
                raise ValueError(
                    f"an interaction is two different covariates of {list(self.covariates)}, "
                    f"not {names}"
                )
        if len(set(map(frozenset, self.interactions))) < len(self.interactions):
            raise ValueError("an interaction is listed twice")

    def _check_presumption(self) -> None:
        alive, event = self.time.presume_alive, self.event
        if alive is True and event.otherwise == "censored" and len(self.time.ends) == 1:
            raise ValueError(
                "presume_alive would carry on those who died of other causes: list the codes that "
                'mean alive, as in presume_alive = ["Alive"]'
            )
        if isinstance(alive, list) and event.otherwise != "censored":
            censored = codes(event.censored if event.is_declared else [0])
            if not codes(alive) <= censored:
                raise ValueError("presume_alive lists a code that is not a censored one")

    def _check_causes(self) -> None:
        causes, event = self.causes, self.event
        if not (causes and causes.field == event.field and event.otherwise == "censored"):
            return
        if codes(event.event) <= codes(one for own in causes.groups.values() for one in own):
            raise ValueError(
                "tables.causes needs every death to be an event, but model.event censors those of "
                'other causes: list the censored codes, with otherwise = "event"'
            )

    def _products(self, names: list[str]) -> list[tuple[str, str]]:
        first, second = (self.covariates[name].terms(name) for name in names)
        return list(product(first, second))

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
        for term, (first, second) in self.parents.items():
            described[term] = f"({described[first]}) by ({described[second]})"
        return described

    @property
    def parents(self) -> dict[str, tuple[str, str]]:
        """For each term of an interaction, the two that it is the product of."""
        pairs = (pair for names in self.interactions for pair in self._products(names))
        return {":".join(pair): pair for pair in pairs}

    @property
    def categories(self) -> dict[str, list[str]]:
        """The 0/1 terms of each category, and of each number that is cut into groups."""
        return {name: list(c.terms(name)) for name, c in self.covariates.items() if c.categories}

    @property
    def levels(self) -> dict[str, list[str]]:
        """The names of the levels of those, with the reference first."""
        return {name: c.categories for name, c in self.covariates.items() if c.categories}

    @property
    def causes(self) -> CausesSpec | None:
        return self.tables.causes if self.tables else None

    @property
    def life_table(self) -> "LifeTable | None":
        return self.population.life_table if self.population else None

    @property
    def net_survival(self) -> "Net | None":
        from survstream.stats._net import Net

        arguments = self.time_unit, self.horizon, self.landmark
        return Net.of(self.life_table, *arguments) if self.net else None

    @property
    def groups(self) -> dict[str, list[str]]:
        """The terms to test together: all that involve a covariate, and each interaction's."""
        groups = {name: list(c.terms(name)) for name, c in self.covariates.items()}
        for names in self.interactions:
            terms = [":".join(pair) for pair in self._products(names)]
            groups |= {name: groups[name] + terms for name in names} | {" * ".join(names): terms}
        return groups

    @property
    def unbounded(self) -> dict[str, str]:
        """The linear term of each number that has no range, with that covariate's name."""
        numbers = {name: c for name, c in self.covariates.items() if not (c.categories or c.range)}
        return {next(iter(c.terms(name))): name for name, c in numbers.items()}

    @property
    def is_delayed(self) -> bool:
        return bool(self.entry or self.time.period)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.descriptions)

    @property
    def layout(self) -> Layout:
        """The columns of a case's row. The mapping has a reader for each."""
        optional: dict[str, Any] = {"weight": self.weight, "entry": self.is_delayed}
        optional |= dict.fromkeys(("age", "date", "population"), self.population)
        optional |= {"cause": self.causes, "stratum": self.by}
        return Layout(len(self.terms) - 1, tuple(name for name in optional if optional[name]))

    @property
    def row_width(self) -> int:
        return self.layout.width

    @property
    def id_fields(self) -> list[str]:
        return listed(self.id)

    @property
    def fields(self) -> list[str]:
        """The fields that a record needs. The id is optional, so it is not among them."""
        covariates = (covariate.field for covariate in self.covariates.values())
        fields = [*self.time.fields, self.event.field, *covariates, *self.where, *self.by]
        fields += [one.field for one in (self.weight, self.entry, self.causes) if one]
        fields += [self.version] if self.version else []
        fields += self.population.fields if self.population else []
        return list(dict.fromkeys(fields))

    @property
    def date_fields(self) -> list[str]:
        """Those that may hold dates."""
        entry = [self.entry.field] if self.entry and self.entry.dates is not False else []
        return [*self.time.fields, *entry] if self.time.start else []

    @property
    def number_fields(self) -> list[str]:
        numbers = [c.field for c in self.covariates.values() if not c.levels]
        numbers += [field for field, rule in self.where.items() if isinstance(rule, Interval)]
        numbers += [one.field for one in (self.weight, self.entry) if one]
        numbers += [self.population.age.field] if self.population and self.population.age else []
        return numbers if self.time.start else [*self.time.ends, *numbers]

    def definition(self) -> dict[str, Any]:
        """All that gives stored sums their meaning. Defaults are left out: keys can be added."""
        stated = self.model_dump(mode="json", exclude={*_FREE, "population"}, exclude_defaults=True)
        stated |= self.population.definition() if self.population else {}
        if net := self.net_survival:  # so that stating the default changes nothing
            stated["horizon"] = net.horizon
        if self.causes:  # the rest of [tables] leaves the rows as they are
            stated["causes"] = self.causes.model_dump(mode="json", exclude_defaults=True)
        for name, covariate in self.covariates.items():
            if covariate.levels:  # a mapping would compare equal under another reference level
                stated["covariates"][name]["reference"] = code(next(iter(covariate.levels)))
        return stated | {"method": self.method, "taus": self.taus, "terms": list(self.terms)}
