"""An exact refit beside a running service: fit all the rows, catch up, then write once."""

from collections.abc import Collection, Mapping
from typing import Protocol

from survstream.errors import RefitConflict
from survstream.state.codec import State
from survstream.state.store import Snapshot, Store, Write
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.joint.estimator import in_place_of
from survstream.stats.rows import Change, Rows
from survstream.stats.strata import by_stratum, member_of, members_of, split, with_members

_SHORT_CHANGE = 5000  # rows, for which the other writers can be asked to wait
_MOST_ROUNDS = 8


class RowSource(Protocol):
    def rows(self, snapshot: Snapshot) -> Rows:
        """The model's rows, at this state or a little later."""

    def change_up_to(self, snapshot: Snapshot) -> Change:
        """From the rows given so far to exactly those of this state."""

    def close(self) -> None: ...


def refit(store: Store, source: RowSource, strata: Collection[float] | None = None) -> State:
    """Of some strata, or all. Returns what it wrote; after an error, the state is still whole."""
    try:
        snapshot, state = _load(store)
        model = state.estimator
        chosen = set(members_of(model) if strata is None else strata)
        rows = {code: own for code, _, own in by_stratum(model, source.rows(snapshot).table)}
        nothing = model.setup.no_rows()
        fitted = {code: member_of(model, code).refit(rows.get(code, nothing)) for code in chosen}
        del rows

        def catch_up() -> tuple[Snapshot, State, int]:
            snapshot, state = _load(store)
            change = source.change_up_to(snapshot)
            for code, own in split(model, change).items():
                if code in fitted:
                    fitted[code] = merge_checked(fitted[code], fitted[code].prepare(own))
            return snapshot, state, len(change)

        for _ in range(_MOST_ROUNDS):
            if catch_up()[2] <= _SHORT_CHANGE:
                break
        for _ in range(_MOST_ROUNDS):
            with store.turn() as owner:
                snapshot, state, _ = catch_up()
                following = store.releaser.renew(state, _in_place(state.estimator, fitted))
                if store.write(snapshot, Write(following, owner)):
                    return following
        raise RefitConflict("the state kept changing")
    finally:
        source.close()


def _load(store: Store) -> tuple[Snapshot, State]:
    snapshot = store.load()
    if snapshot.state is None:
        raise RefitConflict("the state was reset")
    return snapshot, snapshot.state


def _in_place(model: Estimator, fitted: Mapping[float, Estimator]) -> Estimator:
    for code, new in fitted.items():
        old = member_of(model, code)
        if (new.n_records, new.n_events) != (old.n_records, old.n_events):
            raise RefitConflict(
                f"the refit found {new.n_records - old.n_records:+,} cases and "
                f"{new.n_events - old.n_events:+,} events, compared with the state"
            )
    return with_members(
        model, {c: in_place_of(member_of(model, c), new) for c, new in fitted.items()}
    )
