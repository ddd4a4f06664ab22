"""`survstream show`: estimates from the output topic, in any of its formats."""

from collections.abc import Iterator

from survstream.errors import InputError, NotAvailable
from survstream.kafka.clients import SCHEMA_ID_HEADER, header
from survstream.kafka.subscriber import Subscriber, Wanted
from survstream.model.message import Message
from survstream.records.outcomes import Rejected
from survstream.records.spec import ModelSpec
from survstream.records.values import code
from survstream.settings import Settings
from survstream.wire.decoding import Decoder
from survstream.wire.evolution import brought_up_to_date
from survstream.wire.registry_client import schema_registry_of

_LARGEST_MESSAGE = 1 << 26


def published_estimates(
    settings: Settings, follow: bool, stratum: str | None = None
) -> Iterator[Message]:
    """Of every stratum, unless one is named."""
    spec, topic = settings.model, settings.kafka.output_topic
    is_wanted, expected = _keys_of(spec, stratum), None if spec.by and stratum is None else 1
    subscriber, place = Subscriber(settings), f"{spec.name!r} in the topic {topic!r}"
    place = place if stratum is None else f"the stratum {stratum!r} of {place}"
    decoder = Decoder("estimate", _LARGEST_MESSAGE, schema_registry_of(settings, topic))
    if follow:
        messages = subscriber.follow(is_wanted, expected)
    elif newest := subscriber.newest(is_wanted, expected):
        messages = iter(newest.values())
    else:
        withheld = (
            f" ([release] withholds {settings.release.shortfall})" if settings.release else ""
        )
        raise NotAvailable(f"there is no estimate of {place} yet{withheld}; --follow waits for one")
    for message in messages:
        value = message.value() or b""
        (estimate,) = decoder.decode_all([value], [header(message, SCHEMA_ID_HEADER)])
        estimate = brought_up_to_date(estimate, value)
        if isinstance(estimate, Rejected) or "beta" not in estimate:
            cause = estimate.detail if isinstance(estimate, Rejected) else "it has no beta"
            raise NotAvailable(f"the last message for {place} is no estimate: {cause}")
        if not spec.by or estimate["model"] == spec.name:  # another's name may begin with this one
            yield estimate


def _keys_of(spec: ModelSpec, stratum: str | None) -> Wanted:
    if not spec.by:
        if stratum is not None:
            raise InputError("the model has no strata: it sets no model.by")
        return lambda key: key == spec.name.encode()
    prefix = f"{spec.name}/".encode()

    def is_wanted(key: bytes) -> bool:
        name = key.removeprefix(prefix).decode(errors="replace")
        return key.startswith(prefix) and (stratum is None or _codes(name) == _codes(stratum))

    return is_wanted


def _codes(name: str) -> list[str]:
    return [code(value) for value in name.split("/")]
