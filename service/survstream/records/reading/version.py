"""A case's version, as a number that grows with each amendment."""

from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from survstream.records.outcomes import Rejected
from survstream.records.reading.rules import Rule, required
from survstream.records.values import ALWAYS_MISSING, code, number

UNKNOWN = np.inf  # since a rule's NaN means a fault


def version_rule(field: str) -> Rule:
    def read(value: Any) -> tuple[float]:
        if (spelling := code(required(value, field))) in ALWAYS_MISSING:
            return (UNKNOWN,)
        if (parsed := number(spelling)) is not None:
            return (parsed,)
        if isinstance(value, str | date):
            with suppress(ValueError):
                moment = datetime.fromisoformat(str(value).strip())
                return (moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(),)
        remedy = "model.version needs a number, or a date and time such as 2024-03-01T09:30:00Z"
        raise Rejected.for_value("invalid_version", field, value, remedy)

    return Rule(read, plain=lambda numbers: np.where(np.isfinite(numbers), numbers, np.nan))
