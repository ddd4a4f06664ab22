"""A record's age, date and group in the life table, at the start of its follow-up."""

from collections.abc import Callable, Iterable
from datetime import date
from typing import Any

import numpy as np

from survstream.errors import InputError
from survstream.records.columnar.columns import Fields
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading.dates import DAYS_IN, read_date, read_serial
from survstream.records.reading.readers import missing_codes, within, without_unit
from survstream.records.reading.rules import Parsed, Rule, required
from survstream.records.spec import CovariateSpec, FieldSpec, ModelSpec
from survstream.records.spec.population import AgeSpec, DateSpec, PopulationSpec, SexSpec
from survstream.records.values import code, codes, number
from survstream.stats._demography import OLDEST, YEARS, mid_year, years_of_days
from survstream.stats.compiled import Array

Reader = Callable[[Fields], Parsed]
_DAY_ZERO = date(1970, 1, 1).toordinal()


class PopulationReader:
    """A field that is also a covariate keeps that covariate's labels and missing codes."""

    def __init__(self, spec: ModelSpec, population: PopulationSpec) -> None:
        self._spec, self._table = spec, population.life_table
        start = population.date or DateSpec(field=spec.time.start or "", format=spec.time.format)
        self.date = self._date_reader(start)
        self._age_field = (population.age or population.birth or start).field
        self._stated_age = population.age and self._age_reader(population.age)
        self._birth = population.birth and self._date_reader(population.birth)
        self._parts = [self._sex_reader(population.sex)]
        self._parts += map(self._further_reader, self._table.by, population.further.values())
        self._group_field = ", ".join(population.further.values())

    def age(self, fields: Fields) -> Parsed:
        if self._birth:
            both = Parsed.beside([self.date(fields), self._birth(fields)])
            ages = Parsed(both.numbers[:, :1] - both.numbers[:, 1:], both.faults)
            remedy = f"it must be up to {OLDEST} years before the start; correct one of the dates"
            # A partial date of birth may seem to fall a little after the start.
            ages = self._refusing(ages, fields, abs(ages.numbers - 62) > OLDEST - 62, remedy)
        else:
            assert self._stated_age
            ages = self._stated_age(fields)
        ages = Parsed(np.maximum(ages.numbers, 0), ages.faults)
        remedy = f"the life table has no age below {self._table.ages[0]}; see model.where"
        return self._refusing(ages, fields, ages.numbers < self._table.ages[0], remedy)

    def group(self, fields: Fields) -> Parsed:
        """Each part gives the first group that has its value, which stands for that value."""
        parts, groups = Parsed.beside([read(fields) for read in self._parts]), self._table.groups
        if len(self._parts) == 1:
            return parts
        rows = np.flatnonzero(~parts.failed)
        found, index = np.unique(parts.numbers[rows].astype(np.int64), axis=0, return_inverse=True)
        wanted = [tuple(groups[g][j] for j, g in enumerate(one)) for one in found.tolist()]
        places = np.array([groups.index(one) if one in groups else np.nan for one in wanted])
        numbers = np.full((len(fields), 1), np.nan)
        numbers[rows, 0] = places[index.ravel()]
        absent = np.isnan(numbers[rows, 0])
        details = (f"the life table has no rates for {wanted[i]}" for i in index.ravel()[absent])
        faults = [Rejected("outside_life_table", detail, self._group_field) for detail in details]
        return Parsed(numbers, parts.faults).failing(rows[absent], faults)

    def _refusing(self, ages: Parsed, fields: Fields, wrong: Array, remedy: str) -> Parsed:
        if not len(rows := np.flatnonzero(wrong)):
            return ages
        field = self._age_field
        values = map(fields[field].value, rows.tolist())
        return ages.failing(
            rows, [Rejected.for_value("invalid_age", field, one, remedy) for one in values]
        )

    def _age_reader(self, spec: AgeSpec) -> Reader:
        field, a_year = spec.field, DAYS_IN["years"] / DAYS_IN[spec.unit]
        labels = {code(k): x for one in self._covariates(field) for k, x in one.labels.items()}
        missing = self._missing(spec, field)
        special = {x for x in map(number, [*missing, *labels]) if x is not None}

        def in_years(ages: Array) -> Array:
            return (ages if spec.exact or spec.unit == "days" else mid_year(ages)) / a_year

        def read(value: Any) -> tuple[float]:
            spelling = code(required(value, field))
            bare = code(without_unit(spelling, spec.unit))
            if spelling not in labels and (spelling in missing or bare in missing):
                raise LeftOut("missing_age", field)
            age = labels.get(spelling, number(bare))
            if age is not None and 0 <= age <= OLDEST * a_year:
                return (float(in_years(np.array(age))),)
            remedy = f"it cannot be an age in {spec.unit}; see unit and missing of population.age"
            raise Rejected.for_value("invalid_age", field, value, remedy)

        rule = Rule(read, plain=lambda x: in_years(within(x, 0, OLDEST * a_year, special)))
        return lambda fields: rule(fields[field])

    def _date_reader(self, spec: DateSpec) -> Reader:
        field, time = spec.field, self._spec.time
        missing = self._missing(spec, field) | missing_codes(time)[0]
        formats = spec.format or time.format
        counts_days = any(pattern.startswith("epoch") for pattern in formats)

        def read(value: Any) -> tuple[float]:
            if (spelling := code(required(value, field))) in missing:
                raise LeftOut("missing_date", field)
            is_year = YEARS[0] <= (year := number(spelling) or 0) < YEARS[1]
            if is_year and not counts_days:
                return (float(mid_year(np.array(year))),)
            if is_year and not spec.format:
                remedy = 'it may be a year or a count; in [population], give it format = "%Y" or '
                remedy += "that of its count"
            elif day := read_date(value, formats) or (not formats and read_serial(value)):
                return (float(years_of_days(np.array(day.assumed - _DAY_ZERO))),)
            else:
                remedy = "it is no year, nor a date in ISO or a declared form; see its format"
            raise Rejected.for_value("invalid_date", field, value, remedy)

        rule = Rule(read)
        return lambda fields: rule(fields[field])

    def _sex_reader(self, spec: SexSpec) -> Reader:
        places = self._first_groups(0)
        if not (field := spec.field):
            if spec.always not in places:
                raise InputError(f"the life table has no rates for the sex {spec.always}")
            return lambda fields: Parsed(np.full((len(fields), 1), places[str(spec.always)]), None)
        sexes = spec.meanings
        for covariate in self._covariates(field):
            for level, others in (covariate.levels or {}).items():
                if code(level) in sexes:
                    sexes = dict.fromkeys(codes(others), sexes[code(level)]) | sexes
        missing = self._missing(spec, field)

        def read(value: Any) -> tuple[float]:
            if sex := sexes.get(spelling := code(required(value, field))):
                if sex in places:
                    return (places[sex],)
                remedy = f"the life table has no rates for the sex {sex}"
                raise Rejected.for_value("outside_life_table", field, value, remedy)
            if spelling in missing:
                raise LeftOut("missing_sex", field)
            remedy = "add it to the male, female or missing codes of population.sex"
            raise Rejected.for_value("undeclared_sex", field, value, remedy)

        rule = Rule(read)
        return lambda fields: rule(fields[field])

    def _further_reader(self, name: str, field: str) -> Reader:
        places = self._first_groups(1 + self._table.by.index(name))
        missing = self._missing(FieldSpec(), field)

        def read(value: Any) -> tuple[float]:
            if (spelling := code(required(value, field))) in places:
                return (places[spelling],)
            if spelling in missing:
                raise LeftOut("missing_population", field)
            remedy = f"the life table has no such {name}, only {list(places)[:10]}"
            raise Rejected.for_value("outside_life_table", field, value, remedy)

        rule = Rule(read)
        return lambda fields: rule(fields[field])

    def _first_groups(self, column: int) -> dict[str, float]:
        places: dict[str, float] = {}
        for place, group in enumerate(self._table.groups):
            places.setdefault(code(group[column]), float(place))
        return places

    def _covariates(self, field: str) -> Iterable[CovariateSpec]:
        return [one for one in self._spec.covariates.values() if one.field == field]

    def _missing(self, spec: FieldSpec, field: str) -> frozenset[str]:
        return frozenset().union(*(missing_codes(s)[0] for s in (spec, *self._covariates(field))))
