"""How each kind of field is declared in the `[model]` section."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PositiveFloat,
    StrictBool,
    model_validator,
)

from survstream.records.epochs import TICKS_A_DAY, names_epoch
from survstream.records.spec.event_names import may_mean_censoring
from survstream.records.values import codes


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple | dict) else [value]


def _one_or_several(names: Any) -> Any:
    if isinstance(names, list) and (not names or len(set(map(str, names))) < len(names)):
        raise ValueError("list at least one field, and none twice")
    return names[0] if isinstance(names, list) and len(names) == 1 else names


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


Code = str | bool | int | float
Codes = Annotated[list[Code], BeforeValidator(as_list)]
Names = Annotated[str | list[str], BeforeValidator(_one_or_several)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FieldSpec(Section):
    """`time = "months"` is short for `time = { field = "months" }`."""

    missing: Codes = []
    """Codes that mean unknown, such as `"Unknown"` or `9999`, besides blanks and `NA`."""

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
    """The field with the time. Of several, the first that is not missing counts."""
    start: str | None = None
    """The field with the date at which follow-up starts. With `end`, it replaces `field`."""
    end: Names | None = None
    """The field with the date at which it ends. Of several, the first that is not missing counts,
    so list the death's first."""
    format: Annotated[list[str], BeforeValidator(as_list)] = []
    """One or more `strptime` formats for those dates, such as `"%d/%m/%Y"`, or a count since 1970,
    such as `"epoch_days"`. ISO dates need none."""
    unit: Literal["days", "weeks", "months", "years"] | None = None
    """The unit of all times. Dates and durations are converted to it, and by default dates give
    days. A life table needs a unit."""
    resolution: PositiveFloat | None = None
    """The step that times were rounded to, such as 1 for whole months. Each time is then spread
    over its step, which removes ties and zeros. For dates it is a day by default."""
    rounding: Literal["down", "nearest", "midpoint"] = "down"
    """How times were rounded to that step. `"down"` is for completed units. With the other two, a
    time is spread over half a step on either side."""
    closing_date: date | None = None
    """The date up to which deaths are complete. Follow-up past it is censored there, and later
    cases are left out."""
    presume_alive: StrictBool | Codes = False
    """Whether a censored case counts as alive up to the closing date. In place of `true`, list the
    censored codes that mean alive if others mean a death of another cause."""
    period: tuple[date, date] | None = None
    """A first and a last day. Only the follow-up between them counts, which gives up-to-date
    survival."""

    @model_validator(mode="before")
    @classmethod
    def _expand_several(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, list) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        dated = bool(self.start or self.end)
        if dated and not (self.start and self.end and "field" not in self.model_fields_set):
            raise ValueError("give either field, or both start and end")
        for key in ("format", "closing_date", "presume_alive", "period"):
            if getattr(self, key) and not dated:
                raise ValueError(f"{key} describes dates, so it needs start and end")
        if self.presume_alive and not self.last_day:
            raise ValueError("presume_alive needs closing_date, up to which the deaths are known")
        if self.period and self.last_day and self.period[0] > self.last_day:
            raise ValueError("period is [first day, last day], and starts by the closing_date")
        if self.rounding != "down" and not (self.resolution or dated):
            raise ValueError("rounding needs resolution, the unit that times are rounded to")
        for pattern in self.format:
            if not (re.search("%[Yy]", pattern) or pattern in TICKS_A_DAY):
                raise ValueError(
                    f"the format {pattern!r} has no year: write it like '%d/%m/%Y', "
                    f"or name one of {', '.join(TICKS_A_DAY)}"
                )
            if names_epoch(self.format) and re.fullmatch("(%[Yymdj])+", pattern):
                raise ValueError(
                    f"digits in the format {pattern!r} could be a count since 1970 too"
                )
        return self

    @property
    def fields(self) -> list[str]:
        return [*listed(self.start), *self.ends]

    @property
    def last_day(self) -> date | None:
        """Of the follow-up that counts."""
        return min(filter(None, [self.closing_date, self.period and self.period[1]]), default=None)

    @property
    def ends(self) -> list[str]:
        """The fields that may hold the time, or its last date."""
        return listed(self.end or self.field)


class EventSpec(FieldSpec):
    field: str = "event"
    """The field with the status. Booleans need no codes, and nor does 0/1 in a field named like
    `event` or `death`, unless the name suggests censoring."""
    event: Codes = []
    """The codes that mean the event."""
    censored: Codes = []
    """The codes that mean that follow-up ended without it."""
    otherwise: Literal["censored", "event"] | None = None
    """The meaning of every code that is neither listed nor missing."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "CONFIRM" in (*self.event, *self.censored):  # as `survstream init` writes them
            raise ValueError("replace CONFIRM with the event codes and the censored codes")
        if self.otherwise:
            stated = "event" if self.otherwise == "censored" else "censored"
            if not getattr(self, stated):
                raise ValueError(f'otherwise = "{self.otherwise}" needs the {stated} codes')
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


class WeightSpec(FieldSpec):
    field: str
    """The field with the weight."""


class EntrySpec(FieldSpec):
    field: str
    """The field with the entry: a number on the time's scale or, if the time is two dates, a
    date."""
    dates: bool | None = None
    """Whether the field holds dates. It is needed only if a value could be a year or a count of
    days."""
