"""A labelled value as its code or as its label, whichever the configuration lists."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from survstream.errors import InputError
from survstream.files.conventions.unknowns import is_unknown
from survstream.files.tables import Chunk, Coding, Table, translated
from survstream.records.spec import Interval, ModelSpec
from survstream.records.spec.file import FileOptions
from survstream.records.values import code, codes, fold, number

_EVENT = re.compile(r"(1\W*)?(yes|y|true|dead|died|death|deceased|event|fail(ed|ure)|1$)\b")
_NO_EVENT = re.compile(r"\W*\d*\W*(alive|living|censored|no event)\W*$")
_SHOWN = 6


def as_declared(
    table: Table, spec: ModelSpec, columns: Mapping[str, str], options: FileOptions
) -> Table:
    """`columns` gives the file's column for each of the model's fields."""
    readers = {
        name: _Labelled(name, table.codings[name], field, spec, options.labelled)
        for field, name in columns.items()
        if name in table.codings and field in spec.fields
    }

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        yield from translated(table.chunks(names), {n: r.read for n, r in readers.items()})
        table.warnings.extend(text for reader in readers.values() for text in reader.warnings())

    return replace(table, chunks=chunks) if readers else table


def is_missing(coding: Coding, value: Any) -> bool:
    """A number arrives as text if its column also holds a special missing value."""
    return coding.is_missing(value) or coding.is_missing(number(code(value)))


def misleading_labels(coding: Coding) -> dict[str, str]:
    """The labels that spell another number than their own, as after Stata's `encode`."""
    return {
        spelling: label
        for spelling, label in coding.labels.items()
        if code(label) != spelling and number(code(label)) is not None
    }


class _Labelled:
    def __init__(
        self, name: str, coding: Coding, field: str, spec: ModelSpec, meant: str | None
    ) -> None:
        self._name, self._coding, self._meant = name, coding, meant
        self._meanings = _meanings(field, spec)
        self._is_number = field in spec.number_fields or field in spec.time.fields
        self._takes_any = field == spec.event.field and bool(spec.event.otherwise)
        self._as_unknown: dict[str, str] = {}
        self._as_numbers: dict[str, str] = {}
        self._reversed: dict[str, str] = {}
        self._misleading = misleading_labels(coding)
        self._uses_labels = bool(codes(coding.labels.values()) & set(self._meanings))
        is_plain_flag = field == spec.event.field and not spec.event.is_declared
        both = codes(self._misleading.values()) & set(coding.labels) & set(self._meanings)
        in_doubt = self._is_number or is_plain_flag or both
        if self._misleading and in_doubt and not meant:
            raise InputError(
                f"column {name!r} has labels that are other numbers ({_listed(self._misleading)}): "
                'set file.labelled to "labels" or "codes", whichever the configuration means'
            )
        one = coding.labels.get("1", "1")
        if is_plain_flag and not self._misleading and not _EVENT.match(fold(one)):
            raise InputError(
                f"column {name!r} has the labels {_listed(coding.labels)}: declare the coding in "
                "model.event, with event = [...] and censored = [...]"
            )

    def read(self, value: Any) -> Any:
        spelling = code(value)
        label = self._coding.labels.get(spelling)
        by_code, by_label = self._meanings.get(spelling), self._meanings.get(code(label))
        if label is not None and spelling in self._misleading:
            if self._meant == "codes":
                by_label = None
            elif self._meant or by_label:
                return label
        if label is not None and by_code and by_label and by_code != by_label:
            raise InputError(
                f"in column {self._name!r}, {spelling} is labelled {label!r}, and the "
                "configuration lists both for different purposes: use the code or the label"
            )
        if label is not None and "event" in (by_code, by_label) and _NO_EVENT.match(fold(label)):
            self._reversed[spelling] = label
        if by_code or (by_label and label is not None):
            return value if by_code else label
        if is_missing(self._coding, value):
            return None
        if label is None or spelling in self._misleading or code(label) == spelling:
            return value
        if not self._is_number and not (self._takes_any and is_unknown(label)):
            return label if self._uses_labels else value
        (self._as_unknown if is_unknown(label) else self._as_numbers)[spelling] = label
        return None if is_unknown(label) else value

    def warnings(self) -> Iterator[str]:
        for values, outcome in [
            (self._as_unknown, "which was read as missing"),
            (self._as_numbers, "which was used as a number; add any that means unknown to missing"),
            (self._reversed, "which the configuration declares as the event"),
        ]:
            if values:
                yield f"column {self._name!r} has {_listed(values)}, {outcome}"


def _meanings(field: str, spec: ModelSpec) -> dict[str, str]:
    """Each word that the configuration lists for the field, and what it stands for."""
    groups: list[tuple[str, Iterable[Any]]] = []
    if not isinstance(rule := spec.where.get(field, []), Interval):
        groups.append(("cohort", rule))
    if field in spec.time.fields:
        groups.append(("missing", spec.time.missing))
    if field == spec.event.field:
        event = spec.event
        groups += [("event", event.event), ("censored", event.censored), ("missing", event.missing)]
    for covariate in spec.covariates.values():
        if covariate.field == field:
            levels = covariate.levels or {}
            groups += [(f"level {name}", [name, *others]) for name, others in levels.items()]
            groups += [(f"number {x}", [label]) for label, x in covariate.labels.items()]
            groups.append(("missing", covariate.missing))
    is_covariate = any(one.field == field for one in spec.covariates.values())
    if spec.population and field == spec.population.sex.field and not is_covariate:
        groups += [(sex, [word]) for word, sex in spec.population.sex.meanings.items()]
    return {code(word): meaning for meaning, words in groups for word in words}


def _listed(labels: Mapping[str, str]) -> str:
    pairs = [f"{spelling} = {label!r}" for spelling, label in sorted(labels.items())]
    return ", ".join(pairs[:_SHOWN] + ["..."] * (len(pairs) > _SHOWN))
