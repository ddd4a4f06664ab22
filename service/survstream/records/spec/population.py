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
    """The field with the age."""
    unit: Literal["days", "weeks", "months", "years"] = "years"
    """The unit that it is in."""
    exact: bool = False
    """Whether a whole number is the exact age. Otherwise it was rounded down, and half a unit is
    added, except to days."""


class SexSpec(FieldSpec):
    field: str | None = None
    """The field with the sex."""
    male: Codes = []
    """The codes for male. Words such as Male or M need no declaring, but digits do."""
    female: Codes = []
    """The codes for female."""
    always: Literal["male", "female"] | None = None
    """The sex of every case, in place of `field`."""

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
    """The field with the date, or the year."""
    format: Annotated[list[str], BeforeValidator(as_list)] = []
    """One or more formats, where `model.time.format` does not suit this field."""


class PopulationSpec(Section):
    table: Annotated[list[Path], BeforeValidator(as_list)] = Field(min_length=1)
    """The life table's file, or several, such as one for each sex. A path is relative to the
    configuration."""
    age: AgeSpec | None = None
    """Each case's age at the start of follow-up. Give this or `birth`."""
    birth: DateSpec | None = None
    """Each case's date of birth, in place of `age`."""
    sex: SexSpec
    """Each case's sex."""
    date: DateSpec | None = None
    """The date or the year at which follow-up starts. By default it is `model.time.start`."""
    columns: dict[str, str] = {}
    """For a life table with further columns, the field for each: `{ dep = "Deprivation" }`. By
    default a field has its column's name."""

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
