"""A configured model as the estimators take it."""

import numpy as np

from survstream.model.statistics import Statistics
from survstream.model.tables import SurvivalSums
from survstream.records.spec import ModelSpec
from survstream.stats.estimator import Covariate, Setup
from survstream.stats.online import new_estimator


def empty_statistics(spec: ModelSpec) -> Statistics:
    """What each stratum starts from. A kind of exact sums joins the model here, under its name."""
    sums = {"survival": SurvivalSums.empty(spec)}
    return Statistics(new_estimator(spec.method, setup_of(spec)), sums)


def setup_of(spec: ModelSpec) -> Setup:
    terms = spec.terms
    covariates = tuple(
        Covariate(name, tuple(map(terms.index, c.terms(name))), not (c.categories or c.knots))
        for name, c in spec.covariates.items()
    )
    return Setup(
        np.array(spec.taus),
        terms,
        spec.seed,
        spec.warmup,
        spec.resamples,
        literal_grid=spec.literal_grid,
        min_events_above=spec.min_events_above,
        weighted=spec.weight is not None,
        delayed=spec.is_delayed,
        covariates=covariates,
        checks=spec.checks,
        landmark=spec.landmark,
        net=spec.net_survival,
    )
