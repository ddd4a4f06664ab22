"""Estimates and predictions on standard output: a table for people, or JSON or CSV."""

import sys
from collections.abc import Sequence

import click
import msgspec
from rich import box
from rich.console import Console
from rich.table import Table

from survstream.model.message import Message, extrapolation, key_of
from survstream.records.spec import ModelSpec
from survstream.stats.answers import words
from survstream.wire.csv_output import estimate_csv, prediction_csv, survival_csv

_WIDTH_OFF_TERMINAL = 120


def print_estimate(
    message: Message, output_format: str, continued: bool = False, summary: Sequence[str] = ()
) -> None:
    """`summary` tells what was read. It is of every stratum, so with strata it goes first."""
    for warning in message.get("warnings", ()):
        place = f"in {key_of(message)}, " if message.get("stratum") else ""
        click.echo(f"Warning: {place}{warning}", err=True)
    if output_format == "json":
        return click.echo(msgspec.json.encode(message))
    if output_format == "csv":
        text = estimate_csv(message)
        return click.echo((text.partition("\n")[2] if continued else text).encode(), nl=False)

    console, of_all = _console(), bool(summary and message.get("stratum"))
    print_text(summary if of_all else ())
    net = message.get("net", False)
    title = (
        f"{key_of(message)} ({message['method']}{', net survival' * net}): "
        f"{message['n_records']:,} cases, {message['n_events']:,} events, "
        f"estimate {message['sequence']}"
    )
    console.print("\n" * (continued or of_all) + title, style="bold")
    print_text([*(() if of_all else summary), ""])
    for table in [*words.tables(message), *_survival_tables(message.get("survival", []), net)]:
        console.print(_drawn(table), "")
    for note in words.notes(message) + _survival_notes(message.get("survival", [])):
        console.print(note)


def print_text(
    before: Sequence[str], tables: Sequence[words.Table] = (), after: Sequence[str] = ()
) -> None:
    console = _console()
    for line in before:
        console.print(line, soft_wrap=True)
    for table in tables:
        console.print("", _drawn(table))
    for line in after:
        console.print(f"\n{line}")


def print_prediction(
    prediction: Message, output_format: str, spec: ModelSpec, only_survival: bool = False
) -> None:
    """A CSV file has one table: the quantiles, or with `only_survival` the survival."""
    survival = [prediction["survival"]] if "survival" in prediction else []
    if outside := prediction.get("outside"):
        click.echo(f"Warning: this profile {extrapolation(outside)}", err=True)
    for warning in prediction.get("warnings", ()):
        click.echo(f"Warning: {warning}", err=True)
    if output_format == "json":
        return click.echo(msgspec.json.encode(prediction))
    if output_format == "csv":
        text = survival_csv(survival[0], spec.net) if only_survival else prediction_csv(prediction)
        return click.echo(text, nl=False)

    unit = spec.time_unit
    profile = ", ".join(f"{name} = {value}" for name, value in prediction["profile"].items())
    table = [["share with the event", f"by time ({unit})" if unit else "by time", "95% interval"]]
    for k in words.chosen_levels(len(prediction["taus"]), 2 * words.SHOWN_LEVELS):
        time, lower, upper = (prediction[name][k] for name in ("time", "lower", "upper"))
        cells = (
            ["not identified"]
            if time is None
            else [words.figure(time) + _mark(prediction, k), words.span(lower, upper)]
        )
        table.append([f"{100 * prediction['taus'][k]:g}%", *cells])
    console = _console()
    title = "Quantiles of net survival" if spec.net else "Survival-time quantiles"
    console.print(f"{title} for {profile or 'all cases'}\n", _drawn(table))
    for at_times in _survival_tables(survival, spec.net):
        console.print("", _drawn(at_times))
    notes = _survival_notes(survival) + words.landmark_note(spec.landmark)
    notes += words.net_note(prediction.get("horizon"))
    if (blank := prediction.get("blank")) and not any(blank in note for note in notes):
        notes.insert(0, f"Not shown: {blank} (--extrapolate).")
    if any(any(one.get("extrapolated", ())) for one in (prediction, *survival)):
        notes.append(
            "* Extrapolated: it lies past the end of follow-up, and rests on the model alone."
        )
    for note in notes:
        console.print(note)


def _survival_tables(profiles: list[Message], net: bool) -> list[words.Table]:
    def cell(one: Message, k: int) -> str:
        share, lower, upper = (one[key][k] for key in ("probability", "lower", "upper"))
        return "-" if share is None else f"{share:.1%}{_mark(one, k)} ({lower:.1%} to {upper:.1%})"

    if not profiles:
        return []
    given = f" given {profiles[0]['given']:g}" if profiles[0]["given"] else ""
    table = [
        [
            f"{'net ' * net}survival{given} (95% interval)",
            *(f"at {t:g}" for t in profiles[0]["times"]),
        ]
    ]
    for one in profiles:
        table.append([one.get("name", ""), *(cell(one, k) for k in range(len(one["times"])))])
    return [table]


def _mark(answer: Message, place: int) -> str:
    return "*" if "extrapolated" in answer and answer["extrapolated"][place] else ""


def _survival_notes(profiles: list[Message]) -> list[str]:
    return [
        f"Not reached{' for ' + one['name'] if 'name' in one else ''}: {one['blank']}."
        for one in profiles
        if one["blank"]
    ]


def _drawn(cells: words.Table) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(cells[0]):
        table.add_column(heading, justify="right" if place else "left", overflow="fold")
    for row in cells[1:]:
        table.add_row(*row)
    return table


def _console() -> Console:
    width = None if sys.stdout.isatty() else _WIDTH_OFF_TERMINAL
    return Console(markup=False, emoji=False, highlight=False, width=width)
