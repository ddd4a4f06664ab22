"""The `[file]` section: what to assume where a file does not show it."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from survstream.records.spec.fields import Section


class FileOptions(Section):
    encoding: str | None = None
    """The text encoding, such as `"cp1250"`. A byte that does not fit it stops the command."""
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    """The one character that separates the columns."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    sheet: str | None = None
    """The sheet of a workbook, or the data frame of an R workspace."""
    columns: list[str] | None = Field(default=None, min_length=1)
    """The columns' names, in order, for text or a sheet without a header."""
    labelled: Literal["codes", "labels"] | None = None
    """Whether the configuration means a labelled column's codes or its labels, where the labels are
    numbers too."""

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        try:
            codecs.encode("", encoding or "utf-8").decode("latin-1")
        except (LookupError, TypeError, AttributeError):
            raise ValueError(f"{encoding!r} is not a text encoding, such as 'cp1252'") from None
        return encoding
