"""The commands and their arguments."""

import atexit
import gc
import io
import os
import signal
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import click

from survstream import __version__
from survstream.cli import options
from survstream.cli.state import state
from survstream.cli.tables import table
from survstream.errors import SurvstreamError

if TYPE_CHECKING:
    from survstream.files.intake import Source
    from survstream.settings import Settings


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except BrokenPipeError:
            raise
        except (SurvstreamError, OSError) as error:
            settings = context.meta.get(options.SETTINGS)
            message = settings.scrub(str(error)) if settings else str(error)
            raise click.ClickException(message) from None


@click.group(
    cls=_Commands, commands=[state, table], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__)
def main() -> None:
    """Censored quantile regression and survival tables, from a file or a stream of records.

    With a file, start with init, check the reading with describe, and then use table or fit.
    """
    # Collecting garbage among the libraries' objects, on import and at exit, slows every command.
    click.get_current_context().call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the terminal's encoding
        encoding = "utf-8" if sys.stdout.encoding == "ascii" else None
        sys.stdout.reconfigure(encoding=encoding, errors="replace")


@main.command()
@options.config
def run(settings: "Settings") -> None:
    """Run the service: cases in from Kafka, estimates out."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))  # until the service sets its own
    from survstream.streaming.service import Service

    exit_code = Service(settings).run()
    sys.stderr.flush()
    os._exit(exit_code)  # a thread may still be inside librdkafka, waiting for a broker


@main.command()
@click.option("--exit", "then_exit", is_flag=True, help="Stop after the last estimate.")
def demo(then_exit: bool) -> None:
    """Stream a simulated registry, and serve its live page.

    It starts a broker and a Redis server of its own on this machine, and needs the demo extra.
    """
    from survstream.cli.demo import run_demo

    run_demo(then_exit)


@main.command()
@click.argument("file", type=options.READABLE)
@click.option(
    "-o", "--output", type=options.WRITABLE, help="A new file to write to. [default: print it]"
)
@click.option("--encoding", help="The file's text encoding, such as cp1250. [default: detected]")
@click.option(
    "--sheet",
    help="The sheet of a workbook, or the data frame of an R workspace. [default: the longest]",
)
@click.option("--columns", metavar="A,B,...", help="The column names of a file without a header.")
def init(file: Path, output: Path | None, columns: str | None, **choices: Any) -> None:
    """Write a starting configuration from a file's columns.

    Its choices are guesses. Check the lines marked CONFIRM before you use it.
    """
    from survstream.files.init.starter import starting_configuration
    from survstream.records.spec.file import FileOptions

    if output and output.exists():
        raise click.BadParameter(f"{output} exists, and is left as it is", param_hint="--output")
    names = [name.strip() for name in columns.split(",")] if columns else None
    try:
        stated = FileOptions(columns=names, **choices)
    except ValueError:
        raise click.BadParameter("no such text encoding", param_hint="--encoding") from None
    text = starting_configuration(file, stated).encode()
    if output:
        output.write_bytes(text)
    else:
        click.echo(text, nl=False)
    click.echo("Now confirm the time and the event: see the lines marked CONFIRM.", err=True)


@main.command()
@options.config
@click.argument("file", type=options.READABLE)
@click.option(
    "--format",
    "output_format",
    type=click.Choice(["table", "json"]),
    default="table",
    show_default=True,
    help="A table to read, or JSON for a program.",
)
@options.stratum
def describe(settings: "Settings", file: Path, output_format: str, stratum: str | None) -> None:
    """Show what the model would get from a file, and fit nothing."""
    from survstream.cli.describing import describe_file

    describe_file(settings, _source(settings, file), stratum, output_format == "json")


@main.command()
@options.config
@click.argument("file", type=options.READABLE)
@click.option(
    "--offline",
    is_flag=True,
    help="Use Peng and Huang's method, as R's crq does, with resampled standard errors.",
)
@click.option(
    "--stream", is_flag=True, help="Fit batch by batch, as the service would without refits."
)
@options.output_format
@options.plot
@click.option(
    "--kaplan-meier",
    "groups",
    multiple=True,
    metavar="COVARIATE",
    help="Let --plot draw predicted against Kaplan-Meier survival, by these covariates' groups.",
)
@click.option(
    "--report",
    type=options.WRITABLE,
    help="Write the service's page for this fit, as one HTML file.",
)
@options.stratum
@options.shuffle
@options.seed
def fit(
    settings: "Settings",
    offline: bool,
    output_format: str,
    plot: Path | None,
    groups: tuple[str, ...],
    report: Path | None,
    stratum: str | None,
    **source: Any,
) -> None:
    """Fit the model to a file, with no servers.

    By default it makes one exact fit of all the rows, so their order does not matter and nothing is
    shuffled. The rows are instead streamed in batches with --stream, --seed or --no-shuffle, with
    the method mm, and if the file is too large for one fit, which it then says. Only a stream is
    shuffled.

    With --offline and --plot, the figure shows both fits together.
    """
    from survstream.cli.describing import cohort_of, summary_of
    from survstream.cli.fitting import FileFit
    from survstream.cli.output import print_estimate, print_text
    from survstream.stats._second_core import second_core

    if groups and not plot:
        raise click.UsageError("--kaplan-meier needs --plot")
    if unknown := set(groups) - set(settings.model.covariates):
        raise click.BadParameter(f"{min(unknown)!r} is no covariate", param_hint="--kaplan-meier")
    with second_core(), FileFit(settings, _source(settings, **source)) as fitted:
        codes = fitted.strata(stratum, offline)
        summary = summary_of(settings, fitted, codes) if output_format == "table" else []
        for count, code in enumerate(codes):
            messages = [fitted.online(code)] if plot or not offline else []
            messages += [fitted.offline(code)] if offline else []
            print_estimate(messages[-1], output_format, count > 0, () if count else summary)
            if output_format == "table" and not offline:
                print_text([f"Calibration: {fitted.calibration(code)['finding']}."])
            if plot and groups:
                from survstream.cli.plots import save_comparison

                path = _plot_path(plot, messages[0], stratum)
                save_comparison(settings, fitted.fit(code), fitted.rows(code), groups, path)
            else:
                _draw(messages, plot, stratum)
        if report:
            from survstream.cli.report import write_report

            results = [(fitted.online(c), fitted.fit(c), fitted.calibration(c)) for c in codes]
            write_report(
                report, settings, results, fitted.withheld, cohort_of(settings, fitted, codes)
            )


@main.command()
@options.config
@click.argument("file", type=options.READABLE)
@options.shuffle
@options.seed
@click.option("--keep", multiple=True, metavar="COLUMN", help="Also send this column.")
def publish(settings: "Settings", **source: Any) -> None:
    """Send a file's cases to the input topic.

    Only the columns that the model uses are sent. Rejected rows are counted and not sent.
    """
    from survstream.cli.publishing import publish_file

    publish_file(settings, _source(settings, stream=True, **source))


@main.command()
@options.config
@click.option("--follow", is_flag=True, help="Go on showing each new estimate.")
@options.output_format
@options.plot
@options.stratum
def show(
    settings: "Settings", follow: bool, output_format: str, plot: Path | None, stratum: str | None
) -> None:
    """Show the newest published estimate, or that of each stratum."""
    from survstream.cli.output import print_estimate
    from survstream.cli.showing import published_estimates

    try:
        for count, message in enumerate(published_estimates(settings, follow, stratum)):
            print_estimate(message, output_format, continued=count > 0)
            _draw([message], plot, stratum)
    except KeyboardInterrupt:
        if not follow:
            raise


@main.command()
@options.config
@click.argument("profile", nargs=-1, metavar="NAME=VALUE...")
@click.option("--file", type=options.READABLE, help="Fit this file instead of reading Redis.")
@click.option(
    "--at",
    "times",
    type=float,
    multiple=True,
    metavar="TIME",
    help="Give survival at this time; repeat it for several. [default: model.survival_at]",
)
@click.option(
    "--given",
    default=0.0,
    metavar="TIME",
    help="Give survival among those who have survived so long.",
)
@click.option(
    "--extrapolate",
    is_flag=True,
    help="Also answer past the end of follow-up, and mark those answers.",
)
@options.stratum
@options.output_format
def predict(
    settings: "Settings",
    profile: tuple[str, ...],
    file: Path | None,
    output_format: str,
    **asked: Any,
) -> None:
    """Predict survival for one kind of case.

    Give a value for each covariate, such as age=60 sex=Male. It prints the quantiles of survival
    time, and survival at any times that you ask for. They come from the service's newest estimate,
    or with --file from a fit of that file.
    """
    from survstream.cli.output import print_prediction
    from survstream.cli.predicting import predict_profile

    source = _source(settings, file) if file else None
    prediction = predict_profile(settings, profile, source, **asked)
    print_prediction(prediction, output_format, settings.model, bool(asked["times"]))


@main.command("compile")
def compile_() -> None:
    """Compile the numerical code, so that the first fit need not."""
    from survstream.files.order import Numbering
    from survstream.records.columnar.columns import Column
    from survstream.records.mapping import Mapper
    from survstream.records.spec import ModelSpec
    from survstream.stats._second_core import second_core
    from survstream.stats.online import METHODS
    from survstream.stats.precompile import precompile
    from survstream.streaming.batching.batch import load_kernels
    from survstream.wire.decoding import Decoder

    with second_core():
        for method in METHODS:
            precompile(method, with_life_table=True)
    load_kernels(Decoder("case", 100), Mapper(ModelSpec(name="any", covariates={})))
    Numbering().numbers({"any": Column.of([0])})


def _source(
    settings: "Settings",
    file: Path,
    stream: bool = False,
    shuffle: bool | None = None,
    seed: int | None = None,
    keep: tuple[str, ...] = (),
) -> "Source":
    from survstream.files.intake import Source

    streams = stream or seed is not None or shuffle is False or settings.model.method != "joint"
    seed = settings.model.seed if seed is None else seed
    return Source(file, settings.file, None if shuffle is False else seed, keep, streams)


def _draw(messages: list[dict[str, Any]], path: Path | None, stratum: str | None) -> None:
    if path:
        from survstream.cli.plots import save_curves

        save_curves(messages, _plot_path(path, messages[0], stratum))


def _plot_path(path: Path, message: dict[str, Any], stratum: str | None) -> Path:
    """Unless one stratum was asked for, each gets a file with its values in the name."""
    values = [] if stratum is not None else message.get("stratum", {}).values()
    return path.with_stem("-".join([path.stem, *(quote(one, safe=" ") for one in values)]))
