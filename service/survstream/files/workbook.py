"""Survival tables as a workbook: a sheet to print for each measure, the notes, and every row."""

import re
from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO
from typing import Any

from survstream.errors import needs_extra
from survstream.records.spec import ModelSpec
from survstream.records.spec.model import Interval
from survstream.stats.answers.words import landmark_note
from survstream.stats.tables._layout import PrintedTable, Row, printed_tables, time_name
from survstream.stats.tables._settings import read_standard
from survstream.wire.csv_output import flat_table_rows

with needs_extra("files", "writing a workbook"):
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

_COLUMNS = {"estimate": "%", "lower": "Lower", "upper": "Upper", "n_at_risk": "At risk"}
_HEADER = 5  # the last row of a table's heading
_RULE, _FAINT = Side("thin"), Side("hair", color="808080")
_GREY = "566373"
_ICSS = ("ICSS1", "ICSS2", "ICSS3")
_METHODS = {
    "observed": "Observed survival counts every event, by the product-limit method on intervals.",
    "net": "Net survival is Pohar Perme's estimate. It is not capped, so it can rise or pass 100%.",
    "net_standardised": "Standardised for age, it is a weighted mean over age groups.",
    "incidence": "Cumulative incidence is Aalen and Johansen's estimate; the causes compete.",
}
_AT_RISK = "At risk is the number of cases that are still followed at that time."


def workbook(
    spec: ModelSpec, rows: Sequence[Row], source: Iterable[str], warnings: Sequence[str]
) -> bytes:
    """The bytes of an xlsx file. `source` has sentences on where the rows are from."""
    book = Workbook()
    book.remove(book.active)
    about = [f"{spec.name}. In percent, with 95% confidence limits.", *_follow_up(spec)]
    about += ["See the warnings in Notes."] if warnings else []
    for table in printed_tables(rows):
        _add_table(_sheet(book, table.title), table, " ".join(about), spec.time_unit)
    measures = {row["measure"] for row in rows}
    notes = [*source, *_selection(spec), *(f"Warning: {one}." for one in warnings)]
    notes += [words for measure, words in _METHODS.items() if measure in measures]
    notes += [*_standards(spec), _AT_RISK]
    notes += [spec.life_table.summary()] if spec.life_table else []
    _add_notes(_sheet(book, "Notes"), notes)
    _add_rows(_sheet(book, "Data"), rows)
    book.save(file := BytesIO())
    return file.getvalue()


def _follow_up(spec: ModelSpec) -> Iterator[str]:
    """What a reader must know to compare the figures with others, so it is on every sheet."""
    if period := spec.time.period:
        yield f"Period estimates, of follow-up from {period[0]} to {spec.time.last_day}."
    elif spec.time.closing_date:
        yield f"Followed up to {spec.time.closing_date}."
    yield from landmark_note(spec.landmark)


def _selection(spec: ModelSpec) -> Iterator[str]:
    for field, rule in spec.where.items():
        if isinstance(rule, Interval):
            ends = {"at least": rule.min, "at most": rule.max}
            wanted = " and ".join(f"{words} {x:g}" for words, x in ends.items() if x is not None)
        else:
            wanted = " or ".join(map(str, rule))
        yield f"Only cases whose {field} is {wanted} are included."
    if spec.time.presume_alive:
        yield "A case with no known death is presumed alive at the closing date."
    if spec.weight:
        yield f"The estimates are weighted by {spec.weight.field}."
    if spec.entry:
        yield f"A case is at risk only from its {spec.entry.field}."


def _standards(spec: ModelSpec) -> Iterator[str]:
    standards = spec.tables.standards if spec.tables else {}
    for stratum, standard in standards.items():
        pairs = zip(standard.cuts, standard.weights, strict=True)
        weights = ", ".join(f"{100 * weight:.3g}% from {age:g}" for age, weight in pairs)
        scope = {"otherwise": " for the rest" * (len(standards) > 1)}.get(
            stratum, f" for {stratum}"
        )
        name = next((f" ({one})" for one in _ICSS if read_standard(one) == standard), "")
        yield f"The weights by age{scope}{name}: {weights}."


def _sheet(book: Any, title: str) -> Any:
    short = title.replace("Cumulative incidence", "Incidence").removesuffix(" for age")
    sheet = book.create_sheet(re.sub(r"[^\w ,.-]", " ", short)[:29].strip())
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    return sheet


