"""Estimates and predictions on standard output: a table for people, or JSON or CSV."""

import sys

import click
import msgspec
from rich import box
from rich.console import Console
from rich.table import Table

from survstream.stats.answers.inference import Z_95, exponentiate
from survstream.wire.message import Message, estimate_csv, extrapolation, prediction_csv

_SHOWN_LEVELS = 5
_WIDTH_OFF_TERMINAL = 120


def print_estimate(message: Message, output_format: str, continued: bool = False) -> None:
    for warning in message.get("warnings", ()):
        click.echo(f"Warning: {warning}", err=True)
    if output_format == "json":
        return click.echo(msgspec.json.encode(message))
    if output_format == "csv":
        text = estimate_csv(message)
        return click.echo((text.partition("\n")[2] if continued else text).encode(), nl=False)
    console = _console()
    console.print(
        f"{message['model']} ({message['method']}): {message['n_records']:,} cases, "
        f"{message['n_events']:,} events, estimate {message['sequence']}",
        style="bold",
    )
    console.print("", _coefficients(message), "")
    if message.get("effects") and len(message["terms"]) > 1:
        console.print(_effects(message), "")
    for note in _notes(message):
        console.print(note)


def print_prediction(prediction: Message, output_format: str, unit: str | None) -> None:
    if outside := prediction["outside"]:
        click.echo(f"Warning: this profile {extrapolation(outside)}", err=True)
    if output_format == "json":
        return click.echo(msgspec.json.encode(prediction))
    if output_format == "csv":
        return click.echo(prediction_csv(prediction), nl=False)
    profile = ", ".join(f"{name} = {value}" for name, value in prediction["profile"].items())
    table = _table(
        "share with the event", f"by time ({unit})" if unit else "by time", "95% interval"
    )
    for k in _chosen_levels(len(prediction["taus"]), 2 * _SHOWN_LEVELS):
        time, lower, upper = (prediction[name][k] for name in ("time", "lower", "upper"))
        cells = ["not identified"] if time is None else [_figure(time), _span(lower, upper)]
        table.add_row(f"{100 * prediction['taus'][k]:g}%", *cells)
    _console().print(f"Survival-time quantiles for {profile or 'all cases'}\n", table)


def _coefficients(message: Message) -> Table:
    levels = _chosen_levels(len(message["taus"]), _SHOWN_LEVELS)
    table = _table("log time (SE)", *(f"tau {message['taus'][k]:g}" for k in levels))
    for j, term in enumerate(message["terms"]):
        pairs = ((message["beta"][k][j], message["se"][k][j]) for k in levels)
        table.add_row(term, *(_with_error(*pair) for pair in pairs))
    return table


def _effects(message: Message) -> Table:
    table = _table("average", "tau", "time ratio (95% interval)", "p: no effect", "p: constant")
    for effect in message["effects"]:
        if effect["term"] != message["terms"][0]:
            limits = (exponentiate(effect["average"] + s * Z_95 * effect["se"]) for s in (-1, 1))
            table.add_row(
                effect["term"],
                f"{effect['tau_from']:g} to {effect['tau_to']:g}",
                f"{_figure(effect['time_ratio'])} ({_span(*map(float, limits))})",
                _p_value(effect["p_no_effect"]),
                _p_value(effect["p_constant"]),
            )
    return table


def _notes(message: Message) -> list[str]:
    grouped: dict[tuple[float, float, str], list[str]] = {}
    for blank in message["blanks"]:
        run = blank["tau_from"], blank["tau_to"], blank["explanation"]
        grouped.setdefault(run, []).append(blank["term"])
    notes = [
        f"Not identified: {', '.join(terms)} at tau {low:g}{f' to {high:g}' * (high > low)}: {why}."
        for (low, high, why), terms in grouped.items()
    ]
    notes += [f"Not available: {note}." for note in message.get("unavailable", [])]
    if (drift := message.get("drift")) and drift["alarms"]:
        when = "do not" if drift["alarm"] else "did not, at some point,"
        notes.append(f"Drift: new cases {when} follow the model. Is the stream sorted by outcome?")
    if message.get("moved"):
        due = ", and a refit is due" if message["refit_due"] else ""
        notes.append(f"Streamed: it has moved {message['moved']:.2g} SE since it was exact{due}.")
    if count := message["diagnostics"]["unconverged_levels"]:
        notes.append(f"The solver did not converge at {count} levels of the latest batch.")
    return notes


def _chosen_levels(count: int, most: int) -> list[int]:
    return sorted({max(round(count * (i + 1) / most) - 1, 0) for i in range(most)})


def _with_error(beta: float | None, se: float | None) -> str:
    if beta is None or se is None:
        return "-"
    if not 1e-5 < se < 1e5:
        return f"{beta:.3g} ({se:.2g})"
    decimals = max(1 - int(f"{se:.1e}".partition("e")[2]), 0)  # two figures of the error
    return f"{beta:.{decimals}f} ({se:.{decimals}f})"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:#.4g}".rstrip(".")


def _span(lower: float, upper: float) -> str:
    return f"{_figure(lower)} to {_figure(upper)}"


def _p_value(p: float | None) -> str:
    return "-" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(first, overflow="fold")
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _console() -> Console:
    width = None if sys.stdout.isatty() else _WIDTH_OFF_TERMINAL
    return Console(markup=False, emoji=False, highlight=False, width=width)
