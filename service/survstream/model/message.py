"""A fit as the estimate message of schemas/estimate.avsc."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survstream.errors import InputError, NumericalFailure
from survstream.model.remedies import remedy
from survstream.records.outcomes import Outcome
from survstream.records.quality.design import absent_reference, stand_ins
from survstream.records.reading.strata import name_of
from survstream.records.reading.terms import TermReader
from survstream.records.spec import ModelSpec
from survstream.stats.answers.contrasts import Spline
from survstream.stats.answers.description import describe, nullable
from survstream.stats.answers.fit import Fit
from survstream.stats.answers.prediction import Prediction
from survstream.stats.answers.survival import Survival
from survstream.stats.compiled import Array

Message = dict[str, Any]


class MessageWriter:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec, self.read_profile = spec, TermReader(spec).read_profile
        self._descriptions = list(spec.descriptions.values())
        self._groups, self._unbounded = self._spec.groups, self._spec.unbounded
        self._splines = {name: self._spline(name) for name, c in spec.covariates.items() if c.knots}
        for name, profile in self._spec.profiles.items():
            try:
                self.read_profile(profile)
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
        absent = {} if fit.totals is None else stand_ins(self._spec, fit.totals)
        warnings += [absent_reference(self._spec, *one) for one in absent.items()]
        blanks, described = {}, describe(fit, self._spec.tau_range, self._groups, self._splines)
        for advice in described["check_advice"]:
            advice["remedy"] = remedy(self._spec, fit, fit.checks[advice["name"]])
        for prediction in predictions:  # a nested record of the schema can gain no field
            if blank := prediction.pop("blank", None):
                blanks[prediction["name"]] = blank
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
            **described,
            "descriptions": self._compared_with(absent),
            "predictions": predictions,
            "prediction_blanks": blanks,
            "warnings": warnings,
            "survival": survival,
            "stratum": dict(zip(self._spec.by, stratum, strict=True)),
            "time_unit": self._spec.time_unit,
            "tables": [],
            "curves": [],
        }

    def prediction(
        self,
        fit: Fit,
        profile: Mapping[str, Any],
        name: str = "",
        times: Sequence[float] | None = None,
        given: float = 0,
        extrapolate: bool = False,
    ) -> Message:
        """With survival at `times`, which are by default those of `survival_at` after `given`."""
        row = self.read_profile(profile)
        if times is None:
            times = [time for time in self._spec.survival_at if time > given]
        predicted = fit.predict(row, extrapolate=extrapolate)
        survival = fit.survival(row, times, given, extrapolate=extrapolate) if times else None
        return {
            "name": name,
            "profile": {key: str(value) for key, value in profile.items()},
            "taus": fit.taus.tolist(),
            **{part: nullable(getattr(predicted, part)) for part in ("time", "lower", "upper")},
            **({"outside": list(predicted.outside)} if predicted.outside else {}),
            **({"blank": "; ".join(predicted.blanks)} if predicted.blanks else {}),
            **(_marks(predicted) if extrapolate else {}),
            **(
                {"survival": _survival(survival) | (_marks(survival) if extrapolate else {})}
                if survival
                else {}
            ),
        }

    def answer(self, fit: Fit, profile: Mapping[str, Any], **asked: Any) -> Message:
        """A prediction that stands alone, and so repeats the estimate's warnings."""
        warnings = {"warnings": list(fit.warnings)} if fit.warnings else {}
        net = {"net": True, "horizon": fit.horizon} if fit.net else {}
        return self.prediction(fit, profile, **asked) | warnings | net

    def _compared_with(self, levels: Mapping[str, str]) -> list[str]:
        """The terms' descriptions, with these levels in place of references that have no cases."""
        found = self._descriptions
        for name, stand_in in levels.items():
            reference, *others = self._spec.covariates[name].categories
            for level in others:
                now = "(the reference)" if level == stand_in else f"vs {stand_in}"
                before, after = f"{name}: {level} vs {reference}", f"{name}: {level} {now}"
                found = [words.replace(before, after) for words in found]
        return found

    def _strays(self, fit: Fit) -> list[str]:
        """One that came before there were others to judge it by, or before values were judged."""
        return [
            f"{term!r} holds a value so far from the others that it alone moves the estimate: "
            "give it a range or missing codes, and amend that case or run `survstream state reset`"
            for term in fit.stray_terms()
            if term in self._unbounded
        ]

    def _spline(self, name: str) -> Spline:
        """From its first knot to its last."""
        covariates = self._spec.covariates
        others = {
            other: (c.groups or c.categories or [c.example or (c.range or [1])[-1]])[0]
            for other, c in covariates.items()
        }

        def made(values: Array) -> dict[str, Array]:
            rows = np.array([self.read_profile(others | {name: x}) for x in values.tolist()])
            return dict(zip(self._spec.terms[1:], rows.T, strict=True))

        knots = covariates[name].knots
        return Spline.between(knots[0], knots[-1], list(covariates[name].terms(name)), made)


def _marks(answer: Prediction | Survival) -> Message:
    assert answer.extrapolated is not None
    return {"extrapolated": answer.extrapolated.tolist()}


def _survival(survival: Survival) -> Message:
    parts = {p: nullable(getattr(survival, p)) for p in ("times", "probability", "lower", "upper")}
    return parts | {"given": survival.given, "blank": "; ".join(survival.blanks)}


def stratum_name(message: Message) -> str:
    return name_of(message.get("stratum", {}).values())


def key_of(message: Message) -> str:
    """On the output topic: the model's name, and then its stratum's values."""
    model: str = message["model"]
    return f"{model}/{stratum_name(message)}" if message.get("stratum") else model


def extrapolation(outside: list[str]) -> str:
    return f"lies outside the data in {', '.join(outside)}, so its prediction is an extrapolation"
