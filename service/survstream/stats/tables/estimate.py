"""A survival table's answer."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from survstream.errors import needs_extra
from survstream.stats.tables._layout import TITLES, Row, group_name, printed_tables, time_name

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class TableEstimate:
    """What `SurvivalTable.estimate` gives.

    Attributes
    ----------
    rows, curves : list of dict
        The `tables` and the `curves` of an estimate message.
    unit : str or None
        Of the times.
    warnings : tuple of str
        Such as that some follow-up lies outside the life table.
    """

    rows: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    unit: str | None = None
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self) -> "pandas.DataFrame":
        """Give the rows as a table. It needs the `frame` extra.

        Returns
        -------
        pandas.DataFrame
            A row for each group, measure and time, with NaN for a blank. Each variable of `group`
            also has a column, which is null where a row covers all its levels.
        """
        with needs_extra("frame", "to_frame"):
            import pandas

        frame = pandas.DataFrame(self.rows)
        frame = frame.astype(dict.fromkeys(("estimate", "se", "lower", "upper"), float))
        for name in dict.fromkeys(name for row in self.rows for name in row["group"]):
            column = f"group_{name}" if name in frame else name
            frame[column] = [row["group"].get(name) for row in self.rows]
        return frame

    def summary(self) -> str:
        """Lay the rows out for reading.

        Returns
        -------
        str
            Each measure in percent, with its 95% limits, and the reason for each blank.
        """
        notes: dict[str, str] = {}

        def cell(row: Row) -> str:
            if row["blank"]:
                return notes.setdefault(row["blank"], f"[{len(notes) + 1}]")
            percent = (100 * row[name] for name in ("estimate", "lower", "upper"))
            return "{:.1f} ({:.1f} to {:.1f})".format(*percent)

        parts = []
        for table in printed_tables(self.rows):
            lines = [["", "cases", *(time_name(time, self.unit) for time in table.times)]]
            for labels, rows in table.lines.items():
                cases = rows[table.times[0]]["n_cases"]
                lines.append([", ".join(labels), "" if cases is None else f"{cases:,}"])
                lines[-1] += (cell(rows[time]) for time in table.times)
            parts.append(f"{table.title}, % (95% limits)\n{_aligned(lines)}")
        remarks = [f"{mark} {reason}" for reason, mark in notes.items()]
        remarks += [f"Warning: {warning}" for warning in self.warnings]
        return "\n\n".join(filter(None, [*parts, "\n".join(remarks)]))

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Observed and net survival, with pointwise 95% bands and the numbers at risk.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty one to draw on.

        Returns
        -------
        matplotlib.figure.Figure
            That figure, or a new one.
        """
        from survstream.stats.answers.figure import new_figure
        from survstream.stats.tables._figure import draw

        curves = [curve | {"label": group_name(curve["group"])} for curve in self.curves]
        return draw(curves, TITLES, self.unit, figure or new_figure())


def _aligned(lines: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    )
