"""The figure of `--plot`: a panel for each term."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from survstream.errors import needs_extra
from survstream.wire.message import Message

with needs_extra("plot", "--plot"):
    import matplotlib
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {"offline": "#c0392b"}
_ONLINE = "#14213d"
_STYLE = {
    "font.size": 8,
    "text.parse_math": False,  # a label with dollar signs stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # journals ask for embedded outline fonts
}


def draw(messages: Sequence[Message]) -> Figure:
    """One estimate with its bands, or several laid over each other."""
    matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
    first = messages[0]
    count = len(first["terms"])
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(7.2, 2.5 * rows + 0.5), layout="constrained")
    for j, description in enumerate(first["descriptions"]):
        axes = figure.add_subplot(rows, columns, j + 1)
        for message in messages:
            _draw_curve(axes, message, j, alone=len(messages) == 1)
        _mark_blanks(axes, first, j)
        low, high = axes.get_ylim()
        if j and low < 0 < high:
            axes.axhline(0, color="grey", linewidth=0.6, linestyle=":")
        axes.set_title(textwrap.fill(description, 90 // columns), loc="left", fontweight="bold")
        axes.set(xlabel="quantile level τ", xlim=(0, first["taus"][-1]))
        axes.set_ylabel("effect on log time" if j else "log time")
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), list(entries), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _draw_curve(axes: Axes, message: Message, j: int, alone: bool) -> None:
    def column(name: str) -> np.ndarray:
        return np.array(message[name], dtype=float)[:, j]

    taus, method = message["taus"], message["method"]
    colour = _COLOURS.get(method, _ONLINE)
    name = "offline" if method == "offline" else f"online ({method})"
    axes.plot(
        taus, column("beta"), color=colour, linewidth=1.3, label="estimate" if alone else name
    )
    if not alone:
        axes.plot(taus, column("lower"), "--", color=colour, linewidth=0.7, label=f"{name}, 95%")
        axes.plot(taus, column("upper"), "--", color=colour, linewidth=0.7)
        return
    fills = [("band_", "#dbe7f3", "95% simultaneous"), ("", "#a9c6e3", "95% pointwise")]
    for prefix, fill, label in fills:
        if message.get(f"{prefix}lower"):
            limits = column(f"{prefix}lower"), column(f"{prefix}upper")
            axes.fill_between(taus, *limits, color=fill, linewidth=0, label=label)


def _mark_blanks(axes: Axes, message: Message, j: int) -> None:
    half = message["taus"][0] / 2
    for blank in message["blanks"]:
        if blank["term"] == message["terms"][j]:
            span = blank["tau_from"] - half, blank["tau_to"] + half
            axes.axvspan(*span, fill=False, hatch="///", color="0.8", lw=0, label="not identified")
