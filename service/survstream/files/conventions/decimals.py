"""Decimal commas and thousands separators. A file's own numbers show which mark it uses."""

import re
from collections.abc import Iterable

from survstream.errors import InputError
from survstream.files.tables import LIKE_THOUSANDS

_SPACES = " \u00a0\u202f'\u2019"
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+\-\u2212]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)"
        rf"(?:[{mark}]\d+(?:[eE][+-]?\d+)?)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_SMALL = re.compile(r"-?\d{1,3}")
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}


def _marks_of(cell: str) -> str:
    """The decimal marks under which the cell is a number."""
    return "".join(mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(cell))


def detect_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """None if the cells do not settle it."""
    shown = {marks for cell in cells if len(marks := _marks_of(cell.strip())) == 1}
    return shown.pop() if len(shown) == 1 else None if shown or delimiter == ";" else ""


class Thousands:
    """Finds a column such as 349, 1.250, 108, in which only the larger numbers have a point."""

    def __init__(self) -> None:
        self._small: set[str] = set()
        self._large: set[str] = set()
        self.is_ruled_out = False

    def observe(self, cells: Iterable[str]) -> None:
        for cell in map(str.strip, cells):
            if _SMALL.fullmatch(cell):
                self._small.add(cell)
            elif LIKE_THOUSANDS.fullmatch(cell):
                self._large.add(cell)
            elif "." in _marks_of(cell) and cell:
                self.is_ruled_out = True
                return

    def example(self, mark: str | None) -> str | None:
        """Where other columns show a decimal point, only a needless zero leaves a doubt."""
        doubtful = [cell for cell in self._large if mark != "." or cell.endswith("0")]
        return (
            min(doubtful) if doubtful and len(self._small) > 2 and not self.is_ruled_out else None
        )


class OtherMark:
    """Finds a column whose 12.5 shows that its 12.125 is no 12,125, whatever the file's mark."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._fraction: str | None = None
        self._grouped: str | None = None

    def check(self, cell: str, mark: str | None) -> None:
        if not mark or (other := "," if mark == "." else ".") not in cell:
            return
        marks = _marks_of(cell.strip())
        if marks == other:
            self._fraction = self._fraction or cell
        elif len(marks) == 2:
            self._grouped = self._grouped or cell
        if self._fraction and self._grouped:
            raise InputError(
                f'the decimal mark is taken to be "{mark}", so {self._grouped!r} in column '
                f"{self._column!r} would count thousands, but it also has {self._fraction!r}: "
                f'set file.decimal to "{other}", or write all the numbers with one mark'
            )


def unclear_mark(place: str, cell: str) -> InputError:
    return InputError(
        f"{place} has {cell!r}, which may have a decimal mark or a thousands separator: "
        'set file.decimal to "." or ","'
    )


def plain_number(cell: str, mark: str | None, place: str) -> str:
    """The cell with a decimal point and no grouping. Other text is returned as it is.

    With `mark` empty, 1.234 is read as usual but 1,234 is still a question for the user.

    >>> plain_number("1.234,5", ",", ""), plain_number("1,234", ".", "")
    ('1234.5', '1234')
    """
    text = cell.strip()
    marks = _marks_of(text)
    if len(marks) == 2 and not mark and is_unclear(text, mark):
        raise unclear_mark(place, cell)
    marks = mark if mark and len(marks) == 2 else marks
    return text.translate(_TO_PLAIN[marks[0]]) if marks else cell


def is_unclear(cell: str, mark: str | None) -> bool:
    """Where the file has not shown its mark."""
    return ("," in cell or ("." in cell and mark is None)) and len(_marks_of(cell)) == 2
