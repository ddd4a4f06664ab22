"""`survstream predict`."""

from collections.abc import Sequence

from survstream.cli.fitting import FileFit
from survstream.errors import InputError, NotAvailable
from survstream.files.intake import Source
from survstream.model.message import Message, MessageWriter
from survstream.settings import Settings
from survstream.stats.answers.fit import Fit
from survstream.stats.answers.survival import read_times


def predict_profile(
    settings: Settings,
    pairs: Sequence[str],
    source: Source | None,
    stratum: str | None = None,
    times: Sequence[float] = (),
    given: float = 0,
    extrapolate: bool = False,
) -> Message:
    if bare := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"write each value of the profile as NAME=VALUE, not as {bare[0]!r}")
    profile, writer = dict(pair.split("=", 1) for pair in pairs), MessageWriter(settings.model)
    writer.read_profile(profile)  # these before a long fit
    read_times(times, given)
    if given and not (times or settings.model.survival_at):
        raise InputError("--given needs the later times, as --at or as model.survival_at")
    fit = _file_fit(settings, source, stratum) if source else _stored_fit(settings, stratum)
    return writer.answer(fit, profile, times=times or None, given=given, extrapolate=extrapolate)


def _file_fit(settings: Settings, source: Source, stratum: str | None) -> Fit:
    if settings.model.by and stratum is None:
        raise InputError(f"name a stratum with --stratum, by its {'/'.join(settings.model.by)}")
    with FileFit(settings, source) as fitted:
        return fitted.fit(*fitted.strata(stratum))


def _stored_fit(settings: Settings, stratum: str | None) -> Fit:
    from survstream.state.store import Store

    state = Store(settings).load().state
    if not (state and state.model.n_records + len(state.releases)):
        raise NotAvailable(
            f"Redis holds no estimate of {settings.model.name!r}; --file fits a file"
        )
    return state.model.find(stratum).fit
