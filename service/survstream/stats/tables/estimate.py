"""A survival table's answer."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from survstream.errors import needs_extra

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_TITLES = {
    "observed": "Observed survival",
    "net": "Net survival",
    "net_standardised": "Net survival, standardised for age",
    "incidence": "Cumulative incidence",
}


@dataclass(frozen=True)
class TableEstimate:
    """`rows` and `curves` are the `tables` and `curves` of an estimate message."""

    rows: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    unit: str | None = None
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each group, measure and time, with NaN for a blank.

        Each variable of `group` also has a column, which is null where a row covers all its levels.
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
        """Each measure in percent, with its 95% limits."""
        times = list(dict.fromkeys(row["time"] for row in self.rows))
        header = ["", "cases", *(f"{time:g} {self.unit or ''}".strip() for time in times)]
        blocks: dict[str, list[list[str]]] = {}
        notes: dict[str, str] = {}
        for row in self.rows:
            title = _TITLES[row["measure"]] + (f" of {row['cause']}" if row["cause"] else "")
            lines = blocks.setdefault(title, [header])
            if row["time"] == times[0]:
                cases = "" if row["n_cases"] is None else f"{row['n_cases']:,}"
                lines.append([_label(row["group"]), cases])
            if row["blank"]:
                lines[-1].append(notes.setdefault(row["blank"], f"[{len(notes) + 1}]"))
            else:
                percent = (100 * row[name] for name in ("estimate", "lower", "upper"))
                lines[-1].append("{:.1f} ({:.1f} to {:.1f})".format(*percent))
        parts = [f"{title}, % (95% limits)\n{_aligned(lines)}" for title, lines in blocks.items()]
        remarks = [f"{mark} {reason}" for reason, mark in notes.items()]
        remarks += [f"Warning: {warning}" for warning in self.warnings]
        return "\n\n".join(filter(None, [*parts, "\n".join(remarks)]))

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Observed and net survival, with pointwise 95% bands and the numbers at risk."""
        from survstream.stats.answers.figure import new_figure
        from survstream.stats.tables._figure import draw

        curves = [curve | {"label": _label(curve["group"])} for curve in self.curves]
        return draw(curves, _TITLES, self.unit, figure or new_figure())


def _label(group: dict[str, str]) -> str:
    return ", ".join(f"{name} {level}" for name, level in group.items()) or "all"


def _aligned(lines: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    )
