"""Rows and changes by stratum. Rows without the column "stratum" are all of one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from survstream.errors import InputError
from survstream.records.reading.strata import WHOLE, code_of, key_of, name_of, values_in
from survstream.stats.compiled import Array
from survstream.stats.rows import Change, Rows


def codes_of(rows: Rows) -> Array:
    return rows["stratum"] if "stratum" in rows.others else np.full(len(rows), WHOLE)


def positions_by_code(codes: Array) -> Iterator[tuple[float, Array]]:
    order = np.argsort(codes, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else ():
        yield float(codes[places[0]]), places


def by_stratum(rows: Rows) -> Iterator[tuple[float, Array, Rows]]:
    """Each stratum that has some of these rows: its code, their positions, and its own rows."""
    if "stratum" in rows.others:
        for code, places in positions_by_code(rows["stratum"]):
            yield code, places, rows.take(places).select(rows.layout.without("stratum"))
    elif len(rows):
        yield WHOLE, np.arange(len(rows)), rows


def split(change: Change) -> dict[float, Change]:
    """A case that moves between strata leaves one and enters the other."""
    nothing = Rows.blank(change.added.layout.without("stratum"))
    changes = {
        code: Change(own, nothing, int(places.searchsorted(change.n_new)))
        for code, places, own in by_stratum(change.added)
    }
    for code, _, own in by_stratum(change.removed):
        changes[code] = replace(changes.get(code) or Change.adding(nothing), removed=own)
    return changes


def code_named(by: list[str], known: Mapping[float, tuple[str, ...]], name: str | None) -> float:
    """Of the stratum that a user asks for, by its values joined with "/". It need not exist."""
    names = {name_of(values): code for code, values in known.items()}
    if by and name is None:
        listed = ", ".join(sorted(names)[:30]) or "none yet"
        raise InputError(f"name a stratum, by its {'/'.join(by)}; there are: {listed}")
    if name is None:
        return WHOLE
    if not by:
        raise InputError("the model has no strata: it sets no model.by")
    unescaped = [code for code, values in known.items() if "/".join(values) == name]
    if len(unescaped) > 1:
        raise InputError(f"say which is meant: {', '.join(name_of(known[c]) for c in unescaped)}")
    return names.get(name) or next(iter(unescaped), code_of(key_of(values_in(name, len(by)))))
