"""A checksum of one message, by which a topic is known again."""

from typing import Any, NamedTuple
from zlib import crc32


class Anchor(NamedTuple):
    """The last message read from a partition. A recreated topic does not hold it."""

    offset: int
    crc: int


def anchor_of(message: Any) -> Anchor:
    return Anchor(message.offset(), crc32(message.value() or b"", crc32(message.key() or b"")))
