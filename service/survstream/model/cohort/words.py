"""The same figures as sentences and tables, for the terminal and the page alike."""

from survstream.model.cohort.figures import Figures
from survstream.records.reading.dates import DAYS_IN
from survstream.stats.answers.words import Table

_WITHHELD = "withheld"


def with_text(cohort: Figures) -> Figures:
    """As the page draws it. The sums alone give no sentences."""
    text = {"sentences": sentences(cohort) if "flow" in cohort else [], "tables": tables(cohort)}
    return cohort | {"text": text | {"notes": notes(cohort)}}


def sentences(cohort: Figures) -> list[str]:
    found = [_flow(cohort)]
    if cohort["n_cases"]:
        unit, median = cohort["time_unit"], cohort["median_follow_up"]
        person_time = _time(cohort["person_time"], unit)
        low, high = cohort["time_range"]
        found += [
            f"They have {cohort['n_events']:,} events in a person-time of {person_time}.",
            f"Times lie between {_number(low)} and {_time(high, unit)}. The median follow-up is "
            f"{'not reached' if median is None else _time(median, unit)}.",
        ]
    spans = [
        f"{one['name']} {' to '.join(one['range'])}" for one in cohort["dates"] if one["range"]
    ]
    if spans:
        found.append(f"Dates: {'; '.join(spans)}.")
    if guesses := [one["text"] for one in cohort["guesses"]]:
        found.append(f"The reader assumed {'; '.join(guesses)}.")
    return found


def tables(cohort: Figures) -> list[Table]:
    ends = ("at least", "at most") if cohort["release"] else ("lowest", "highest")
    headings = ["cases", ends[0], "25%", "median", "75%", ends[1], "heap"]
    every = [
        _flow_table(cohort.get("flow", [])),
        [["date", *headings], *map(_distribution, cohort.get("dates", []))],
        [["number", *headings], *map(_distribution, cohort.get("numbers", []))],
        [["number", "mean"], *map(_mean, cohort.get("means", []))],
        _levels(cohort.get("categories", [])),
    ]
    return [table for table in every if len(table) > 1]


def notes(cohort: Figures) -> list[str]:
    if not cohort["release"]:
        return []
    ranges = " Ranges are rounded outwards, and dates are given as years." * ("flow" in cohort)
    return [
        f"[release] withholds a group with {cohort['release']}, and others from which it could be "
        f"worked out.{ranges}"
    ]


def _flow(cohort: Figures) -> str:
    unused = {
        outcome: sum(row["n"] for row in cohort["flow"] if row["outcome"] == outcome)
        for outcome in ("left_out", "rejected")
    }
    rest = f"{unused['left_out']:,} left out and {unused['rejected']:,} rejected"
    if cohort["n_rows"] is not None:
        return f"{cohort['n_rows']:,} rows give {cohort['n_cases']:,} cases, with {rest}."
    if not cohort["n_cases"]:
        return f"The cases are withheld. The file has {rest}."
    return f"The strata that are shown have {cohort['n_cases']:,} cases. The file has {rest}."


def _flow_table(flow: list[Figures]) -> Table:
    table = [["rows", "count", "events", "censored", "no status"]]
    for row in flow:
        fate = ": ".join(filter(None, [row["outcome"], row["reason"]])).replace("_", " ")
        counts = (row[key] for key in ("n", "n_events", "n_censored", "n_unknown"))
        table.append([fate + f" ({row['field']})" * bool(row["field"]), *map(_count, counts)])
    return table


def _distribution(one: Figures) -> list[str]:
    values = [one["range"][0], *one["quartiles"], one["range"][1]] if one["n"] else [""] * 5
    heaps = ", ".join(f"{_number(heap['value'])} in {heap['n']:,}" for heap in one["heaps"])
    return [one["name"], _count(one["n"]), *map(_number, values), heaps]


def _levels(categories: list[Figures]) -> Table:
    rows = (
        [f"{one['name']} = {row['level']}", _count(row["n_cases"]), _count(row["n_events"])]
        for one in categories
        for row in one["levels"]
    )
    return [["category", "cases", "events"], *rows]


def _mean(one: Figures) -> list[str]:
    mean = _WITHHELD if one["mean"] is None else _number(one["mean"])
    return [one["name"] + " (geometric)" * one["log"], mean]


def _time(time: float, unit: str | None) -> str:
    """Years are added where they help, since a wrong unit shows at once in them."""
    years = time * DAYS_IN[unit] / DAYS_IN["years"] if unit and unit != "years" else 0
    in_years = f" ({years:,.{int(years < 100)}f} years)" if years >= 1 else ""
    return f"{_number(time)} {unit or ''}".rstrip() + in_years


def _number(x: float | str) -> str:
    if isinstance(x, str):
        return x
    return f"{x:,.0f}" if abs(x) >= 9999.5 else f"{x:.4g}"


def _count(n: int | None) -> str:
    return _WITHHELD if n is None else f"{n:,}"
