"""Rows of cells, from delimited text or a spreadsheet: which is the header, and which are data."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import accumulate, islice, takewhile
from typing import Any, NamedTuple

from survstream.errors import InputError
from survstream.files.conventions.unknowns import is_unknown
from survstream.files.tables import Guess, Row, quoted
from survstream.records.outcomes import Rejected
from survstream.records.values import loose_name

Line = tuple[int, Sequence[Any]]
HEAD_LINES = 200
BLANKS = " \t\xa0\x1a"
_NEVER = 1 << 62
_COMPARED_ROWS = 50
_FIGURE = re.compile(r"[+-]?[.,]?\d[\d.,:/ T-]*([eE][+-]?\d+)?")  # a number or a date


class Header(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    width: int  # of most rows, which may end in empty cells
    pair: tuple[int, int] | None = None  # its lines, if it has two rows

    def guesses(self) -> list[Guess]:
        return [Guess("header", "lines {} and {}".format(*self.pair))] if self.pair else []


class NoHeader(InputError):
    """The first row holds data, or the names given for its columns do not fit."""


def find_header(
    lines: Iterable[Line], wanted: Collection[str], given: list[str] | None = None
) -> Header:
    """The header is the row that names most of `wanted`, or else the first full row."""
    head = list(islice((line for line in lines if has_content(line[1])), HEAD_LINES))
    if not head:
        raise InputError("it is empty")
    rows = [cells for _, cells in head]
    if given:
        return _given_header(head, given)
    fullest = usual_width([[cell for cell in row if cell != ""] for row in rows])
    usual, end = _heading_rows(rows)

    def suitability(i: int) -> tuple[int, bool, bool]:
        is_full = sum(cell != "" for cell in rows[i]) >= fullest - 1 > 0
        return named_in(rows[i], wanted), i == usual, is_full

    start = max(range(len(rows)), key=suitability)
    names = [str(cell).strip() for cell in rows[start]]
    pair = None
    if usual is None and (top := _upper_row(rows, start, wanted)) is not None:
        names, end = _joined_names(rows[top], rows[top + 1], wanted), top + 2
        pair = head[top][0], head[top + 1][0]
    end = max(end, start + 1)
    body = rows[end:]
    if body and all(len(row) == len(names) + 1 for row in body) and any(r[-1] for r in body):
        if len({row[0] for row in body}) < len(body):
            raise InputError(f"line {head[start][0]} names one column fewer than the rows have")
        names.insert(0, "")  # R's write.table gives its row names no heading
    if named_in(names, wanted) < 2 and _is_data(names, body):
        raise NoHeader(
            f"it has no header: line {head[start][0]} holds values, such as {quoted(names[:4])}. "
            f"Name its {len(names)} columns in order, in file.columns or with init --columns"
        )
    while names and not names[-1]:
        names.pop()
    width = max(usual_width(body), len(names))
    return Header(names, head[end][0] if body else _NEVER, width, pair)


def _upper_row(rows: Sequence[Sequence[Any]], start: int, wanted: Collection[str]) -> int | None:
    """Of a header of two rows, one of which is `start`. The lower holds parts or units."""
    row, body = rows[start], rows[start + 2 :]
    if body and len(below := rows[start + 1]) == len(row) and not any(map(_is_figure, below)):
        words = [cell for cell in _over_numbers(below, body) if not is_unknown(str(cell))]
        fills_a_gap = any(a == "" != b for a, b in zip(row[1:], below[1:], strict=True))
        if len(words) >= 2 - fills_a_gap and list(below) != list(row):
            return start
    if start and len(above := rows[start - 1]) == len(row) and sum(c != "" for c in above) > 1:
        names = _joined_names(above, row, wanted)
        is_better = named_in(names, wanted) > named_in(row, wanted)
        if is_better or len(set(names[1:]) - {""}) > len(set(row[1:]) - {""}):
            return start - 1
    return None


def _joined_names(upper: Sequence[Any], lower: Sequence[Any], wanted: Collection[str]) -> list[str]:
    """A title over several columns yields to the names under it. Over one, it is the name."""
    parts = [str(cell).strip() for cell in lower]
    cells = [str(cell).strip() for cell in upper]
    titles = [*accumulate(cells, lambda last, one: one or last, initial="")][1:]
    names = []
    for cell, title, part in zip(cells, titles, parts, strict=True):
        both = f"{title} {part}".strip()
        if not part:
            choices = [cell]
        elif title and titles.count(title) == 1:
            choices = [title, both, *[part] * (parts.count(part) == 1)]
        else:
            choices = [*[part] * (parts.count(part) == 1), both]
        names.append(max(choices, key=lambda name: named_in([name], wanted)))
    return names


def _given_header(head: list[Line], names: list[str]) -> Header:
    width = usual_width([cells for _, cells in head])
    overfull = sum(has_content(cells[len(names) :]) for _, cells in head)
    if width < len(names) or overfull > len(head) / 2:
        raise NoHeader(f"its rows have {width} cells, but file.columns names {len(names)}")
    line, first = head[0]
    if list(map(loose_name, map(str, first[: len(names)]))) == list(map(loose_name, names)):
        line += 1
    return Header(names, line, width)


def _heading_rows(rows: Sequence[Sequence[Any]]) -> tuple[int | None, int]:
    """Where an export has several: the one with the usual names, and the first row of data."""
    for i, row in enumerate(rows[1:4], start=1):
        if all(str(cell).startswith("CDE_ID:") for cell in row if cell != ""):  # TCGA's biotab
            return max(i - 2, 0), i + 1
    # cBioPortal describes its columns in comments. But a lone header may itself start with #.
    comments = len(list(takewhile(lambda row: str(row[0]).lstrip().startswith("#"), rows)))
    if 0 < comments < len(rows) - 1:
        row, body = rows[comments], rows[comments + 1 :]
        if len(row) >= usual_width(body) and _has_titles(row, body):
            return comments, comments + 1
    return None, 0


def _is_data(row: Sequence[Any], body: Sequence[Sequence[Any]]) -> bool:
    others = [line for line in body if list(line) != list(row)]
    recurring = {j for line in others for j, cell in enumerate(line[: len(row)]) if cell == row[j]}
    has_values = sum(row[j] != "" for j in recurring) > 1
    has_figures = any(map(_is_figure, _over_numbers(row, body)))
    return (has_figures or has_values) and not _has_titles(row, body)


def _has_titles(row: Sequence[Any], body: Sequence[Sequence[Any]]) -> bool:
    """Whether most columns of numbers or dates have a word above them."""
    headings = [cell for cell in _over_numbers(row, body) if not is_unknown(str(cell))]
    words = sum(not _is_figure(cell) for cell in headings)
    return words >= 2 or words > len(headings) - words


def _over_numbers(row: Sequence[Any], body: Sequence[Sequence[Any]]) -> list[Any]:
    """The cells of `row` that stand over numbers or dates, and do not recur among them as text."""
    found = []
    for j, heading in enumerate(row):
        cells = [line[j] for line in body[:_COMPARED_ROWS] if j < len(line)]
        known = [cell for cell in cells if not is_unknown(str(cell))]
        is_numeric = known and sum(map(_is_figure, known)) >= 0.8 * len(known)
        if is_numeric and (_is_figure(heading) or heading not in cells):
            found.append(heading)
    return found


def _is_figure(cell: Any) -> bool:
    return bool(_FIGURE.fullmatch(str(cell).strip()))


def choose_sheet(
    names: list[str],
    stated: str | None,
    suitability: Callable[[str], int],
    wanted: Collection[str],
    kind: str = "sheets",
) -> str:
    if stated is not None and stated not in names:
        raise InputError(f"file.sheet is {stated!r}, but its {kind} are {quoted(names)}")
    scores = {name: suitability(name) for name in (names if stated is None else [stated])}
    best = max(scores, key=scores.__getitem__)
    rivals = [name for name in scores if scores[name] == scores[best] > 0]
    if wanted and len(rivals) > 1:
        raise InputError(
            f"the {kind} {quoted(rivals)} all have the model's columns: set file.sheet"
        )
    return best


def data_rows(lines: Iterable[Line], header: Header, names: Sequence[str]) -> Iterator[Row]:
    """The cells under `names`. Empty rows and repeated headers are passed over."""
    titles, width = header.names, len(header.names)
    places = [titles.index(name) for name in names]
    for line, cells in lines:
        if line < header.first_line or not has_content(cells):
            continue
        if len(cells) < width or (len(cells) > width and has_content(cells[width:])):
            detail = (
                f"it has {len(cells)} cells, but the header has {width}: "
                "look for a cut line or an unquoted delimiter"
            )
            yield line, Rejected("ragged_row", detail)
        elif cells[0] != titles[0] or list(cells[:width]) != titles:
            yield line, [cells[place] for place in places]


def named_in(row: Sequence[Any], wanted: Collection[str]) -> int:
    return len(set(map(loose_name, map(str, row))) & set(map(loose_name, wanted))) if wanted else 0


def has_content(cells: Sequence[Any]) -> bool:
    for cell in cells:  # noqa: SIM110  (a generator would double the cost of a row)
        if str(cell).strip(BLANKS):
            return True
    return False


def usual_width(rows: Sequence[Sequence[Any]]) -> int:
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0
