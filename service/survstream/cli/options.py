"""Options that several commands share. Nothing heavy is imported until a command runs."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from survstream.settings import Settings

READABLE = click.Path(exists=True, dir_okay=False, path_type=Path)
WRITABLE = click.Path(dir_okay=False, writable=True, path_type=Path)
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
SETTINGS = "survstream.settings"


def _load(context: click.Context, _parameter: click.Parameter, path: Path) -> "Settings":
    from survstream.settings import load_settings

    settings = context.meta[SETTINGS] = load_settings(path)
    return settings


def _check_plot(_context: click.Context, _parameter: object, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in _PLOT_SUFFIXES:
        raise click.BadParameter(f"the name must end in {', '.join(_PLOT_SUFFIXES)}")
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"the folder {path.parent} does not exist")
    if path:
        import survstream.cli.plots  # noqa: F401  (a missing extra is reported before the work)
    return path


config = click.option(
    "-c",
    "--config",
    "settings",
    type=READABLE,
    required=True,
    callback=_load,
    help="The configuration, a TOML file.",
)
output_format = click.option(
    "--format",
    "output_format",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
    help="A table to read, or JSON or CSV for a program.",
)
plot = click.option(
    "--plot", type=WRITABLE, callback=_check_plot, help="Write a figure: PNG, SVG or PDF."
)
shuffle = click.option(
    "--shuffle/--no-shuffle",
    default=None,
    help="When streaming, shuffle the cases, as by default, or keep the file's order. Exports are "
    "often sorted by outcome, which misleads a streamed estimate.",
)
seed = click.option(
    "--seed", type=click.IntRange(0), help="Decides the shuffled order. [default: model.seed]"
)
confirmed = click.option("--yes", is_flag=True, help="Do not ask for confirmation.")
stratum = click.option("--stratum", metavar="VALUE", help="With model.by: this stratum alone.")