def _add_table(sheet: Any, table: PrintedTable, about: str, unit: str | None) -> None:
    _put(sheet, 1, 1, table.title, size=14, bold=True)
    times, reasons, labels = table.times, table.reasons, [*table.by, "Group"]
    starts = [len(labels) + 2 + len(_COLUMNS) * k for k in range(len(times))]
    width = starts[-1] + len(_COLUMNS) - 1
    _put(sheet, 2, 1, about, color=_GREY).alignment = Alignment(wrap_text=True, vertical="top")
    sheet.merge_cells(None, 2, 1, 3, width)
    for column, title in enumerate([*labels, "Cases", *list(_COLUMNS.values()) * len(times)], 1):
        cell = _put(sheet, _HEADER, column, title, bold=True)
        cell.alignment = Alignment("left" if column <= len(labels) else "right")
        texts = [title, *(line[column - 1] for line in table.lines if column <= len(labels))]
        sheet.column_dimensions[get_column_letter(column)].width = max(7, *map(len, texts)) + 2
    for time, start in zip(times, starts, strict=True):
        heading = _put(sheet, _HEADER - 1, start, time_name(time, unit), bold=True)
        heading.alignment = Alignment("center")
        sheet.merge_cells(None, _HEADER - 1, start, _HEADER - 1, start + len(_COLUMNS) - 1)
    stratum = None
    for place, (line, cells) in enumerate(table.lines.items(), _HEADER + 1):
        if line[:-1] != stratum:
            _rule_above(sheet, place, width, _FAINT if stratum else _RULE)
        stratum = line[:-1]
        for column, label in enumerate(line, 1):
            _put(sheet, place, column, label)
        _put(sheet, place, len(line) + 1, next(iter(cells.values()))["n_cases"], "#,##0")
        for time, start in zip(times, starts, strict=True):
            if row := cells.get(time):
                _put_estimate(sheet, place, start, row, reasons)
    end = _HEADER + len(table.lines) + 1
    _rule_above(sheet, _HEADER - 1, width, _RULE)
    _rule_above(sheet, end, width, _RULE)
    for number, reason in enumerate(reasons, 1):
        words = reason.replace("[release] withholds", "the release rules withhold")
        _put(sheet, end + number, 1, f"[{number}] Not shown: {words}.", color=_GREY)
    sheet.freeze_panes, sheet.print_title_rows = f"A{_HEADER + 1}", f"{_HEADER - 1}:{_HEADER}"


def _put_estimate(sheet: Any, place: int, start: int, row: Row, reasons: list[str]) -> None:
    for column, key in enumerate(_COLUMNS, start):
        if key == "n_at_risk":
            _put(sheet, place, column, row[key], "#,##0", color=_GREY)
        elif row[key] is not None:
            _put(sheet, place, column, 100 * row[key], "0.0", bold=key == "estimate")
    if row["estimate"] is None:
        mark = _put(sheet, place, start, f"[{reasons.index(row['blank']) + 1}]", color=_GREY)
        mark.alignment = Alignment("right")


def _add_notes(sheet: Any, notes: list[str]) -> None:
    """A note of several lines is a table, whose columns need letters of one width."""
    _put(sheet, 1, 1, "Notes", size=14, bold=True)
    sheet.column_dimensions["A"].width, place = 130, 3
    for note in notes:
        for line in (lines := note.splitlines()):
            font: Any = {"name": "Courier New", "size": 9} if len(lines) > 1 else {}
            _put(sheet, place, 1, line, **font).alignment = Alignment(wrap_text=True)
            place += 1
        place += 1


def _add_rows(sheet: Any, rows: Sequence[Row]) -> None:
    for place, row in enumerate(flat_table_rows(rows), 1):
        for column, value in enumerate(row, 1):
            _put(sheet, place, column, value, bold=place == 1)
    for column, values in enumerate(zip(*sheet.values, strict=True), 1):
        longest = max(len(one) for one in values if isinstance(one, str))
        sheet.column_dimensions[get_column_letter(column)].width = min(max(longest, 7) + 4, 60)
    sheet.sheet_view.showGridLines, sheet.print_title_rows = True, "1:1"
    sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions


def _rule_above(sheet: Any, place: int, width: int, side: Any) -> None:
    for column in range(1, width + 1):
        sheet.cell(place, column).border = Border(top=side)


def _put(sheet: Any, row: int, column: int, value: Any, form: str = "General", **font: Any) -> Any:
    cell = sheet.cell(row, column)
    if isinstance(value, str):
        cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
        cell.data_type = "s"  # a name that begins with = is no formula
    else:
        cell.value, cell.number_format = value, form
    cell.font = Font(**{"name": "Calibri", "size": 11} | font)
    return cell
