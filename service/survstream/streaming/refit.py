"""An exact refit beside a running service: fit all the rows, catch up, then write once."""

from typing import Protocol

from survstream.errors import Overtaken
from survstream.state.codec import State
from survstream.state.store import Snapshot, Store, Write
from survstream.stats.estimator import Estimator, merge_checked
from survstream.stats.joint.estimator import in_place_of
from survstream.stats.rows import Change, Rows
from survstream.wire.message import Describer

_SHORT_CHANGE = 5000  # rows, for which the other writers can be asked to wait
_MOST_ROUNDS = 8


class RowSource(Protocol):
    def rows(self, snapshot: Snapshot) -> Rows:
        """The model's rows, at this state or a little later."""

    def change_up_to(self, snapshot: Snapshot) -> Change:
        """From the rows given so far to exactly those of this state."""

    def close(self) -> None: ...


def refit(store: Store, source: RowSource, describer: Describer) -> State:
    """The state that it wrote. After an error, the stored state is whole and as it would be."""
    try:
        snapshot, state = _load(store)
        fitted = state.estimator.refit(source.rows(snapshot))
        for _ in range(_MOST_ROUNDS):
            fitted = _changed(fitted, change := source.change_up_to(_load(store)[0]))
            if len(change) <= _SHORT_CHANGE:
                break
        for _ in range(_MOST_ROUNDS):
            with store.turn() as owner:
                snapshot, state = _load(store)
                fitted = _changed(fitted, source.change_up_to(snapshot))
                following = _with_sums(state, fitted, describer)
                if store.write(snapshot, Write(following, owner, publish=True)):
                    return following
        raise Overtaken("the state kept changing")
    finally:
        source.close()


def _load(store: Store) -> tuple[Snapshot, State]:
    snapshot = store.load()
    if snapshot.state is None:
        raise Overtaken("the state was reset")
    return snapshot, snapshot.state


def _changed(fitted: Estimator, change: Change) -> Estimator:
    return merge_checked(fitted, fitted.prepare(change)) if len(change) else fitted


def _with_sums(state: State, fitted: Estimator, describer: Describer) -> State:
    found, held = ((one.n_records, one.n_events) for one in (fitted, state.estimator))
    if found != held:
        raise Overtaken(
            f"the refit found {found[0]:,} cases and {found[1]:,} events, but the state holds "
            f"{held[0]:,} and {held[1]:,}"
        )
    return state.renewed(in_place_of(state.estimator, fitted), describer)
