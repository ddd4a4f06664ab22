"""The output topic's messages as estimates, in any of their formats and of any release."""

from typing import Any

from survstream.kafka.clients import SCHEMA_ID_HEADER, header
from survstream.records.outcomes import Rejected
from survstream.settings import Settings
from survstream.wire.decoding import Decoder
from survstream.wire.evolution import brought_up_to_date
from survstream.wire.parsing import Decoded
from survstream.wire.registry_client import schema_registry_of

_LARGEST = 1 << 30  # in bytes and in values; no client sends more


class EstimateReader:
    def __init__(self, settings: Settings) -> None:
        registry = schema_registry_of(settings, settings.kafka.output_topic)
        self._decoder = Decoder("estimate", _LARGEST, registry, most_values=_LARGEST)

    def read(self, message: Any) -> Decoded:
        value = message.value() or b""
        (estimate,) = self._decoder.decode_all([value], [header(message, SCHEMA_ID_HEADER)])
        estimate = brought_up_to_date(estimate, value, _LARGEST)
        if isinstance(estimate, Rejected) or "beta" in estimate:
            return estimate
        return Rejected("undecodable", "it has no beta")
