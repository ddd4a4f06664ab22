"""A fit as the estimate message of schemas/estimate.avsc, and that message as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from survstream.errors import InputError, NumericalFailure
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Outcome
from survstream.stats.answers.contrasts import DRAWN_VALUES, Spline
from survstream.stats.answers.description import describe, nullable
from survstream.stats.answers.fit import Fit
from survstream.stats.answers.survival import Survival

Message = dict[str, Any]
_CSV_GRIDS = ("beta", "se", "lower", "upper", "band_lower", "band_upper", "time_ratio")


class Describer:
    """Writes the messages of one model."""

    def __init__(self, mapper: Mapper) -> None:
        self._mapper, self._spec = mapper, mapper.spec
        self._descriptions = list(mapper.spec.descriptions.values())
        self._groups, self._unbounded = self._spec.groups, self._spec.unbounded
        self._splines = {
            name: _spline(mapper, name) for name, c in self._spec.covariates.items() if c.knots
        }
        for name, profile in self._spec.profiles.items():
            try:
                mapper.read_profile(profile)
            except InputError as error:
                raise InputError(f"model.profiles.{name}: {error}") from None

    def estimate(
        self,
        fit: Fit,
        sequence: int,
        counts: Mapping[str, int],
        created_at: int | None = None,
        stratum: Sequence[str] = (),
    ) -> Message:
        if np.isinf(fit.beta).any() or np.isinf(fit.se).any():
            raise NumericalFailure("the estimate is not finite")
        predictions = [
            self.prediction(fit, profile, name) for name, profile in self._spec.profiles.items()
        ]
        warnings, survival = [*fit.warnings, *self._strays(fit)], []
        for prediction in predictions:  # a nested record of the schema can gain no field
            if at_times := prediction.pop("survival", None):
                survival.append({"name": prediction["name"]} | at_times)
            if outside := prediction.pop("outside", None):
                warnings.append(f"the profile {prediction['name']!r} {extrapolation(outside)}")
        return {
            "model": self._spec.name,
            "sequence": sequence,
            "created_at": created_at,
            "n_left_out": counts.get(Outcome.LEFT_OUT, 0),
            "n_rejected": counts.get(Outcome.REJECTED, 0),
            **describe(fit, self._spec.tau_range, self._groups, self._splines),
            "descriptions": self._descriptions,
            "predictions": predictions,
            "warnings": warnings,
            "landmark": self._spec.landmark,
            "survival": survival,
            "stratum": dict(zip(self._spec.by, stratum, strict=True)),
        }

    def prediction(
        self,
        fit: Fit,
        profile: Mapping[str, Any],
        name: str = "",
        times: Sequence[float] | None = None,
        given: float = 0,
    ) -> Message:
        """With survival at `times`, which are by default those of `survival_at` after `given`."""
        row = self._mapper.read_profile(profile)
        if times is None:
            times = [time for time in self._spec.survival_at if time > given]
        predicted, survival = fit.predict(row), fit.survival(row, times, given) if times else None
        return {
            "name": name,
            "profile": {key: str(value) for key, value in profile.items()},
            "taus": fit.taus.tolist(),
            **{part: nullable(getattr(predicted, part)) for part in ("time", "lower", "upper")},
            **({"outside": list(predicted.outside)} if predicted.outside else {}),
            **({"survival": _survival(survival)} if survival else {}),
        }

    def _strays(self, fit: Fit) -> list[str]:
        """One that came before there were others to judge it by, or before values were judged."""
        return [
            f"{term!r} holds a value so far from the others that it alone moves the estimate: "
            "give it a range or missing codes, and amend that case or run `survstream state reset`"
            for term in fit.stray_terms()
            if term in self._unbounded
        ]


def _spline(mapper: Mapper, name: str) -> Spline:
    """From its first knot to its last."""
    covariates = mapper.spec.covariates
    others = {
        other: (c.groups or c.categories or [c.example or (c.range or [1])[-1]])[0]
        for other, c in covariates.items()
    }
    knots, terms = covariates[name].knots, list(covariates[name].terms(name))
    values = np.linspace(knots[0], knots[-1], DRAWN_VALUES)
    rows = np.array([mapper.read_profile(others | {name: value}) for value in values.tolist()])
    return Spline(terms, values, rows[:, [mapper.spec.terms.index(term) - 1 for term in terms]])


def _survival(survival: Survival) -> Message:
    parts = {p: nullable(getattr(survival, p)) for p in ("times", "probability", "lower", "upper")}
    return parts | {"given": survival.given, "blank": "; ".join(survival.blanks)}


def stratum_name(message: Message) -> str:
    return "/".join(message.get("stratum", {}).values())


def key_of(message: Message) -> str:
    """On the output topic: the model's name, and then its stratum's values."""
    return "/".join([message["model"], *message.get("stratum", {}).values()])


def extrapolation(outside: list[str]) -> str:
    return f"lies outside the data in {', '.join(outside)}, so its prediction is an extrapolation"


def estimate_csv(message: Message) -> str:
    grids = [name for name in _CSV_GRIDS if message.get(name)]
    stratum = {"stratum": stratum_name(message)} if message.get("stratum") else {}
    rows = (
        [
            message["model"],
            message["sequence"],
            tau,
            term,
            *(message[name][k][j] for name in grids),
            *stratum.values(),
        ]
        for k, tau in enumerate(message["taus"])
        for j, term in enumerate(message["terms"])
    )
    return _csv(["model", "sequence", "tau", "term", *grids, *stratum], rows)


def prediction_csv(prediction: Message) -> str:
    columns = (prediction[name] for name in ("taus", "time", "lower", "upper"))
    return _csv(["tau", "time", "lower", "upper"], zip(*columns, strict=True))


def survival_csv(survival: Message) -> str:
    columns = (survival[name] for name in ("times", "probability", "lower", "upper"))
    rows = ([survival["given"], *row] for row in zip(*columns, strict=True))
    return _csv(["given", "time", "probability", "lower", "upper"], rows)


def _csv(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_as_text, r) for r in rows)])
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
