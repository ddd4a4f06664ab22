"""A fit as the estimate message of schemas/estimate.avsc, and that message as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from survstream.errors import InputError, NotAvailable, NumericalFailure
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Outcome
from survstream.stats.answers.fit import Fit
from survstream.stats.compiled import Array

Message = dict[str, Any]
_CSV_GRIDS = ("beta", "se", "lower", "upper", "band_lower", "band_upper", "time_ratio")


class Describer:
    """Writes the messages of one model."""

    def __init__(self, mapper: Mapper) -> None:
        self._mapper, self._spec = mapper, mapper.spec
        self._descriptions = list(mapper.spec.descriptions.values())
        for name, profile in self._spec.profiles.items():
            try:
                mapper.read_profile(profile)
            except InputError as error:
                raise InputError(f"model.profiles.{name}: {error}") from None

    def estimate(
        self, fit: Fit, sequence: int, counts: Mapping[str, int], created_at: int | None = None
    ) -> Message:
        if np.isinf(fit.beta).any() or np.isinf(fit.se).any():
            raise NumericalFailure("the estimate is not finite")
        predictions = [
            self.prediction(fit, profile, name) for name, profile in self._spec.profiles.items()
        ]
        warnings = [*fit.warnings, *self._strays(fit)]
        for prediction in predictions:  # a nested record of the schema can gain no field
            if outside := prediction.pop("outside"):
                warnings.append(f"the profile {prediction['name']!r} {extrapolation(outside)}")
        return {
            "model": self._spec.name,
            "sequence": sequence,
            "created_at": created_at,
            "method": fit.method,
            "n_records": fit.n_records,
            "n_events": fit.n_events,
            "n_left_out": counts.get(Outcome.LEFT_OUT, 0),
            "n_rejected": counts.get(Outcome.REJECTED, 0),
            "warming_up": fit.warming_up,
            "terms": list(fit.terms),
            "descriptions": self._descriptions,
            "taus": fit.taus.tolist(),
            "beta": _nullable(fit.beta),
            "se": _nullable(fit.se),
            "lower": _nullable(fit.lower),
            "upper": _nullable(fit.upper),
            "max_identified_tau": highest_identified(fit),
            "blanks": [vars(blank) for blank in fit.blanks],
            "diagnostics": vars(fit.diagnostics),
            "time_ratio": _nullable(fit.time_ratio),
            **self._across_levels(fit),
            "predictions": predictions,
            "drift": vars(fit.drift) if fit.drift else None,
            **vars(fit.exactness),
            "warnings": warnings,
        }

    def prediction(self, fit: Fit, profile: Mapping[str, Any], name: str = "") -> Message:
        predicted = fit.predict(self._mapper.read_profile(profile))
        return {
            "name": name,
            "profile": {key: str(value) for key, value in profile.items()},
            "taus": fit.taus.tolist(),
            "time": _nullable(predicted.time),
            "lower": _nullable(predicted.lower),
            "upper": _nullable(predicted.upper),
            "outside": list(predicted.outside),
        }

    def _strays(self, fit: Fit) -> list[str]:
        """One that came before there were others to judge it by, or before values were judged."""
        unbounded = {
            term
            for name, covariate in self._spec.covariates.items()
            if not (covariate.range or covariate.levels)
            for term in covariate.terms(name)
        }
        return [
            f"{term!r} holds a value so far from the others that it alone moves the estimate: "
            "give it a range or missing codes, and amend that case or run `survstream state reset`"
            for term in fit.stray_terms()
            if term in unbounded
        ]

    def _across_levels(self, fit: Fit) -> Message:
        try:
            effects = fit.effects(self._spec.tau_range)
        except NotAvailable as error:
            notes = [str(error)] + ["only 'joint' tests for drift"] * (fit.method == "mm")
            return {"band_lower": None, "band_upper": None, "effects": None, "unavailable": notes}
        lower, upper = fit.bands_of(effects)
        return {
            "band_lower": _nullable(lower),
            "band_upper": _nullable(upper),
            "effects": [{"term": term} | vars(effect) for term, effect in effects.items()],
            "unavailable": [],
        }


def extrapolation(outside: list[str]) -> str:
    return f"lies outside the data in {', '.join(outside)}, so its prediction is an extrapolation"


def highest_identified(fit: Fit) -> float | None:
    """The top level at which every term that is known anywhere is known."""
    known = ~np.isnan(fit.beta)
    complete = known[:, known.any(axis=0)].all(axis=1) & known.any(axis=1)
    return float(fit.taus[complete].max()) if complete.any() else None


def estimate_csv(message: Message) -> str:
    grids = [name for name in _CSV_GRIDS if message.get(name)]
    rows = (
        [message["model"], message["sequence"], tau, term, *(message[name][k][j] for name in grids)]
        for k, tau in enumerate(message["taus"])
        for j, term in enumerate(message["terms"])
    )
    return _csv(["model", "sequence", "tau", "term", *grids], rows)


def prediction_csv(prediction: Message) -> str:
    columns = (prediction[name] for name in ("taus", "time", "lower", "upper"))
    return _csv(["tau", "time", "lower", "upper"], zip(*columns, strict=True))


def _csv(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_as_text, r) for r in rows)])
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def _nullable(values: Array) -> Any:
    blank = np.isnan(values)
    if not blank.any():
        return values.tolist()
    cells = values.astype(object)
    cells[blank] = None
    return cells.tolist()
