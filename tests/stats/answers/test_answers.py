"""Bands, tests, predictions and drift."""

import numpy as np
import pytest

from survstream import InputError, OnlineCQR
from survstream.stats import inference
from survstream.stats.simulation import DESIGNS, Sample
from tests.support.scenarios import NORMAL, TAUS, Stream, follow_rounds, streamed, yearly_rounds


@pytest.fixture(scope="module")
def fit():
    return streamed(Stream(NORMAL.sample(20_000, np.random.default_rng(0)).batches(1000)))


def test_the_band_for_independent_levels_is_sidaks():
    effect = inference.summarise(TAUS[:10], np.full(10, 0.1), 0.01 * np.eye(10), None)
    assert effect.band_multiplier == pytest.approx(2.80, abs=0.07)
    assert (effect.average, effect.se) == pytest.approx((0.1, 0.1 / np.sqrt(10)))
    assert effect.p_no_effect == pytest.approx(1 - 0.6827**10, abs=0.02)
    assert effect.p_constant == pytest.approx(1)


def test_bands_and_tests_hold_their_level():
    random, covered, no_effect, constant = np.random.default_rng(1), [], [], []
    truth = np.column_stack([NORMAL.truth(TAUS), np.zeros(50)])[9:]
    for _ in range(200):
        X, time, event = NORMAL.sample(6000, random)
        sample = Sample(np.column_stack([X, random.standard_normal(6000)]), time, event)
        fit = streamed(Stream(sample.batches(2000), warmup=2000))
        (lower, upper), effects = fit.bands(), fit.effects()
        covered.append(((lower[9:] <= truth) & (truth <= upper[9:])).all(axis=0))
        no_effect.append(effects["x3"].p_no_effect)
        constant += [effects[term].p_constant for term in ("x1", "x2", "x3")]
    assert 0.92 <= np.mean(covered) <= 0.98
    assert 0.02 <= np.mean(np.array(constant) < 0.05) <= 0.08
    assert 0.12 <= np.mean(np.array(no_effect) < 0.2) <= 0.28


def test_the_band_allows_for_the_smoothness_of_a_streamed_curve():
    random = np.random.default_rng(2)
    streams = (Stream(NORMAL.sample(8000, random).batches(1000), warmup=2000) for _ in range(40))
    fits = [streamed(stream) for stream in streams]
    observed = np.diff([fit.beta[9:, 1] for fit in fits]).var(axis=0).mean()
    sandwich = np.mean([fit.term_covariance[1] for fit in fits], axis=0)
    allowed = inference._smoothed(TAUS, sandwich, fits[0].smoothing)
    steps = np.diff(np.eye(50)[9:], axis=0)
    assert observed / np.diag(steps @ sandwich @ steps.T).mean() < 0.45
    assert 0.65 < observed / np.diag(steps @ allowed @ steps.T).mean() < 1.15


def test_a_varying_effect_is_detected():
    sample = DESIGNS["heteroscedastic"].sample(40_000, np.random.default_rng(3))
    effects = streamed(Stream(sample.batches(2000))).effects()
    assert effects["x2"].p_constant < 0.01 < effects["x1"].p_constant
    assert effects["x1"].p_no_effect < 0.001


def test_a_range_limits_the_band(fit):
    lower, _ = fit.bands((0.2, 0.3))
    assert np.isfinite(lower[:, 1]).tolist() == [0.2 <= tau <= 0.3 for tau in TAUS]
    assert (lower[19:30] < fit.lower[19:30]).all()
    assert fit.effects((0.2, 0.3))["x1"].average == pytest.approx(fit.beta[19:30, 1].mean())
    with pytest.raises(InputError, match="no level"):
        fit.bands((0.8, 0.9))


def test_predictions_cover_the_truth_and_never_decrease(fit):
    truth, predicted = np.exp(NORMAL.truth(TAUS) @ [1, 0.8, 1]), fit.predict({"x2": 1, "x1": 0.8})
    assert np.abs(np.log(predicted.time / truth))[4:].max() < 0.08
    assert np.mean((predicted.lower < truth) & (truth < predicted.upper)) > 0.8
    np.testing.assert_allclose(fit.predict([0, 0]).upper[9:], np.exp(fit.upper[9:, 0]))
    assert (np.diff(fit.beta @ [1, 60, 0]) < 0).any()
    far = fit.predict([60, 0], extrapolate=True)
    assert (np.diff([far.time, far.lower, far.upper]) >= 0).all()
    with pytest.raises(InputError, match="must name"):
        fit.predict({"x1": 1})


def test_drift_follows_the_model_and_not_the_covariate_mix():
    random, model = np.random.default_rng(4), OnlineCQR(TAUS)
    X = np.column_stack([0.7 + 0.3 * random.random(30_000), random.random(30_000) < 0.9])
    other_mix = NORMAL.censor(X, NORMAL.event_times(X, random), random)
    for batch in NORMAL.sample(30_000, random).batches(1000) + other_mix.batches(1000):
        model.update(*batch)
    assert model.estimate().drift.alarms == 0

    X = NORMAL.covariates(3000, random)
    for batch in NORMAL.censor(X, NORMAL.event_times(X, random) * np.exp(0.3), random).batches(100):
        model.update(*batch)
    assert model.estimate().drift.alarm


def test_drift_catches_a_sorted_stream_and_ignores_amendments():
    random = np.random.default_rng(5)
    sample = NORMAL.sample(15_000, random)
    assert streamed(Stream(sample.take(np.argsort(sample.event)).batches(1000))).drift.alarms
    assert follow_rounds(yearly_rounds(2000, random)[0], OnlineCQR(TAUS)).drift.alarms == 0
