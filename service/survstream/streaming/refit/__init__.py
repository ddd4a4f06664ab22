"""An exact refit beside a running service: fit all the rows, catch up, then write once."""

from collections.abc import Collection
from typing import Protocol

from survstream.errors import RefitConflict
from survstream.state.codec import State
from survstream.state.store import Snapshot, Store, Write
from survstream.stats.rows import Change, Rows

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
        names = {c: n for c, n in state.model.names.items() if strata is None or c in strata}
        fitted = state.model.refit(source.rows(snapshot), names)

        def catch_up() -> tuple[Snapshot, State, int]:
            nonlocal fitted
            snapshot, state = _load(store)
            change = source.change_up_to(snapshot)
            fitted = fitted.follow(change)
            return snapshot, state, len(change)

        for _ in range(_MOST_ROUNDS):
            if catch_up()[2] <= _SHORT_CHANGE:
                break
        for _ in range(_MOST_ROUNDS):
            with store.turn() as owner:
                snapshot, state, _ = catch_up()
                following = state.releasing(state.model.take_over(fitted), dict.fromkeys(names))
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
