"""Decimal commas and thousands separators. A file's own numbers show which mark it uses."""

import re
from collections.abc import Iterable

from survstream.errors import InputError

_SPACES = " \u00a0\u202f'\u2019"
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+\-\u2212]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)"
        rf"(?:[{mark}]\d+(?:[eE][+-]?\d+)?)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}


def _marks_of(cell: str) -> str:
    """The decimal marks under which the cell is a number."""
    return "".join(mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(cell))


def detect_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """None if the cells do not settle it."""
    shown = {marks for cell in cells if len(marks := _marks_of(cell.strip())) == 1}
    return shown.pop() if len(shown) == 1 else None if shown or delimiter == ";" else ""


def plain_number(cell: str, mark: str | None, place: str) -> str:
    """The cell with a decimal point and no grouping. Other text is returned as it is.

    With `mark` empty, 1.234 is read as usual but 1,234 is still a question for the user.

    >>> plain_number("1.234,5", ",", ""), plain_number("1,234", ".", "")
    ('1234.5', '1234')
    """
    text = cell.strip()
    marks = _marks_of(text)
    if len(marks) == 2 and ("," in text or ("." in text and mark != "")):
        if not mark:
            raise InputError(
                f"{place} has {cell!r}, which may have a decimal mark or a thousands separator: "
                'set file.decimal to "." or ","'
            )
        marks = mark
    return text.translate(_TO_PLAIN[marks[0]]) if marks else cell
