"""`survstream state` and its subcommands."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from survstream.cli import options

if TYPE_CHECKING:
    from survstream.settings import Settings
    from survstream.streaming.offsets.maintenance import Maintenance


@click.group()
def state() -> None:
    """Inspect, save, restore or repair a model's state in Redis."""


@state.command()
@options.config
@options.stratum
def show(settings: "Settings", stratum: str | None) -> None:
    """Print its format, counts, offsets and definition as JSON."""
    click.echo(json.dumps(_maintenance(settings).summary(stratum), indent=2))


@state.command()
@options.config
@click.argument("file", type=options.WRITABLE)
def export(settings: "Settings", file: Path) -> None:
    """Save the state, with its offsets and tracked cases, to a file."""
    _maintenance(settings).export(file)
    click.echo(f"Saved to {file}", err=True)


@state.command("import")
@options.config
@click.argument("file", type=options.READABLE)
@options.confirmed
def import_(settings: "Settings", file: Path, yes: bool) -> None:
    """Restore a saved state. The service then reads on from its offsets."""
    maintenance = _maintenance(settings)
    saved = maintenance.read_export(file)
    if maintenance.exists():
        _confirm(f"Replace the stored state of {settings.model.name!r}?", yes)
    maintenance.restore(saved)
    click.echo("Restored", err=True)


@state.command()
@options.config
@options.confirmed
def reset(settings: "Settings", yes: bool) -> None:
    """Delete the state. The service starts again from what the topic holds."""
    _confirm(
        f"Delete the state of {settings.model.name!r}? Expired records cannot be replayed.", yes
    )
    _maintenance(settings).reset()
    click.echo("Reset", err=True)


@state.command()
@options.config
@options.confirmed
def adopt(settings: "Settings", yes: bool) -> None:
    """Keep the state under a changed configuration.

    Use it for a change that leaves the earlier records their meaning, such as a further label for
    a level, or for a new edition of the life table.
    """
    from survstream.state.store import Store

    store = Store(settings)
    if (fields := store.read_fields()[0]).get("definition"):
        model = store.codec.decode(fields, adopt=True).model
        if any(one.statistics.lacks_sums_of(model.empty) for one in model.strata.values()):
            click.echo(f"Some curves or tables will be missing {_until(settings)}.", err=True)
    _confirm("Do the earlier records mean the same under this configuration?", yes)
    _maintenance(settings).adopt()
    click.echo("Adopted", err=True)


@state.command()
@options.config
@options.stratum
def refit(settings: "Settings", stratum: str | None) -> None:
    """Replace the streamed estimate with the exact fit.

    It uses the tracked cases, or else the input topic, which must still hold every record. The
    service can go on running.
    """
    from survstream.streaming.refit.command import refit_stored

    refit_stored(settings, stratum)
    click.echo("Refitted", err=True)


@state.command("skip-gap")
@options.config
@click.option("--from-start", is_flag=True, help="Count all of a recreated topic as new records.")
@click.option(
    "--to",
    type=(int, int),
    multiple=True,
    metavar="PARTITION OFFSET",
    help="Also give up this partition's records before this offset.",
)
@options.confirmed
def skip_gap(
    settings: "Settings", from_start: bool, to: tuple[tuple[int, int], ...], yes: bool
) -> None:
    """Go on without the records that the topic no longer holds."""
    maintenance = _maintenance(settings)
    before, after = maintenance.plan_skip(from_start, dict(to))
    offsets = before.state.offsets if before.state else "a lost state"
    _confirm(f"Move the offsets from {offsets} to {after.offsets}, for good?", yes)
    maintenance.apply_skip(before, after)
    click.echo(f"The service will read on from {after.offsets}", err=True)


def _until(settings: "Settings") -> str:
    if settings.model.method == "mm":
        return "until `survstream state reset`, since method 'mm' has no refit"
    needs = "" if settings.model.track_cases else ", which needs every record still in the topic"
    return f"until `survstream state refit`{needs}"


def _maintenance(settings: "Settings") -> "Maintenance":
    from survstream.streaming.offsets.maintenance import Maintenance

    return Maintenance(settings)


def _confirm(question: str, yes: bool) -> None:
    if not yes:
        click.confirm(question, abort=True, err=True)
