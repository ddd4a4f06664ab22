"""Estimates and predictions as CSV."""

import csv
import io
from collections.abc import Iterable
from typing import Any

from survstream.model.message import Message, stratum_name

_CSV_GRIDS = ("beta", "se", "lower", "upper", "band_lower", "band_upper", "time_ratio")


def estimate_csv(message: Message) -> str:
    grids = [name for name in _CSV_GRIDS if message.get(name)]
    stratum = {"stratum": stratum_name(message)} if message.get("stratum") else {}
    rows = (
        [
            message["model"],
            message["sequence"],
            tau,
            term,
            *(message[name][k][j] for name in grids),
            *stratum.values(),
        ]
        for k, tau in enumerate(message["taus"])
        for j, term in enumerate(message["terms"])
    )
    return _csv(["model", "sequence", "tau", "term", *grids, *stratum], rows)


def prediction_csv(prediction: Message) -> str:
    columns = (prediction[name] for name in ("taus", "time", "lower", "upper"))
    return _csv(["tau", "time", "lower", "upper"], zip(*columns, strict=True))


def survival_csv(survival: Message) -> str:
    columns = (survival[name] for name in ("times", "probability", "lower", "upper"))
    rows = ([survival["given"], *row] for row in zip(*columns, strict=True))
    return _csv(["given", "time", "probability", "lower", "upper"], rows)


def _csv(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_as_text, r) for r in rows)])
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
