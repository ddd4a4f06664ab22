"""`survstream table`: the survival tables of a file, or of the service's newest estimates."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from survstream.cli import options
from survstream.errors import InputError, NotAvailable

if TYPE_CHECKING:
    from survstream.model.message import Message
    from survstream.settings import Settings

_FORMATS = ("table", "csv", "json", "xlsx")
_ENDINGS = {name: name for name in _FORMATS} | {"": "table", "txt": "table", "jsonl": "json"}


@click.command()
@options.config
@click.argument("file", type=options.READABLE, required=False)
@click.option(
    "--format",
    "output_format",
    type=click.Choice(_FORMATS),
    help="A table to read, CSV, JSON or a workbook. "
    "[default: as the output's name ends, or else table]",
)
@click.option("-o", "--output", type=options.WRITABLE, help="Write to this file.")
@options.stratum
def table(
    settings: "Settings",
    file: Path | None,
    output_format: str | None,
    output: Path | None,
    stratum: str | None,
) -> None:
    """Tabulate survival at fixed times.

    It gives observed survival and, if they are configured, net survival and incidence by cause.
    With FILE it needs no servers and fits no regression. Without, it reads the service's state.
    """
    output_format = output_format or _format_of(output)
    if output:
        _check_output(output, file, settings)
    if output_format == "xlsx":
        if not output and sys.stdout.isatty():
            raise click.UsageError("name the workbook with --output")
        import survstream.files.workbook  # noqa: F401  (a missing extra is reported before the work)

    if file:
        messages, notes = _of_file(settings, file, stratum)
    else:
        messages, notes = _of_service(settings, stratum)
    if settings.release and settings.model.by:
        notes.append(f"A stratum of {settings.release.shortfall} is withheld, and is not listed.")
    warnings = [_placed(one, words) for one in messages for words in one.get("warnings", ())]
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    content = _formatted(settings, messages, notes, warnings, output_format)
    if output:
        output.write_bytes(content if isinstance(content, bytes) else content.encode())
    else:
        click.echo(content, nl=False)


def _format_of(output: Path | None) -> str:
    ending = output.suffix[1:].lower() if output else ""
    if ending not in _ENDINGS:
        remedy = "end it in .csv, .json, .txt or .xlsx, or give --format"
        raise click.BadParameter(remedy, param_hint="--output")
    return _ENDINGS[ending]


def _check_output(output: Path, file: Path | None, settings: "Settings") -> None:
    if not output.parent.is_dir():
        raise click.BadParameter(f"there is no folder {output.parent}", param_hint="--output")
    population = settings.model.population
    inputs = dict.fromkeys(population.table if population else (), "the life table")
    for path, what in (inputs | ({file: "the file of cases"} if file else {})).items():
        if output.exists() and path.exists() and output.samefile(path):
            raise click.BadParameter(f"it is {what}", param_hint="--output")


def _of_file(
    settings: "Settings", file: Path, stratum: str | None
) -> tuple[list["Message"], list[str]]:
    """With the notes that say where the figures are from."""
    from survstream.cli.fitting import FileFit
    from survstream.files.intake import Source
    from survstream.model.gate import Gate
    from survstream.model.tables import SurvivalSums
    from survstream.records.spec.tables import TablesSpec

    if not (spec := settings.model).tables:
        if not spec.time_unit:
            raise InputError("give tables.at, or time.unit for a table at 1, 5 and 10 years")
        spec = spec.model_copy(update={"tables": TablesSpec()})
    empty, gate = SurvivalSums.empty(spec), Gate(spec, settings.release)
    source = Source(file, settings.file, spec.seed, streams=False)
    with FileFit(settings.model_copy(update={"model": spec}), source) as cases:
        messages = []
        for code in cases.strata(stratum, offline=True):
            values = cases.intake.reports.strata.get(code, ())
            answer = empty.add(cases.rows(code)).answer(gate, values)
            messages.append(answer | {"stratum": dict(zip(spec.by, values, strict=True))})
    # Under release rules, the count of all the rows could reveal that of a withheld stratum.
    counts = [] if settings.release else [f"{cases.intake.census.lines()[0]}."]
    return messages, [" ".join([f"From {file.name}.", *counts])]


def _of_service(settings: "Settings", stratum: str | None) -> tuple[list["Message"], list[str]]:
    """From the released sums, so that the figures agree with the notes on this configuration."""
    from datetime import UTC, datetime

    from survstream.model.message import key_of, stratum_name
    from survstream.state.store import Store
    from survstream.web.summaries import with_tables

    if not (state := Store(settings).load().state):
        raise NotAvailable(f"Redis holds no estimate of {settings.model.name!r}; or name a file")
    model, messages = state.model, []
    estimates = with_tables(model, stratum)
    for estimate in estimates:
        released = model.find(stratum_name(estimate) or None).statistics
        sums, values = released.sums.get("survival"), list(estimate["stratum"].values())
        if "tables" not in (answer := sums.answer(model.gate, values) if sums else {}):
            raise NotAvailable(f"{key_of(estimate)} gains these tables at its next refit")
        messages.append(answer | {"stratum": estimate["stratum"]})
    if settings.model.life_table:
        click.echo(f"{settings.model.life_table.summary()}\n", err=True)
    newest = datetime.fromtimestamp(max(one["created_at"] for one in estimates) / 1000, UTC)
    return messages, [f"From the service's estimates up to {newest:%Y-%m-%d %H:%M} UTC."]


def _formatted(
    settings: "Settings",
    messages: list["Message"],
    notes: list[str],
    warnings: list[str],
    output_format: str,
) -> str | bytes:
    import msgspec

    from survstream.stats.tables.estimate import TableEstimate
    from survstream.web.summaries import table_rows
    from survstream.wire.csv_output import tables_csv

    spec, rows = settings.model, table_rows(messages)
    if output_format == "json":
        return msgspec.json.Encoder().encode_lines(rows)
    if output_format == "csv":
        return tables_csv(rows).encode()
    if output_format == "xlsx":
        from survstream.files.workbook import workbook

        return workbook(spec, rows, notes, warnings)
    from survstream.stats.answers.words import landmark_note

    summary = TableEstimate(rows, [], spec.time_unit).summary()
    return "\n".join([summary, *landmark_note(spec.landmark), ""])


def _placed(message: "Message", warning: str) -> str:
    from survstream.model.message import stratum_name

    return f"in {stratum_name(message)}, {warning}" if message["stratum"] else warning
