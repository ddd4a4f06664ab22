"""`survstream state refit`."""

from survstream.errors import NotAvailable, RefitConflict
from survstream.settings import Settings
from survstream.state.journal import CaseScan
from survstream.state.snapshot import State
from survstream.state.store import Store
from survstream.streaming.refit import refit
from survstream.streaming.refit.replay import Replay

_ATTEMPTS = 3  # the service's own refit may take the journal over


def refit_stored(settings: Settings, stratum: str | None = None) -> State:
    store, spec = Store(settings), settings.model
    if spec.method == "mm":
        raise NotAvailable("method 'mm' has no exact refit; use method 'joint'")
    if (state := store.load().state) is None:
        raise NotAvailable(f"Redis holds no state for the model {spec.name!r}")
    strata = None if stratum is None else [state.model.code_named(stratum)]
    for _ in range(_ATTEMPTS if spec.track_cases else 1):
        try:
            return refit(store, CaseScan(store) if spec.track_cases else Replay(settings), strata)
        except RefitConflict as error:
            cause = error
    raise RefitConflict(
        f"{cause}. Nothing was changed. If the mapping has changed since those records came, "
        "rebuild with `survstream state reset`"
    )
