"""A fit's figure: a panel for each term, and one for each spline against its covariate."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from survstream.errors import needs_extra
from survstream.stats.answers.words import Description

with needs_extra("plot", "a plot"):
    import matplotlib
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {"offline": "#c0392b"}
_ONLINE, _POINTWISE = "#14213d", "#a9c6e3"
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "text.parse_math": False,  # a label with dollar signs stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # journals ask for embedded outline fonts
}


def draw(messages: Sequence[Description], figure: Figure | None = None) -> Figure:
    """One estimate with its bands, or several laid over each other."""
    with matplotlib.rc_context(STYLE):  # the caller's own figures keep their style
        return _draw(messages, figure or Figure())


def new_figure() -> Figure:
    """One that pyplot knows, so that a notebook or `pyplot.show` shows it."""
    from matplotlib import pyplot

    return pyplot.figure()


def _draw(messages: Sequence[Description], figure: Figure) -> Figure:
    first = messages[0]
    splines = first.get("splines") or []
    in_splines = {term for spline in splines for term in spline["terms"]}
    shown = [j for j, term in enumerate(first["terms"]) if term not in in_splines]
    count = len(shown) + len(splines)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches(7.2, 2.5 * rows + 0.5)
    figure.set_layout_engine("constrained")
    time = "log net time" if first.get("net") else "log time"
    if first.get("net"):
        figure.suptitle(f"Quantiles of net survival, with follow-up cut at {first['horizon']:g}")
    for place, j in enumerate(shown, start=1):
        axes, description = figure.add_subplot(rows, columns, place), first["descriptions"][j]
        for message in messages:
            _draw_curve(axes, message, j, alone=len(messages) == 1)
        _mark_blanks(axes, first, j)
        low, high = axes.get_ylim()
        if j and low < 0 < high:
            axes.axhline(0, color="grey", linewidth=0.6, linestyle=":")
        axes.set_title(textwrap.fill(description, 78 // columns), loc="left", fontweight="bold")
        axes.set(
            xlabel="quantile level τ",
            xlim=(0, first["taus"][-1] * (1.1 if len(first["taus"]) <= 5 else 1)),
        )
        axes.set_ylabel(f"effect on {time}" if j else time)
    for place, spline in enumerate(splines, start=len(shown) + 1):
        _draw_spline(figure.add_subplot(rows, columns, place), spline, 78 // columns, time)
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), list(entries), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _draw_spline(axes: Axes, spline: Description, width: int, time: str) -> None:
    effect, lower, upper = (np.array(spline[k], dtype=float) for k in ("effect", "lower", "upper"))
    axes.fill_between(spline["values"], lower, upper, color=_POINTWISE, linewidth=0)
    axes.plot(spline["values"], effect, color=_ONLINE, linewidth=1.3)
    axes.axhline(0, color="grey", linewidth=0.6, linestyle=":")
    title = f"{spline['covariate']}, against {spline['reference']:.4g}"
    axes.set_title(textwrap.fill(title, width), loc="left", fontweight="bold")
    axes.set(xlabel=spline["covariate"], ylabel=f"average effect on {time}")


def _draw_curve(axes: Axes, message: Description, j: int, alone: bool) -> None:
    def column(name: str) -> np.ndarray:
        return np.array(message[name], dtype=float)[:, j]

    taus, method = message["taus"], message["method"]
    colour = _COLOURS.get(method, _ONLINE)
    name = "offline" if method == "offline" else f"online ({method})"
    few = len(taus) <= 5  # a line and a band would show little or nothing
    style = {"color": colour, "linewidth": 1.3, "marker": "o" if few else None, "markersize": 3}
    axes.plot(taus, column("beta"), label="estimate" if alone else name, **style)  # type: ignore[arg-type]
    if few:
        axes.vlines(taus, column("lower"), column("upper"), color=colour, linewidth=0.8)
    if not alone:
        axes.plot(taus, column("lower"), "--", color=colour, linewidth=0.7, label=f"{name}, 95%")
        axes.plot(taus, column("upper"), "--", color=colour, linewidth=0.7)
        return
    fills = [("band_", "#dbe7f3", "95% simultaneous"), ("", _POINTWISE, "95% pointwise")]
    for prefix, fill, label in fills:
        if message.get(f"{prefix}lower"):
            limits = column(f"{prefix}lower"), column(f"{prefix}upper")
            axes.fill_between(taus, *limits, color=fill, linewidth=0, label=label)


def _mark_blanks(axes: Axes, message: Description, j: int) -> None:
    half = min(message["taus"][0], 0.02) / 2
    for blank in message["blanks"]:
        if blank["term"] == message["terms"][j]:
            span = blank["tau_from"] - half, blank["tau_to"] + half
            axes.axvspan(*span, fill=False, hatch="///", color="0.8", lw=0, label="not identified")
