"""The model's survival held against what was observed, group by group. See docs/checks.md."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from survstream.model.gate import Gate
from survstream.model.remedies import distinct_rounded
from survstream.records.spec import ModelSpec
from survstream.records.spec.covariates import band_names
from survstream.stats.answers.comparison import _mean_survival
from survstream.stats.answers.description import nullable
from survstream.stats.answers.fit import Fit
from survstream.stats.answers.inference import Z_95
from survstream.stats.compiled import Array
from survstream.stats.rows import Rows
from survstream.stats.tables._measures import Estimates
from survstream.stats.tables._settings import PER_YEAR
from survstream.stats.tables._sums import FollowedCases, Sums

_LARGE, _CLEAR = 0.05, 3.0  # a gap that is raised: in survival, and in standard errors
_MOST_STEPS, _MOST_AVERAGED = 30, 50_000
_CURVES = ("observed", "lower", "upper", "n_at_risk", "model")


@dataclass(frozen=True)
class Calibration:
    """Made from a stratum's rows at an exact fit, and kept until the next."""

    times: Array
    groups: Array  # each one's covariate by its place, the start of its band, its cases and events
    curves: Array  # by group and time: each of _CURVES, and then the gap's standard error
    made: Array  # when, in milliseconds

    @classmethod
    def of(cls, spec: ModelSpec, fit: Fit, rows: Rows) -> "Calibration":
        times = _times(min(fit.follow_up_end or np.inf, rows.time.max()), spec.time_unit)
        table = np.zeros((len(rows), 1 + len(spec.covariates)), np.int32)
        described = [(-1.0, np.nan)]
        for place, name in enumerate(spec.covariates):
            starts, own = bands_of(spec, name, rows)
            table[:, place + 1] = own + len(described)
            described += [(place, start) for start in starts]
        observed, se, counts = _observed(spec, rows, table, len(described), times)

        step = len(rows) // _MOST_AVERAGED + 1
        some = table[::step]
        members = [some[:, int(place) + 1] == g for g, (place, _) in enumerate(described)]
        model, unknown = _mean_survival(
            fit, rows.take(slice(None, None, step)), times, members
        ).swapaxes(0, 1)
        curves = np.array([*observed, model + 0 * observed[0], se + unknown / Z_95])
        groups = np.column_stack([described, counts])
        return cls(times, groups, curves.swapaxes(0, 1), np.array([time.time() * 1000 // 1]))

    def by_covariate(self, gate: Gate) -> list[dict[str, Any]]:
        """A covariate with a small group is withheld whole, or the others would give it away."""
        spec, found = gate.spec, list[dict[str, Any]]()
        for place, name in enumerate(["", *spec.covariates], start=-1):
            own = np.flatnonzero(self.groups[:, 0] == place)
            _, starts, *counts = self.groups[own].T
            is_shown = all(gate.admits(n, events) for n, events in zip(*counts, strict=True))
            labels = _labels(spec, name, starts) if name else ["all cases"]
            if not is_shown:
                assert gate.rules
                why = f"one of its groups has {gate.rules.shortfall}, which [release] withholds"
                found.append({"covariate": name, "groups": [], "blank": why})
                continue
            groups = [self._group(g, label) for g, label in zip(own.tolist(), labels, strict=True)]
            found.append({"covariate": name, "groups": groups, "blank": ""})
        return found

    def arrays(self) -> dict[str, Array]:
        return {f"calibration_{name}": part for name, part in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Calibration | None":
        names = [f"calibration_{name}" for name in ("times", "groups", "curves", "made")]
        return cls(*(arrays[name] for name in names)) if names[0] in arrays else None

    def _group(self, place: int, label: str) -> dict[str, Any]:
        *curves, se = self.curves[place]
        gaps, shown = curves[-1] - curves[0], ~np.isnan(curves[0])
        group = {"label": label, "n_cases": int(self.groups[place, 2]), "gap": None}
        group |= {"times": self.times[shown].tolist()}
        group |= {n: nullable(c[shown].round(6)) for n, c in zip(_CURVES, curves, strict=True)}
        if np.isnan(gaps[1:]).all():
            return group
        is_large = (abs(gaps) >= _LARGE) & (abs(gaps) > _CLEAR * se)
        k = int(np.nanargmax(abs(gaps) + is_large))
        lower, upper = (gaps[k] + np.array([-Z_95, Z_95]) * se[k]).tolist()
        gap = {"time": self.times.item(k), "size": gaps.item(k), "lower": lower, "upper": upper}
        return group | {"gap": gap | {"is_large": bool(is_large[k])}}


def read_calibration(
    calibration: Calibration | None, gate: Gate, changes: int, made_at: int | None
) -> dict[str, Any]:
    """As the page shows it. `changes` counts the rows that have come or gone since it was made."""
    if calibration is None:
        remedy = "it comes with the next refit (`survstream state refit`)"
        if gate.spec.method == "mm":
            remedy = "method 'mm' keeps none, so use `survstream fit --report`"
        why = f"it needs the cases themselves, and only sums are at hand: {remedy}"
        return {"blank": why, "finding": "", "n_large": 0, "covariates": []}
    covariates = calibration.by_covariate(gate)
    named = [
        (f"{one['covariate']} {group['label']}".strip(), group["gap"])
        for one in covariates
        for group in one["groups"]
        if group["gap"]
    ]
    return {
        "blank": "",
        "finding": _finding(named, gate.spec),
        "n_large": sum(gap["is_large"] for _, gap in named),
        "covariates": covariates,
        "n_records": int(calibration.groups[0, 2]),
        "changes": changes,
        "made_at": made_at,
    }


def _finding(named: list[tuple[str, dict[str, Any]]], spec: ModelSpec) -> str:
    unit = spec.time_unit
    pair = "net survival and Pohar Perme's" if spec.net else "survival and the observed"
    if not named:
        return "the model's quantiles reach no time at which a group's survival was observed"
    name, gap = max(named, key=lambda pair: (pair[1]["is_large"], abs(pair[1]["size"])))
    size, lower, upper = (f"{100 * gap[key]:+.1f}" for key in ("size", "lower", "upper"))
    when = f"{gap['time']:.4g} {unit}" if unit else f"time {gap['time']:.4g}"
    largest = (
        f"the largest gap between the model's {pair} is {size} points "
        f"(95% interval {lower} to {upper}), for {name} at {when}"
    )
    if gap["is_large"]:
        curve = "Pohar Perme's" if spec.net else "the observed"
        return f"{largest}; for that group, trust {curve} curve, and see the model checks"
    return f"{largest}, which is too small or too uncertain to change a conclusion"


def bands_of(spec: ModelSpec, name: str, rows: Rows) -> tuple[list[float], Array]:
    """Where each group starts, and each row's group: a category's level, or a number's quartile."""
    covariate = spec.covariates[name]
    columns = [spec.terms.index(term) - 1 for term in covariate.terms(name)]
    if covariate.categories:
        levels = rows.covariates[:, columns] @ np.arange(1, len(columns) + 1)
        return [np.nan] * (len(columns) + 1), levels.astype(np.int64)
    values = covariate.natural(rows.covariates[:, columns[0]]).round(9)
    some = values[:: len(rows) // _MOST_AVERAGED + 1]
    cuts = np.quantile(some, [0.25, 0.5, 0.75], method="higher")
    if cuts[-1] == some.min():  # as in a rare 0/1
        cuts = np.unique(some)[1:2]
    starts = [cut for cut in distinct_rounded(cuts.tolist()) if some.min() < cut <= some.max()]
    return [-np.inf, *starts], np.digitize(values, starts)


def _labels(spec: ModelSpec, name: str, starts: Any) -> list[str]:
    if categories := spec.covariates[name].categories:
        return categories
    return band_names(starts[1:]) if len(starts) > 1 else ["any"]


def _times(end: float, unit: str | None) -> Array:
    """Round steps from 0, and finer ones at first, where the sickest groups' curves lie."""
    year = PER_YEAR[unit] if unit else 0
    if 2 * year <= end <= 60 * year:
        steps = year * np.array([1 / 12, 1 / 6, 1 / 4, 1 / 2, 1, 2])
    else:
        steps = 10 ** np.floor(np.log10(end / _MOST_STEPS)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(end / steps <= _MOST_STEPS)]
    counts = np.concatenate([np.arange(8) / 8, np.arange(4, 16) / 4, np.arange(4, _MOST_STEPS + 1)])
    times: Array = step * counts[step * counts <= end]
    return times


def pohar_perme(spec: ModelSpec, rows: Rows, times: Array) -> Array:
    """The net survival of these rows of a net model, at times that start with 0."""
    curve: Array = _observed(spec, rows, np.zeros((len(rows), 1), np.int64), 1, times)[0][0, 0]
    return curve


def _observed(
    spec: ModelSpec, rows: Rows, cells: Array, count: int, times: Array
) -> tuple[Array, Array, Array]:
    """By cell: survival, its limits and the number at risk; its error; the cases and events.

    For a model of net survival it is Pohar Perme's.
    """
    net, per_year = spec.net_survival, PER_YEAR[spec.time_unit or "years"]
    sums = Sums.zeros(np.append(times, np.inf), count, 0, rows.weighted, net is not None)
    sums = sums.holding(0, len(times))
    for block in rows.blocks():
        own = rows.take(block)
        people, life_table = (net.demography(own), net.life_table) if net else (None, None)
        columns = own.time, own.event, own.entry, own.weight, np.zeros(len(own), np.int64)
        sums = sums.add(FollowedCases(*columns, cells[block], people), 1, life_table, per_year)
    with np.errstate(all="ignore"):
        estimates = Estimates(sums)
        found = (estimates.net if net else estimates.observed)(np.arange(len(times)))
    later = np.array([found.estimate, found.lower, found.upper, found.n_at_risk, found.se])
    later = np.where(found.blank == 0, later, np.nan)[..., :-1]
    first = np.broadcast_arrays(1.0, 1.0, 1.0, estimates.n_at_zero, 0.0)
    *curves, se = np.concatenate([np.array(first)[..., None], later], axis=2)
    return np.array(curves), se, np.column_stack([sums.n_cases, found.n_events[:, -1]])
