"""The `[file]` section: what to assume where a file does not show it."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from survstream.records.spec.fields import Section


class FileOptions(Section):
    encoding: str | None = None
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    columns: list[str] | None = Field(default=None, min_length=1)  # for a file without a header
    labelled: Literal["codes", "labels"] | None = None  # which is meant, where labels are numbers

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        try:
            codecs.encode("", encoding or "utf-8").decode("latin-1")
        except (LookupError, TypeError, AttributeError):
            raise ValueError(f"{encoding!r} is not a text encoding, such as 'cp1252'") from None
        return encoding
