"""The data frames of R's rds and RData files."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from typing import Any, BinaryIO
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from survstream.errors import InputError, needs_extra
from survstream.files.formats.grids import choose_sheet, named_in
from survstream.files.formats.statistical import moment
from survstream.files.tables import Chunk, Coding, Table, chunks_of_batches, column, durations
from survstream.records.spec.file import FileOptions
from survstream.records.values import code

MARK = rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d+\r?\n"
_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PERIOD = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}
_UTF8, _LATIN1 = 8, 4  # the flags of a string


def parse_r(file: BinaryIO, encoding: str | None) -> "RObject":
    with needs_extra("files", "reading an R file"):
        from rdata.parser import RObjectType, parse_data
    for marker in (250, 252):  # rdata lacks these two, which a function in survexp.us has
        RObjectType._value2member_map_.setdefault(marker, RObjectType.BASEENV)
    content = file.read()
    with warnings.catch_warnings(action="ignore"):
        parsed = parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    return RObject(parsed.object, encoding or parsed.extra.encoding)


def read_r(file: BinaryIO, options: FileOptions, wanted: Collection[str]) -> Table:
    root = parse_r(file, options.encoding)
    frames = {name: dict(frame.columns()) for name, frame in root.find("data.frame")}
    if not frames:
        raise InputError("it holds no data frame: in R, use saveRDS(as.data.frame(x), FILE)")

    def suitability(name: str) -> int:
        cells = frames[name].values()
        return named_in(list(frames[name]), wanted) if wanted else max(map(len, cells), default=0)

    chosen = choose_sheet(list(frames), options.sheet, suitability, wanted, "data frames")
    frame = frames[chosen]

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        arrays = [frame[name].array(name) for name in names]
        return chunks_of_batches([pa.Table.from_arrays(arrays, list(names))])

    codings = {name: coding for name, cells in frame.items() if any(coding := cells.coding())}
    table = Table(list(frame), chunks, codings=codings)
    if options.sheet is None and len(frames) > 1:
        table.guess("sheet", chosen)
    return table


class RObject:
    """A parsed object. rdata's own conversion would drop dates, durations and value labels."""

    def __init__(self, parsed: Any, encoding: str | None, part: slice | None = None) -> None:
        self._parsed, self._encoding = parsed.referenced_object or parsed, encoding
        self._kind, self._part = self._parsed.info.type.name, part or slice(None)
        self._attributes = dict(self._pairs(self._parsed.attributes))

    def __len__(self) -> int:
        return len(self._parsed.value[self._part])

    def find(self, kind: str, name: str = "data") -> Iterator[tuple[str, "RObject"]]:
        """Itself, or the objects of that class in a workspace or a list."""
        if kind in self.attribute("class"):
            yield name, self
        elif self._kind in ("LIST", "VEC"):
            members = self._pairs(self._parsed) if self._kind == "LIST" else self._members()
            for inner, member in members:
                yield from member.find(kind, inner if name == "data" else f"{name}${inner}")

    def columns(self) -> Iterator[tuple[str, "RObject"]]:
        """A matrix, as `Surv` and `scale` make, gives a column for each of its own."""
        for name, cells in self._members():
            if len(shape := cells.attribute("dim")) == 2 and shape[1] > 1:
                titles = cells._attributes.get("dimnames")
                names = [one.values() for _, one in titles._members()][1] if titles else []
                for j, title in enumerate(names or range(1, shape[1] + 1)):
                    part = slice(j * shape[0], (j + 1) * shape[0])
                    yield f"{name}.{title}", RObject(cells._parsed, self._encoding, part)
            elif cells._kind in ("LGL", "INT", "REAL", "STR"):
                yield name, cells

    def coding(self) -> Coding:
        """What haven keeps of a Stata, SAS or SPSS file."""
        labels = self._attributes.get("labels")
        pairs = zip(labels.values(), labels.attribute("names"), strict=False) if labels else ()
        ranges = [(value, value) for value in self.attribute("na_values")]
        if bounds := self.attribute("na_range"):
            ranges.append((bounds[0], bounds[1]))
        return Coding({code(value): label for value, label in pairs if value is not None}, ranges)

    def array(self, name: str) -> pa.Array:
        classes, values = self.attribute("class"), self.values()
        if "Surv" in classes and (kind := self.attribute("type")[0]) in ("left", "interval"):
            raise InputError(
                f"column {name!r} is of a Surv with {kind} censoring, and survstream models only "
                "right censoring: remove it from the data frame, or fit it with R's survreg"
            )
        if "factor" in classes:
            levels = self.attribute("levels")
            return column([value and levels[value - 1] for value in values]).dictionary_encode()
        if {"Period", "Duration", "Interval"} & set(classes):  # lubridate's
            parts = (np.array(self.attribute(unit) or 0, float) * n for unit, n in _PERIOD.items())
            return durations(sum(parts, np.array(values, float)))
        if "difftime" in classes:
            return durations(np.array(values, float) * _SECONDS_IN[self.attribute("units")[0]])
        if "integer64" in classes:
            whole = self._parsed.value.astype(np.float64).view(np.int64).tolist()
            return column([None if value == -(2**63) else value for value in whole])
        if "Date" in classes or "POSIXct" in classes:
            dates = {value: self._date(value, classes) for value in set(values) - {None}}
            return column(list(map(dates.get, values)))
        return column(values)

    def values(self) -> list[Any]:
        if self._kind == "STR":
            return [self._text(item) for item in self._parsed.value[self._part]]
        if self._kind not in ("LGL", "INT", "REAL"):
            return []
        return [x if x == x else None for x in self._parsed.value[self._part].tolist()]

    def _date(self, value: float, classes: list[str]) -> str:
        if "Date" in classes or not abs(value) < 1e11:
            return moment(datetime(1970, 1, 1), 86_400, value)
        zone = next(iter(self.attribute("tzone")), "")  # as in R, none means this machine's
        local = datetime.fromtimestamp(value, ZoneInfo(zone) if zone else None)
        return local.replace(tzinfo=None).isoformat()

    def attribute(self, name: str) -> list[Any]:
        return self._attributes[name].values() if name in self._attributes else []

    def members_of(self, attribute: str) -> list[tuple[str, "RObject"]]:
        return list(self._attributes[attribute]._members())

    def _members(self) -> Iterator[tuple[str, "RObject"]]:
        names = self.attribute("names")
        for i, member in enumerate(self._parsed.value):
            yield names[i] if names and names[i] else str(i + 1), RObject(member, self._encoding)

    def _pairs(self, node: Any) -> Iterator[tuple[str, "RObject"]]:
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag and (node.tag.referenced_object or node.tag)
            name = self._text(symbol.value) if symbol else None
            yield name or "", RObject(node.value[0], self._encoding)
            node = node.value[1]

    def _text(self, item: Any) -> str | None:
        if item.value is None:
            return None
        flagged = "utf-8" if item.info.gp & _UTF8 else "cp1252" if item.info.gp & _LATIN1 else None
        return str(item.value, flagged or self._encoding or "utf-8", "backslashreplace")
