"""`survstream describe`, and the lines that `fit` prints above its tables."""

from collections import Counter
from collections.abc import Sequence

import click
import msgspec
import numpy as np

from survstream.cli.fitting import FileFit
from survstream.cli.output import print_text
from survstream.files.census import Census
from survstream.files.intake import Source
from survstream.model.cohort import figures, words
from survstream.model.cohort.figures import Figures
from survstream.model.gate import Gate
from survstream.model.strata import by_stratum, codes_of
from survstream.records.outcomes import Outcome
from survstream.records.reading.strata import name_of
from survstream.settings import Settings
from survstream.stats.rows import Rows

_FLOW = ("outcome", "reason", "field", "n", "n_events", "n_censored", "n_unknown")


def describe_file(settings: Settings, source: Source, stratum: str | None, as_json: bool) -> None:
    fitted = FileFit(settings, source)
    cohort = cohort_of(settings, fitted, fitted.admitted(stratum, offline=True))
    if as_json:
        click.echo(msgspec.json.encode(cohort))
    else:
        print_text(words.sentences(cohort), words.tables(cohort), words.notes(cohort))
    for warning in cohort["warnings"]:
        click.echo(f"Warning: {warning}", err=True)
    for example in fitted.intake.census.examples.values():  # each quotes a case's value
        click.echo(f"Rejected: first at {example}", err=True)


def summary_of(settings: Settings, fitted: FileFit, codes: Sequence[float]) -> list[str]:
    return words.sentences(cohort_of(settings, fitted, codes, in_full=False))


def cohort_of(
    settings: Settings, fitted: FileFit, codes: Sequence[float], in_full: bool = True
) -> Figures:
    """Of the cases in those strata, which the release rules have admitted."""
    spec, gate, intake = settings.model, Gate(settings.model, settings.release), fitted.intake
    everyone = fitted.remaining()
    chosen = everyone[np.isin(codes_of(intake.reports.rows)[everyone], codes)]
    rows = intake.reports.rows.take(chosen)
    flow = _flow(intake.census, rows, intake.census.used - len(everyone), gate)
    cohort: Figures = {
        "model": spec.name,
        "time_unit": spec.time_unit,
        "release": gate.rules and gate.rules.shortfall,
        "n_rows": sum(row["n"] for row in flow) if len(chosen) == len(everyone) else None,
        "flow": flow,
        **figures.follow_up(rows, gate),
        "guesses": [guess._asdict() | {"text": str(guess)} for guess in intake.census.guesses],
    }
    times = {name: stated[chosen] for name, stated in intake.times.items()}
    cohort["dates"] = figures.dates(times, gate) if spec.time.start else []
    if not in_full:
        return cohort
    cohort |= figures.covariates(spec, rows, gate)
    cohort["numbers"][:0] = [] if spec.time.start else figures.numbers(times, gate)
    if spec.by:
        cohort["categories"].insert(0, _strata(settings, fitted, rows))
    return cohort | {"warnings": intake.census.warnings}


def _flow(census: Census, cases: Rows, amended: int, gate: Gate) -> list[Figures]:
    """Under release rules, a small group of rows is not told apart by status."""
    used = Outcome.USED, "", ""
    counts = Counter({used: len(cases)}) + census.unused
    events = census.events + Counter({used: cases.n_events})
    censored = census.censored + Counter({used: len(cases) - cases.n_events})
    flow = []
    for fate in sorted(counts, key=lambda fate: (fate != used, fate)):
        n, parts = counts[fate], [events[fate], censored[fate]]
        is_few = sum(parts) and not gate.admits(sum(parts), events[fate])
        flow.append([*fate, n, *([None] * 3 if is_few else [*parts, n - sum(parts)])])
    if amended:
        flow.append(
            [Outcome.LEFT_OUT, "replaced_by_an_amendment", "previous", amended, 0, 0, amended]
        )
    return [dict(zip(_FLOW, row, strict=True)) for row in flow]


def _strata(settings: Settings, fitted: FileFit, rows: Rows) -> Figures:
    names = fitted.intake.reports.strata
    sizes = {name_of(names[code]): (len(own), own.n_events) for code, _, own in by_stratum(rows)}
    return figures.category(
        "/".join(settings.model.by), dict(sorted(sizes.items())) | dict.fromkeys(fitted.withheld)
    )
