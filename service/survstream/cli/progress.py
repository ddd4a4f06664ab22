"""Progress and the closing count of a command that reads a file."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from survstream.files.intake import Census, Source, take_in
from survstream.files.spool import Spool
from survstream.records.mapping import Mapper

_LINE_EVERY_SECONDS = 5


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Gives a function to call for each row. Off a terminal, it prints a line now and then."""
    console, done, printed_at = Console(stderr=True), 0, time.monotonic()
    columns = "{task.description}", BarColumn(), "{task.completed:,} rows", TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        shown = bar.add_task(task, total=total)

        def advance() -> None:
            nonlocal done, printed_at
            done += 1
            if done % 1000 == 0:
                bar.update(shown, completed=done)
                if bar.disable and time.monotonic() - printed_at > _LINE_EVERY_SECONDS:
                    printed_at = time.monotonic()
                    click.echo(f"{task}: {done:,} rows", err=True)

        yield advance


def read_file(source: Source, mapper: Mapper) -> tuple[Spool, Census]:
    with progress("Reading") as advance:
        return take_in(source, mapper, advance)


def print_census(census: Census) -> None:
    for line in [*(f"Warning: {warning}" for warning in census.warnings), *census.lines()]:
        click.echo(line, err=True)
