"""Progress and the closing count of a command that reads a file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from survstream.files.census import Census
from survstream.files.intake import Intake, Source, take_in
from survstream.records.mapping import Mapper
from survstream.wire.columns_out import CaseColumns

_LINE_EVERY_SECONDS = 5


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each count of rows. Off a terminal, it prints now and then."""
    done, printed_at = 0, time.monotonic()

    def print_line(count: int) -> None:
        nonlocal done, printed_at
        done += count
        if time.monotonic() - printed_at > _LINE_EVERY_SECONDS:
            printed_at = time.monotonic()
            click.echo(f"{task}: {done:,} rows", err=True)

    if not sys.stderr.isatty():
        yield print_line
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), "{task.completed:,} rows", TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        shown = bar.add_task(task, total=total)
        yield lambda count: bar.advance(shown, count)


def read_file(
    source: Source, mapper: Mapper, keep: Callable[[CaseColumns], None] = lambda _: None
) -> Intake:
    if life_table := mapper.spec.life_table:
        click.echo(f"{life_table.summary()}\n", err=True)
    with progress("Reading") as advance:

        def on_read(cases: CaseColumns) -> None:
            keep(cases)
            advance(len(cases))

        return take_in(source, mapper, on_read)


def print_census(census: Census) -> None:
    for line in [*(f"Warning: {warning}" for warning in census.warnings), *census.lines()]:
        click.echo(line, err=True)
