"""A life table's file as rows of cells, with its titles, which may hold the sex or the years."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from survstream.errors import InputError
from survstream.files.formats import naming_faults, open_table, workbooks
from survstream.files.formats.packing import peek, unpacked
from survstream.files.formats.rframes import MARK, RObject, parse_r
from survstream.files.formats.text import detect_encoding
from survstream.files.life_tables.layout import Labelled, Sheet, header_row
from survstream.records.spec.file import FileOptions
from survstream.records.values import code

_DAYS_A_YEAR = 365.25


def read_sheets(path: Path) -> list[Sheet]:
    """A workbook's name for a sheet counts as its first title."""
    if not path.is_file():
        raise InputError(f"the life table {path} is not a file")
    with ExitStack() as stack, naming_faults(path):
        file = unpacked(path, stack)
        mark = peek(file, 512)
        if mark.startswith(workbooks.MARKS):
            book = workbooks.open_workbook(file)
            return [[[n], *book.get_sheet_by_name(n).to_python()] for n in book.sheet_names]
        if re.match(MARK, mark):
            if tables := [one for _, one in parse_r(file, None).find("ratetable")]:
                if len(tables) > 1:
                    raise InputError("it holds several ratetables: in R, save one with saveRDS")
                return [_of_ratetable(tables[0])]
        elif sheet := _of_text(file):
            return [sheet]
    try:
        return [_of_columns(path)]
    except InputError:
        if b"\0" in mark:
            raise
        return []  # text in another layout, for which the tidy form is the remedy


def _of_text(file: BinaryIO) -> Sheet | None:
    encoding = detect_encoding(file, ())
    lines = peek(file, -1).decode(encoding, "replace").replace("\ufeff", "").splitlines()
    if "\0" in "".join(lines[:3]) or "".join(lines[:3]).lstrip().startswith(("{", "[", "<")):
        return None
    for delimiter in ",;\t|":
        if header_row(list(csv.reader(lines[:200], delimiter=delimiter))) is not None:
            return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    words = [line.replace('"', "").split() for line in lines]
    if (start := header_row(words)) is None:
        return None
    return [*([line] for line in lines[:start]), *words[start:]]


def _of_columns(path: Path) -> Sheet:
    with open_table(path, FileOptions(), ("sex", "year", "age", "rate")) as table:
        rows: list[Sequence[Any]] = [table.columns]
        for chunk in table.chunks(table.columns):
            columns = [column.to_pylist() for column in chunk.table.columns]
            for name, coding in table.codings.items():
                place = table.columns.index(name)
                columns[place] = [_labelled(cell, coding.labels) for cell in columns[place]]
            rows += zip(*columns, strict=True)
    return rows


def _labelled(cell: Any, labels: dict[str, str]) -> Any:
    return Labelled(code(cell), labels[code(cell)]) if code(cell) in labels else cell


def _of_ratetable(table: RObject) -> Sheet:
    """An array of rates for a day, whose first dimension varies fastest."""
    labels = table.members_of("dimnames")
    names = table.attribute("dimid") or [name for name, _ in labels]
    axes = [
        list(_starts(cuts, titles.values()))
        for (_, cuts), (_, titles) in zip(table.members_of("cutpoints"), labels, strict=True)
    ]
    cells = zip(product(*axes[::-1]), table.values(), strict=True)
    return [[*names[::-1], "rate"], *([*at, rate and rate * _DAYS_A_YEAR] for at, rate in cells)]


def _starts(cuts: RObject, titles: list[Any]) -> Iterator[Any]:
    """A factor's levels, or the age or year at which each row begins."""
    days = np.array(cuts.values(), float)
    if not len(days) or all(re.fullmatch(r"\d{4}", title) for title in titles):
        yield from titles
    elif classes := cuts.attribute("class"):  # R's own dates count from 1970, older ones from 1960
        yield from np.rint(days / _DAYS_A_YEAR) + (1970 if "Date" in classes else 1960)
    else:
        yield from np.round(days / _DAYS_A_YEAR, 1)
