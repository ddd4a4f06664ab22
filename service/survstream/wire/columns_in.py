"""Avro messages as columns: the plan of a schema, and the fields that it finds."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from survstream.records.columnar import arrow, ids
from survstream.records.columnar.columns import ABSENT, FLOAT, INTEGER, Column, Fields
from survstream.stats.compiled import Array
from survstream.wire import transcoding as t
from survstream.wire.change_feed import may_be_event
from survstream.wire.parsing import AvroReader

_BRANCHES = {  # each type with its size, if that is fixed
    "null": (t.NULL, 0),
    "boolean": (t.BOOLEAN, 1),
    "int": (t.LONG, 0),
    "long": (t.LONG, 0),
    "float": (t.SINGLE, 4),
    "double": (t.DOUBLE, 8),
    "string": (t.STRING, 0),
    "bytes": (t.BYTES, 0),
}
_CONTAINERS = {"record": t.RECORD, "map": t.MAP, "array": t.ARRAY}
_INNER_LAYER = {(0, "covariates"): 1, (0, "previous"): 2, (2, "covariates"): 3}
_DEEPEST, _MOST_STEPS = 8, 5000
_EPOCH = date(1970, 1, 1)


class Unplannable(Exception):
    """The schema is a change feed's, or nested in a way that only the plain reader follows."""


class Plan:
    """How to find `names` in the messages of one schema."""

    def __init__(self, reader: AvroReader, names: Sequence[str]) -> None:
        self.names = {name: place for place, name in enumerate(names)}
        self.constants: list[Any] = [ABSENT, None, False, True, {}]  # and the symbols of enums
        self._named = reader.named
        self._steps: list[list[int]] = []
        self._branches: list[tuple[int, int, int, int]] = []
        if _type_of(record := self._resolved(reader.schema)) != "record":
            raise Unplannable
        if may_be_event({field["name"] for field in record["fields"]}):
            raise Unplannable
        self._heads = {name.partition(".")[0] for name in names if "." in name}
        self._add_fields(record, layer=0, depth=0)
        spelt = [name.encode(errors="surrogatepass") for name in names]
        longest = max(map(len, spelt))
        self._tables = (
            np.array(self._steps, np.int64).reshape(-1, 4),
            np.array(self._branches, np.int64).reshape(-1, 4),
            np.array([[len(name), *name.ljust(longest)] for name in spelt], np.int64),
        )

    def read(self, data: Array, starts: Array, ends: Array) -> tuple[Fields, Array]:
        """The messages that could be read this way, and a flag for each that tells which."""
        cells, is_read = t.read_cells(data, starts, ends, *self._tables)
        cells = cells.swapaxes(0, 1)  # by message, though each slot's lie together
        return _CellFields(self, data, cells if is_read.all() else cells[is_read]), is_read

    def _resolved(self, schema: Any) -> Any:
        return self._named.get(schema, schema) if isinstance(schema, str) else schema

    def _add_fields(self, record: Any, layer: int | None, depth: int) -> None:
        for field in record["fields"]:
            place = self.names.get(name := field["name"])
            slot = -1 if layer is None or place is None else layer * len(self.names) + place
            inner = None if layer is None else _INNER_LAYER.get((layer, name))
            first = len(self._steps)
            self._add_step(field["type"], slot, inner, depth)
            if layer is not None and name in self._heads and len(self._steps) > first + 1:
                raise Unplannable  # a path leads into it

    def _add_step(self, schema: Any, slot: int, inner: int | None, depth: int) -> None:
        """`inner` is the layer of the fields within it, if they are wanted."""
        is_union = isinstance(schema, list)
        options = [self._resolved(one) for one in (schema if is_union else [schema])]
        containers = [one for one in options if _type_of(one) in _CONTAINERS]
        if not options or len(containers) > 1 or depth > _DEEPEST or len(self._steps) > _MOST_STEPS:
            raise Unplannable
        self._steps.append(step := [len(self._branches), len(options) * is_union, slot, 0])
        self._branches += [self._branch(one, is_previous=inner == 2) for one in options]
        for container in containers:
            if container["type"] == "record":
                self._add_fields(container, inner, depth + 1)
            elif container["type"] == "array":
                self._add_step(container["items"], -1, None, _DEEPEST)
            else:
                first = -1 if inner is None else inner * len(self.names)
                self._add_step(container["values"], first, None, _DEEPEST)
        step[3] = len(self._steps)
        if containers and depth == _DEEPEST:  # as for the items of a map or an array
            raise Unplannable

    def _branch(self, schema: Any, is_previous: bool) -> tuple[int, int, int, int]:
        kind = _type_of(schema)
        logical = schema.get("logicalType", "") if isinstance(schema, dict) else ""
        if kind in _CONTAINERS:
            return _CONTAINERS[kind], kind == "record" and is_previous, 0, 0
        if kind == "enum":
            self.constants += schema["symbols"]
            count = len(schema["symbols"])
            return t.ENUM, True, len(self.constants) - count, count
        if kind == "fixed":
            return t.FIXED, False, schema["size"], 0
        if kind not in _BRANCHES:
            raise Unplannable
        if logical.endswith("date"):
            return t.DATE, True, 0, 0
        return _BRANCHES[kind][0], kind != "bytes" and not logical, _BRANCHES[kind][1], 0


