"""Estimates and predictions as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from survstream.model.message import Message, stratum_name

_CSV_GRIDS = ("beta", "se", "lower", "upper", "band_lower", "band_upper", "time_ratio")
_OF_A_TABLE: tuple[str, ...] = ("measure", "cause", "time", "estimate", "se", "lower", "upper")
_OF_A_TABLE += ("n_cases", "n_at_risk", "n_events", "blank")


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
    return _csv(
        ["model", "sequence", "tau", "term", *grids, *stratum], rows, message.get("net", False)
    )


def prediction_csv(prediction: Message) -> str:
    names = ["time", "lower", "upper", *({"extrapolated"} & prediction.keys())]
    columns = (prediction[name] for name in ("taus", *names))
    return _csv(["tau", *names], zip(*columns, strict=True), "net" in prediction)


def survival_csv(survival: Message, net: bool = False) -> str:
    names = ["probability", "lower", "upper", *({"extrapolated"} & survival.keys())]
    columns = (survival[name] for name in ("times", *names))
    rows = ([survival["given"], *row] for row in zip(*columns, strict=True))
    return _csv(["given", "time", *names], rows, net)


def tables_csv(rows: Sequence[Message]) -> str:
    header, *cells = flat_table_rows(rows)
    return _csv(header, cells)


def flat_table_rows(rows: Sequence[Message]) -> Iterator[list[Any]]:
    """After a header. Each field of a stratum or a group has a column, which is empty for all."""
    names = [(part, name) for row in rows for part in ("stratum", "group") for name in row[part]]
    names = list(dict.fromkeys(names))
    titles = [*(name for _, name in names), *_OF_A_TABLE]
    yield [*(f"{p}_{n}" if titles.count(n) > 1 else n for p, n in names), *_OF_A_TABLE]
    for row in rows:
        yield [*(row[part].get(name) for part, name in names), *(row[key] for key in _OF_A_TABLE)]


def _csv(header: list[str], rows: Iterable[Iterable[Any]], net: bool = False) -> str:
    if net:
        header, rows = [*header, "measure"], ([*row, "net"] for row in rows)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_as_text, r) for r in rows)])
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
