"""Numbers and findings as a reader sees them, in the library's summary and on the command line."""

from collections.abc import Mapping
from typing import Any

from survstream.stats import checks
from survstream.stats.answers.inference import Z_95, exponentiate

Description = Mapping[str, Any]  # a fit, with the keys of the estimate message
Table = list[list[str]]  # the headings first
SHOWN_LEVELS = 5
CHECK_LEVEL = checks.LEVEL


def coefficient_table(fit: Description) -> Table:
    count = len(fit["taus"])
    levels = (
        [*range(19, count - 1, 20), count - 1]
        if 60 < count < 100
        else chosen_levels(count, SHOWN_LEVELS)
    )
    rows = (
        [term, *(_with_error(fit["beta"][k][j], fit["se"][k][j]) for k in levels)]
        for j, term in enumerate(fit["terms"])
    )
    return [[f"log {_time(fit)} (SE)", *(f"tau {fit['taus'][k]:g}" for k in levels)], *rows]


def effect_table(fit: Description) -> Table:
    table = [
        ["average", "tau", f"{_time(fit)} ratio (95% interval)", "p: no effect", "p: constant"]
    ]
    for effect in fit.get("effects") or ():
        if effect["term"] != fit["terms"][0]:
            limits = (exponentiate(effect["average"] + s * Z_95 * effect["se"]) for s in (-1, 1))
            ratio = f"{figure(effect['time_ratio'])} ({span(*map(float, limits))})"
            tests = p_value(effect["p_no_effect"]), p_value(effect["p_constant"])
            levels = f"{effect['tau_from']:g} to {effect['tau_to']:g}"
            table.append([effect["term"], levels, ratio, *tests])
    return table


def covariate_table(fit: Description) -> Table:
    """Only those of several terms: the others' tests are in the table of effects."""
    rows = (
        [test["covariate"], str(len(test["terms"])), p_value(test["p_value"])]
        for test in fit.get("covariate_tests") or ()
        if len(test["terms"]) > 1
    )
    return [["all its terms together", "terms", "p: no effect"], *rows]


def tables(fit: Description) -> list[Table]:
    every = coefficient_table(fit), effect_table(fit), covariate_table(fit)
    return [table for table in every if len(table) > 1]


def notes(fit: Description) -> list[str]:
    grouped: dict[tuple[float, float, str], list[str]] = {}
    for blank in fit["blanks"]:
        run = blank["tau_from"], blank["tau_to"], blank["explanation"]
        grouped.setdefault(run, []).append(blank["term"])
    found = net_note(fit.get("horizon")) + [
        f"Not identified: {', '.join(terms)} at tau {low:g}{f' to {high:g}' * (high > low)}: {why}."
        for (low, high, why), terms in grouped.items()
    ]
    found += [f"Not available: {note}." for note in fit.get("unavailable", [])]
    found += _check_notes(fit)
    found += landmark_note(fit.get("landmark", 0))
    if (drift := fit.get("drift")) and drift["alarms"]:
        when = "do not" if drift["alarm"] else "did not, at some point,"
        found.append(f"Drift: new cases {when} follow the model. Is the stream sorted by outcome?")
    if fit.get("moved"):
        due = ", and a refit is due" if fit["refit_due"] else ""
        found.append(f"Streamed: it has moved {fit['moved']:.2g} SE since it was exact{due}.")
    if count := fit["diagnostics"]["unconverged_levels"]:
        found.append(f"The solver did not converge at {count} levels of the latest batch.")
    return found


def net_note(horizon: float | None) -> list[str]:
    if horizon is None:
        return []
    return [
        "Net survival: times are those to a death of the disease, if no other cause could kill. "
        f"Deaths that the life table expects are taken off, and follow-up is cut at {horizon:g}."
    ]


def landmark_note(landmark: float) -> list[str]:
    return [f"Times are counted from {landmark:g}, among those who outlasted it."] * (landmark > 0)


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )


def chosen_levels(count: int, most: int) -> list[int]:
    return sorted({max(round(count * (i + 1) / most) - 1, 0) for i in range(most)})


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:#.4g}".rstrip(".")


def span(lower: float, upper: float) -> str:
    return f"{figure(lower)} to {figure(upper)}"


def p_value(p: float | None, equals: str = "") -> str:
    return "-" if p is None else "<0.001" if p < 0.001 else f"{equals}{p:.3f}"


def _time(fit: Description) -> str:
    return "net time" if fit.get("net") else "time"


def _check_notes(fit: Description) -> list[str]:
    """A message of an earlier release has no advice, so all its findings are raised."""
    advice = {one["name"]: one for one in fit.get("check_advice") or ()}
    failed = (check for check in fit.get("checks") or () if check["p_value"] < CHECK_LEVEL)
    found, minor = [], []
    for check in sorted(failed, key=lambda check: -(check["misfit"] or 0)):
        own = advice.get(check["name"], {"grade": "major", "remedy": ""})
        if own["grade"] == "major":
            found.append(f"Model check: {check['finding']}. {own['remedy']}".rstrip())
        else:
            minor.append(check["name"])
    small = f"Too small or too uncertain to change a conclusion: the checks {', '.join(minor)}."
    return found + [small] * bool(minor)


def _with_error(beta: float | None, se: float | None) -> str:
    if beta is None:
        return "-"
    if se is None or not 1e-5 < se < 1e5:
        return f"{beta:.3g}" + ("" if se is None else f" ({se:.2g})")
    decimals = max(1 - int(f"{se:.1e}".partition("e")[2]), 0)  # two figures of the error
    return f"{beta:.{decimals}f} ({se:.{decimals}f})"
