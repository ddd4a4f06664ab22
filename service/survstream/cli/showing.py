"""`survstream show`: estimates from the output topic."""

from collections.abc import Iterator

from survstream.errors import InputError, NotAvailable
from survstream.kafka.estimates import EstimateReader
from survstream.kafka.subscriber import Subscriber, Wanted
from survstream.model.message import Message
from survstream.records.outcomes import Rejected
from survstream.records.reading.strata import key_of, values_in
from survstream.records.spec import ModelSpec
from survstream.settings import Settings


def published_estimates(
    settings: Settings, follow: bool, stratum: str | None = None
) -> Iterator[Message]:
    """Of every stratum, unless one is named. Only `follow` shows retractions."""
    spec, topic = settings.model, settings.kafka.output_topic
    is_wanted, expected = _keys_of(spec, stratum), None if spec.by and stratum is None else 1
    subscriber, place = Subscriber(settings), f"{spec.name!r} in the topic {topic!r}"
    place = place if stratum is None else f"the stratum {stratum!r} of {place}"
    reader, is_shown = EstimateReader(settings), False
    if follow:
        messages = subscriber.follow(is_wanted, expected)
    else:
        messages = iter(subscriber.newest(is_wanted, expected).values())
    for message in messages:
        if isinstance(estimate := reader.read(message), Rejected):
            raise NotAvailable(f"the last message for {place} is no estimate: {estimate.detail}")
        # Another model's name may begin with this one.
        if not spec.by or (estimate["model"] == spec.name and (follow or estimate["n_records"])):
            is_shown = True
            yield estimate
    if not is_shown:
        withheld = (
            f" ([release] withholds {settings.release.shortfall})" if settings.release else ""
        )
        raise NotAvailable(f"there is no estimate of {place} yet{withheld}; --follow waits for one")


def _keys_of(spec: ModelSpec, stratum: str | None) -> Wanted:
    if not spec.by:
        if stratum is not None:
            raise InputError("the model has no strata: it sets no model.by")
        return lambda key: key == spec.name.encode()
    prefix = f"{spec.name}/".encode()

    def codes(name: str) -> str:
        return key_of(values_in(name, len(spec.by)))

    def is_wanted(key: bytes) -> bool:
        name = key.removeprefix(prefix).decode(errors="replace")
        return key.startswith(prefix) and (stratum is None or codes(name) == codes(stratum))

    return is_wanted
