"""The figures of `--plot`."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from survstream.errors import needs_extra
from survstream.model.calibration import bands_of, pohar_perme
from survstream.model.gate import Gate
from survstream.model.message import Message
from survstream.records.spec import ModelSpec
from survstream.settings import Settings
from survstream.stats.answers.comparison import kaplan_meier, predicted_survival
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows

with needs_extra("plot", "--plot"):
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

from survstream.stats.answers.figure import STYLE, draw


def save_curves(messages: Sequence[Message], path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        draw(messages).savefig(path, dpi=300)


def save_comparison(
    settings: Settings, fit: Fit, rows: Rows, covariates: Sequence[str], path: Path
) -> None:
    """A panel for each group of the first covariate, and a colour for each of the others'."""
    first, *others = (_groups(settings.model, name, rows) for name in covariates)
    gate = Gate(settings.model, settings.release)
    columns = 2 if len(first) == 4 else min(len(first), 3)
    end = min(np.quantile(rows.time, 0.95), (fit.horizon or np.inf) - fit.landmark)
    # Closer together early on, where a group at high risk has all of its model's curve.
    at, unit = end * np.linspace(0, 1, 160) ** 2, settings.model.time_unit
    observed = partial(pohar_perme, settings.model) if fit.net else kaplan_meier
    name, measure = ("Pohar Perme", "net survival") if fit.net else ("Kaplan-Meier", "survival")
    with matplotlib.rc_context(STYLE):
        panel_rows = math.ceil(len(first) / columns)
        figure = Figure(figsize=(7.2, 2.5 * panel_rows + 0.7), layout="constrained")
        entries = {
            name: Line2D([], [], color="k", lw=0.9),
            "model": Line2D([], [], color="k", ls="--"),
        }
        for place, (title, in_panel) in enumerate(first.items(), start=1):
            axes = figure.add_subplot(panel_rows, columns, place)
            for colour, parts in enumerate(product(*(groups.items() for groups in others))):
                own = rows.take(np.logical_and.reduce([in_panel, *(mask for _, mask in parts)]))
                if len(own) and gate.admits(len(own), own.n_events):
                    (line,) = axes.plot(at, observed(own, at), f"C{colour % 10}", lw=0.9)
                    axes.plot(at, predicted_survival(fit, own, at), f"C{colour % 10}--", lw=1.6)
                    entries |= {", ".join(label for label, _ in parts): line} if parts else {}
            axes.set_title(title, loc="left", fontweight="bold")
            axes.set(xlabel=f"time ({unit})" if unit else "time", ylabel=measure)
            axes.set_ylim(0, max(axes.dataLim.y1, 1) + 0.02)  # net survival can pass 1
        figure.legend(
            entries.values(), list(entries), loc="outside lower center", ncols=3, frameon=False
        )
        figure.savefig(path, dpi=300)


def _groups(spec: ModelSpec, name: str, rows: Rows) -> dict[str, Array]:
    """A flag for each row: by a category's levels, or by a number's quartiles."""
    starts, band = bands_of(spec, name, rows)
    labels = [f"{name} = {level}" for level in spec.covariates[name].categories]
    if not labels:
        labels = [f"{name} < {cut:g}" for cut in starts[1:2]] or [name]
        labels += [f"{name} from {cut:g}" for cut in starts[1:]]
    return {label: band == k for k, label in enumerate(labels)}
