"""The score tests for terms that a model leaves out."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2, kstest

from survstream import OnlineCQR
from survstream.stats.joint.probes import MAX_PROBES
from survstream.stats.simulation import Sample
from tests.support.registry import Registry
from tests.support.scenarios import FRONTIERS, NORMAL, TAUS, single_fit


def bent(n, bend, seed=0):
    random = np.random.default_rng(seed)
    X = NORMAL.covariates(n, random)
    square = 12 * (X[:, 0] - 0.5) ** 2 - 1
    return NORMAL.censor(X, NORMAL.event_times(X, random) * np.exp(bend * square), random)


def test_a_bend_is_named_and_measured_like_the_fit_that_adds_it():
    X, time, event = bent(30_000, 0.05)
    checks = single_fit(Sample(X, time, event)).checks
    assert list(checks) == ["x1: bend", "x1 * x2"]
    bend, product = checks.values()
    assert (bend.term, bend.covariates) == ("a spline in x1", ("x1",))
    assert (product.term, product.covariates) == ("the interaction x1 * x2", ("x1", "x2"))
    assert product.p_value == pytest.approx(1 - (1 - product.p_unadjusted) ** 2)
    assert product.p_value > 0.05

    wider = single_fit(Sample(np.column_stack([X, X[:, 0] ** 2]), time, event))
    wald = wider.covariate_tests((0.01, 0.5))["x3"].p_value
    assert chi2.isf(bend.p_unadjusted, 2) == pytest.approx(chi2.isf(wald, 2), rel=0.2)
    assert bend.misfit == pytest.approx(wider.beta[:, 3].mean() / np.sqrt(180), rel=0.15)
    assert "x1: bend" not in wider.checks  # the model now holds the square


@pytest.mark.parametrize("sampler", [NORMAL.sample, FRONTIERS["90% censoring"][0]])
def test_p_values_of_a_right_model_are_uniform(sampler):
    random = np.random.default_rng(1)
    fits = [single_fit(sampler(2000, random), TAUS[:30]) for _ in range(100)]
    p_values = [check.p_unadjusted for fit in fits for check in fit.checks.values()]
    assert len(p_values) > 150
    assert kstest(p_values, "uniform").pvalue > 0.01


def test_checks_follow_a_stream_its_retractions_and_its_storage():
    sample, model = bent(20_000, 0.06), OnlineCQR(TAUS)
    for batch in sample.batches(1000):
        model.update(*batch)
    wrong = bent(500, -1, seed=1)
    model.update(*wrong).retract(*wrong)
    checks, single = model.estimate().checks, single_fit(sample).checks
    statistics = [chi2.isf(one["x1: bend"].p_unadjusted, 2) for one in (checks, single)]
    assert statistics[0] == pytest.approx(statistics[1], rel=0.1)
    assert statistics[0] > 20
    assert model._state.restore(model._state.arrays()).estimate().checks == checks
    assert pickle.loads(pickle.dumps(model.estimate())).checks == checks


def test_checks_depend_on_neither_units_nor_the_scale_of_weights():
    (X, time, event), found = bent(3000, 0.05), []
    weights = np.random.default_rng(0).uniform(1, 3, 3000)
    for shift, scale in [(0, 1), (2000, 1e6)]:
        model = OnlineCQR(TAUS).update((X + shift) * scale, time, event, weights=weights * scale)
        found.append([[one.p_value, one.misfit] for one in model.estimate().checks.values()])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_a_registry_is_flagged_and_exclusive_levels_are_not_multiplied():
    checks = single_fit(Registry.simulate(30_000, np.random.default_rng(0)).known()).checks
    assert checks["x1: bend"].p_value < 1e-6
    assert checks["x1 * x4"].p_value < 1e-6
    assert "x3 * x4" not in checks


@pytest.mark.parametrize("records", [6, 3000])
def test_a_model_without_events_passes_no_check(records):
    X, time, event = NORMAL.sample(records, np.random.default_rng(0))
    assert single_fit(Sample(X, time, 0 * event)).checks == {}


def test_a_misfit_that_too_few_records_measure_is_blank():
    random = np.random.default_rng(0)
    fits = [single_fit(NORMAL.sample(55, random)) for _ in range(200)]
    misfits = np.array([check.misfit for fit in fits for check in fit.checks.values()])
    assert 0 < np.isnan(misfits).mean() < 0.5
    assert np.nanmax(misfits) < 4  # the true one is 0, and its standard error at most 1

    fit = next(fit for fit in fits if any(np.isnan(c.misfit) for c in fit.checks.values()))
    failed = {name: replace(check, p_value=0.001) for name, check in fit.checks.items()}
    assert "too few records tell by how much" in replace(fit, checker=lambda: failed).summary()


def test_bends_come_first_up_to_the_limit_and_checks_can_be_off():
    random = np.random.default_rng(2)
    X, time, event = NORMAL.sample(3000, random)
    X = np.column_stack([X[:, 0], random.standard_normal((3000, 4))])
    names = list(OnlineCQR(TAUS[:10]).update(X, time, event).estimate().checks)
    assert len(names) == MAX_PROBES
    assert names[:6] == [f"x{j}: bend" for j in range(1, 6)] + ["x1 * x2"]
    model = OnlineCQR(TAUS[:10], checks=False, warmup=0).update(X, time, event)
    assert model.estimate().checks == {}
    assert not any("probe" in name for name in model._state.arrays())
