"""`survstream show`: estimates from the output topic, in any of its formats."""

from collections.abc import Iterator

from survstream.errors import NotAvailable
from survstream.kafka.clients import SCHEMA_ID_HEADER, header
from survstream.kafka.subscriber import Subscriber
from survstream.records.outcomes import Rejected
from survstream.settings import Settings
from survstream.wire.decoding import Decoder
from survstream.wire.estimates import brought_up_to_date
from survstream.wire.message import Message
from survstream.wire.opening import schema_registry_of

_LARGEST_MESSAGE = 1 << 26


def published_estimates(settings: Settings, follow: bool) -> Iterator[Message]:
    subscriber = Subscriber(settings)
    registry = schema_registry_of(settings, settings.kafka.output_topic)
    decoder = Decoder("estimate", _LARGEST_MESSAGE, registry)
    place = f"{settings.model.name!r} in the topic {settings.kafka.output_topic!r}"
    for message in subscriber.follow() if follow else [subscriber.newest()]:
        if message is None:
            raise NotAvailable(f"there is no estimate of {place} yet; --follow waits for one")
        (estimate,) = decoder.decode_all(
            [message.value() or b""], [header(message, SCHEMA_ID_HEADER)]
        )
        estimate = brought_up_to_date(estimate, message.value() or b"")
        if isinstance(estimate, Rejected) or "beta" not in estimate:
            cause = estimate.detail if isinstance(estimate, Rejected) else "it has no beta"
            raise NotAvailable(f"the last message for {place} is no estimate: {cause}")
        yield estimate