def _type_of(schema: Any) -> Any:
    return schema["type"] if isinstance(schema, dict) else schema


class _CellFields(Fields):
    def __init__(self, plan: Plan, data: Array, cells: Array) -> None:
        super().__init__(len(cells))
        self._plan, self._data, self._cells = plan, data, cells

    def identifiers(self, name: str, outermost: bool = False) -> arrow.Texts:
        cells = self._cells_of(name, outermost)
        is_text = cells[:, 0] == t.TEXT
        if (is_text | (cells[:, 0] == t.NULL_CELL)).all():
            places = np.where(is_text, is_text.cumsum() - 1, -1)
            return ids.of_texts(arrow.take(self._texts(cells[is_text]), places))
        return self._as_column(cells).identifiers()

    def previous(self) -> tuple[Array, Fields] | None:
        cells = self._cells_of("previous", outermost=True)[:, 0]
        if not len(rows := np.flatnonzero((cells < 0) | (cells > t.NULL_CELL))):
            return None
        earlier = self._cells[rows, 2 * len(self._plan.names) :]
        return rows, _CellFields(self._plan, self._data, earlier)

    def _column(self, name: str) -> Column:
        return self._as_column(self._cells_of(name))

    def _cells_of(self, name: str, outermost: bool = False) -> Array:
        slot = self._plan.names[name]
        outer, nested = self._cells[:, slot], self._cells[:, slot + len(self._plan.names)]
        if outermost or not (is_nested := nested[:, 0] != 0).any():
            return outer
        return nested if is_nested.all() else np.where(is_nested[:, None], nested, outer)

    def _as_column(self, cells: Array) -> Column:
        kinds, bits = cells[:, 0].copy(), cells[:, 1].copy()
        numbers = np.where(kinds == FLOAT, bits.view(np.float64), np.nan)
        found = np.flatnonzero(np.bincount(kinds - t.DAY)) + t.DAY
        values: list[Any] = []
        index = kinds.copy()
        if len(constants := found[found >= 0]):
            index = np.where(kinds >= 0, np.searchsorted(constants, kinds), kinds)
            values += (self._plan.constants[one] for one in constants)
        for kind in found[found < FLOAT]:
            rows = kinds == kind if len(found) > 1 else slice(None)
            if kind == INTEGER:
                numbers[rows] = bits[rows]
            elif kind == t.TEXT:
                texts, places = arrow.distinct(self._texts(cells[rows]))
                index[rows] = len(values) + places
                values += map(bytes.decode, texts.to_pylist())
            else:
                days, places = np.unique(bits[rows], return_inverse=True)
                index[rows] = len(values) + places
                values += (_EPOCH + timedelta(day) for day in days.tolist())
        return Column(index, values, numbers)

    def _texts(self, cells: Array) -> arrow.Texts:
        """Every other slice of the messages' bytes lies between two texts."""
        slices = arrow.from_bytes(self._data, np.append(cells[:, 1:], len(self._data)))
        return arrow.take(slices, np.arange(0, len(slices), 2))
