"""Released as `stats.strata`: a model for each stratum as one estimator, by the last column."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from survstream.errors import NotAvailable
from survstream.model.strata import positions_by_code
from survstream.records.reading.strata import WHOLE
from survstream.stats.compiled import Array
from survstream.stats.estimator import Estimator, Setup, merge_checked
from survstream.stats.rows import Change, Rows


@dataclass(frozen=True)
class Strata:
    empty: Estimator  # what a new stratum starts from
    members: Mapping[float, Estimator] = field(default_factory=dict)
    limit: int = 200  # which whoever adds rows must keep

    @property
    def setup(self) -> Setup:
        return self.empty.setup

    @property
    def n_records(self) -> int:
        return sum(member.n_records for member in self.members.values())

    @property
    def n_events(self) -> int:
        return sum(member.n_events for member in self.members.values())

    @property
    def held(self) -> None:
        return None

    def member(self, code: float) -> Estimator:
        return self.members.get(code, self.empty)

    def strays(self, rows: Rows) -> Array:
        strays = np.zeros((len(rows), len(self.setup.terms) - 1), bool)
        for code, places, own in by_stratum(self, rows.table):
            strays[places] = self.member(code).strays(own)
        return strays

    def refit(self, rows: Rows) -> "Strata":
        parts = by_stratum(self, rows.table)
        return replace(self, members={code: self.member(code).refit(own) for code, _, own in parts})

    def prepare(self, change: Change) -> dict[float, Any]:
        return {code: self.member(code).prepare(own) for code, own in split(self, change).items()}

    def merge(self, increment: dict[float, Any]) -> "Strata":
        merged = {code: merge_checked(self.member(code), own) for code, own in increment.items()}
        return replace(self, members={**self.members, **merged})

    def estimate(self) -> NoReturn:
        raise NotAvailable("a model with strata has an estimate for each, and none of them all")

    def arrays(self) -> dict[str, Array]:
        """None of its own: each member is stored apart, so that a batch writes only its own."""
        return {}

    def restore(self, arrays: dict[str, Array]) -> "Strata":
        return replace(self, members={})


def members_of(model: Estimator) -> Mapping[float, Estimator]:
    return model.members if isinstance(model, Strata) else {WHOLE: model}


def member_of(model: Estimator, code: float) -> Estimator:
    return model.member(code) if isinstance(model, Strata) else model


def with_members(model: Estimator, members: Mapping[float, Estimator]) -> Estimator:
    if isinstance(model, Strata):
        return replace(model, members={**model.members, **members})
    return members.get(WHOLE, model)


def by_stratum(model: Estimator, table: Array) -> Iterator[tuple[float, Array, Rows]]:
    """Each stratum that has some of these rows: its code, their positions, and its own rows."""
    like = model.setup.no_rows()
    if not len(table):
        return
    if not isinstance(model, Strata):
        yield WHOLE, np.arange(len(table)), replace(like, table=table)
        return
    for code, places in positions_by_code(table[:, -1]):
        yield code, places, replace(like, table=table[places, :-1])


def split(model: Estimator, change: Change) -> dict[float, Change]:
    """A case that moves between strata leaves one and enters the other."""
    nothing = model.setup.no_rows()
    changes = {
        code: Change(own, nothing, int(places.searchsorted(change.n_new)))
        for code, places, own in by_stratum(model, change.added.table)
    }
    for code, _, own in by_stratum(model, change.removed.table):
        changes[code] = replace(changes.get(code) or Change.adding(nothing), removed=own)
    return changes
