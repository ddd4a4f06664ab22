"""The `[population]` section: a life table, and the fields by which a case finds its rates."""

# pydantic copies each default.
# ruff: noqa: RUF012

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from zlib import crc32

from pydantic import BeforeValidator, Field, model_validator

from survstream.records.spec.fields import Codes, FieldSpec, Section, as_list
from survstream.records.values import codes

if TYPE_CHECKING:
    from survstream.stats.life_table import LifeTable

RATES = "the life table's rates"  # in a definition: the part that a new edition changes
GROUPS = "the life table's groups"  # in a definition: the part that no new edition may change


class AgeSpec(FieldSpec):
    field: str
    unit: Literal["days", "weeks", "months", "years"] = "years"
    exact: bool = False  # else a whole number was rounded down


class SexSpec(FieldSpec):
    field: str | None = None
    male: Codes = []
    female: Codes = []
    always: Literal["male", "female"] | None = None  # for a cohort of one sex

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.field) == bool(self.always):
            raise ValueError('give the field, or for a cohort of one sex always = "female"')
        self._require_distinct([self.male, self.female])
        return self

    @property
    def meanings(self) -> dict[str, str]:
        """Digits must be declared, since 1 is male in some files and female in others."""
        from survstream.stats._demography import SEXES

        words = {word: sex for sex, words in SEXES.items() for word in words if not word.isdigit()}
        declared = dict.fromkeys(codes(self.male), "male") | dict.fromkeys(
            codes(self.female), "female"
        )
        return words | declared


class DateSpec(FieldSpec):
    field: str
    format: Annotated[list[str], BeforeValidator(as_list)] = []  # by default time.format


class PopulationSpec(Section):
    table: Annotated[list[Path], BeforeValidator(as_list)] = Field(min_length=1)
    age: AgeSpec | None = None
    birth: DateSpec | None = None
    sex: SexSpec
    date: DateSpec | None = None  # by default time.start
    columns: dict[str, str] = {}  # the field for a further column, if its name is another

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.age) == bool(self.birth):
            raise ValueError("give either age, at the start of follow-up, or birth, a date")
        return self

    @cached_property
    def life_table(self) -> "LifeTable":
        from survstream.stats.life_table import LifeTable

        return LifeTable.read(self.table)

    @property
    def further(self) -> dict[str, str]:
        """The field for each further column of the life table."""
        return {name: self.columns.get(name, name) for name in self.life_table.by}

    @property
    def dates(self) -> list[DateSpec]:
        return [one for one in (self.date, self.birth) if one]

    @property
    def fields(self) -> list[str]:
        stated = (one.field for one in (self.age, self.sex, *self.dates) if one and one.field)
        return [*stated, *self.further.values()]

    def definition(self) -> dict[str, Any]:
        """The life table counts by its figures. A stored row names one of its groups by place."""
        table = self.life_table
        return {
            "population": self.model_dump(mode="json", exclude={"table"}, exclude_defaults=True),
            RATES: table.fingerprint,
            GROUPS: crc32(repr((table.by, table.groups)).encode()),
        }
