"""Survival curves with their bands, over the numbers at risk: a panel for each measure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survstream.errors import NotAvailable, needs_extra
from survstream.stats.answers.figure import STYLE

with needs_extra("plot", "a plot"):
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter


def draw(
    curves: list[dict[str, Any]], titles: Mapping[str, str], unit: str | None, figure: Figure
) -> Figure:
    panels: dict[str, list[dict[str, Any]]] = {}
    for curve in curves:
        if curve["times"]:
            panels.setdefault(curve["measure"], []).append(curve)
    if not panels:
        raise NotAvailable(f"there is no curve to draw: {curves[0]['blank']}")
    below = 0.16 * (max(map(len, panels.values())) + 1)
    with matplotlib.rc_context(STYLE):
        figure.set_size_inches(4.5 * len(panels), 3.5 + below)
        figure.set_layout_engine("constrained")
        grid = figure.subplots(2, len(panels), squeeze=False, height_ratios=[3, below])
        for (top, bottom), (measure, own) in zip(grid.T, panels.items(), strict=True):
            top.set_title(titles[measure], loc="left", fontweight="bold")
            top.set_xlabel(unit or "time")
            _draw_panel(top, bottom, own)
    return figure


def _draw_panel(top: Axes, bottom: Axes, curves: list[dict[str, Any]]) -> None:
    marked = _marked(max((curve["times"] for curve in curves), key=lambda times: times[-1]))
    for place, curve in enumerate(curves):
        style: dict[str, Any] = {"color": f"C{place}"}
        top.plot(curve["times"], curve["estimate"], linewidth=1.3, **style)
        top.fill_between(curve["times"], curve["lower"], curve["upper"], alpha=0.2, lw=0, **style)
        at_risk = dict(zip(curve["times"], curve["n_at_risk"], strict=True))
        for time in filter(at_risk.__contains__, marked):
            bottom.text(time, place, f"{at_risk[time]:,}", ha="center", va="center", **style)
    top.set_ylim(bottom=0)
    top.set_xticks(marked, [f"{time:.4g}" for time in marked])
    top.yaxis.set_major_formatter(PercentFormatter(1))
    bottom.set_title("at risk", loc="left", fontsize=8)
    bottom.set(xlim=top.get_xlim(), ylim=(len(curves) - 0.5, -0.5), xticks=[], frame_on=False)
    bottom.set_yticks(range(len(curves)), [curve["label"] for curve in curves])
    bottom.tick_params(length=0, pad=10)
    for place, label in enumerate(bottom.get_yticklabels()):
        label.set_color(f"C{place}")


def _marked(times: list[float]) -> list[float]:
    """Up to six of a curve's times, which are evenly spaced if any are."""
    for step in (time for time in times if 2 * time <= times[-1] < 6 * time):
        multiples = np.arange(times[-1] / step + 1e-6) * step
        is_own = np.isclose(multiples[:, None], times, atol=0)
        if is_own.any(axis=1).all():
            return [times[place] for place in is_own.argmax(axis=1)]
    return [times[0], times[-1]]
