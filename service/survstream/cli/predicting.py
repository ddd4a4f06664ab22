"""`survstream predict`."""

from collections.abc import Sequence

from survstream.cli.fitting import FileFit
from survstream.errors import InputError, NotAvailable
from survstream.files.intake import Source
from survstream.records.mapping import Mapper
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.wire.message import Describer, Message


def predict_profile(settings: Settings, pairs: Sequence[str], source: Source | None) -> Message:
    if bare := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"write each value of the profile as NAME=VALUE, not as {bare[0]!r}")
    profile, mapper = dict(pair.split("=", 1) for pair in pairs), Mapper(settings.model)
    mapper.read_profile(profile)  # before a long fit
    if source is None:
        return Describer(mapper).prediction(_stored_fit(settings), profile)
    with FileFit(settings, source) as fitted:
        return Describer(mapper).prediction(fitted.streamed[0], profile)


def _stored_fit(settings: Settings) -> Fit:
    from survstream.state.store import Store

    state = Store(settings).load().state
    if not (state and state.estimate):
        raise NotAvailable(
            f"Redis holds no estimate of {settings.model.name!r}; --file fits a file"
        )
    return state.fit
