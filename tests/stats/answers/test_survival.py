import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

from survstream import InputError, NotAvailable, OnlineCQR, peng_huang
from survstream.stats.simulation import Sample
from tests.support.reference import kaplan_meier
from tests.support.registry import Registry
from tests.support.scenarios import NORMAL, TAUS, Stream, streamed

SAMPLE = NORMAL.sample(4000, np.random.default_rng(0))


def test_a_saturated_model_gives_kaplan_meiers_survival():
    X, time, event = Registry.simulate(20_000, np.random.default_rng(1)).known()
    fit = OnlineCQR([0.6]).update(X[:, 2:], time, event).estimate()
    for stage, times in [([0, 0], [1, 12, 60]), ([1, 0], [12, 60]), ([0, 1], [3, 12])]:
        group = (X[:, 2:] == stage).all(axis=1)
        plain = kaplan_meier(time[group], event[group], times)
        assert fit.survival(stage, times).probability == pytest.approx(plain, abs=0.004)
        later = fit.survival(stage, times[-1], given=times[-2]).probability
        assert later == pytest.approx(plain[-1] / plain[-2], abs=0.004)


def test_the_limits_cover_the_truth():
    random, covered = np.random.default_rng(2), []
    truth = ndtr(-0.25 - np.log([0.3, 0.6]))
    truth = np.append(truth, truth[1] / truth[0])
    for _ in range(300):
        fit = streamed(Stream(NORMAL.sample(2000, random).batches(1000), warmup=1000))
        answers = fit.survival([0.5, 1], [0.3, 0.6]), fit.survival([0.5, 1], 0.6, given=0.3)
        lower, upper = np.hstack([[one.lower, one.upper] for one in answers])
        covered.append((lower <= truth) & (truth <= upper))
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.03)


def test_the_limits_cover_where_deaths_after_an_operation_come_first():
    random, covered = np.random.default_rng(0), []
    truth = 0.96 * np.exp(-((12 / 50) ** 1.5))
    for _ in range(150):
        early, end = random.random(300) < 0.04, random.uniform(1, 120, 300)
        time = np.where(early, random.exponential(0.3, 300), 50 * random.weibull(1.5, 300))
        group = (random.random((300, 1)) < 0.5) * 1.0
        fit = OnlineCQR(TAUS).update(group, np.minimum(time, end), time <= end).estimate()
        found = fit.survival([0], [12])
        covered.append(found.lower[0] <= truth <= found.upper[0])
    assert np.mean(covered) > 0.9


def test_before_any_event_the_limits_reach_one():
    random = np.random.default_rng(0)
    time = 16 + random.exponential(5, 3000)
    fit = OnlineCQR(TAUS).update(random.random((3000, 1)), time, np.ones(3000)).estimate()
    found = fit.survival([0.5], [12, 17])
    assert found.upper[0] == 1
    assert found.upper[1] < 0.9


def test_past_the_levels_it_is_blank_and_names_a_tau_max_that_reaches():
    short = OnlineCQR([0.2]).update(*SAMPLE).estimate().survival([0.5, 0], [0.3, 1.2])
    assert np.isnan([short.probability, short.lower, short.upper]).tolist() == [[False, True]] * 3
    tau_max = float(short.blanks[0].partition("tau_max of about ")[2].split()[0])
    assert tau_max <= 0.7
    reached = OnlineCQR([tau_max]).update(*SAMPLE).estimate().survival([0.5, 0], [1.2, 50])
    assert reached.lower[0] < ndtr(0.25 - np.log(1.2)) < reached.upper[0]
    whole = OnlineCQR([0.99]).update(*SAMPLE).estimate().survival([0.5, 0], 50)
    assert "longer follow-up" in whole.blanks[0]


def test_many_profiles_are_each_profile():
    fit, profiles = peng_huang(*SAMPLE, TAUS, resamples=20), SAMPLE.X[:4]
    for many in (profiles, pd.DataFrame(profiles, columns=["x1", "x2"])[["x2", "x1"]]):
        np.testing.assert_array_equal(fit.predict(many).upper[2], fit.predict(profiles[2]).upper)
        both = (fit.survival(one, [0.3, 0.4], given=0.2).lower for one in (many, profiles[2]))
        np.testing.assert_array_equal(next(both)[2], next(both))
    assert fit.predict({"x1": [0.1, 0.2, 7], "x2": 1}).outside == ("x1",)


def test_what_survival_cannot_answer_is_named():
    fit = OnlineCQR(TAUS, "mm", resamples=10).update(*SAMPLE).estimate()
    assert fit.survival([0.5, 0], [0, 0.5]).probability == pytest.approx([1, 0.83], abs=0.02)
    with pytest.raises(NotAvailable, match="only 'joint'"):
        fit.survival([0.5, 0], 0.5, given=0.2)
    for times, given in [([0.1], 0.2), ([np.nan], 0), ([1], -1)]:
        with pytest.raises(InputError, match=r"times|given"):
            fit.survival([0.5, 0], times, given)


@pytest.mark.parametrize("n", [3000, 30_000])
def test_a_high_risk_profile_reaches_past_the_reference_groups_follow_up(n):
    random, taus, errors = np.random.default_rng(3), np.arange(1, 96) / 100, []
    for _ in range(180_000 // n):
        X = np.column_stack([random.standard_normal(n), random.random(n) < 0.3])
        time, end = np.exp(X @ [-0.3, -3] + random.standard_normal(n)), random.uniform(0, 0.7, n)
        sample = Sample(X, np.minimum(time, end), time <= end)
        fit = streamed(Stream(sample.batches(3000), taus))
        low, high = fit.predict([0, 0]), fit.predict([0, 1])
        assert np.isnan([fit.beta[60:, 0], low.time[60:]]).all()
        known = np.flatnonzero(np.isfinite(high.time) & np.isnan(fit.beta[:, 0]))
        assert known.max() >= 84
        se = np.log(high.upper / high.lower)[known] / (2 * 1.96)
        errors += list((np.log(high.time[known]) + 3 - ndtri(taus[known])) / se)
    assert abs(np.mean(errors)) < 0.5
    assert 0.7 < np.std(errors) < 1.2
