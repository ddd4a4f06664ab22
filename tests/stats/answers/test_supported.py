"""An answer is given only as far as the observations support it."""

import numpy as np
import pytest
from scipy.special import ndtri

from survstream import DataWarning, OnlineCQR, peng_huang
from survstream.sklearn import CensoredQuantileRegressor
from survstream.stats.answers._limits import profile_margins
from survstream.stats.simulation import Sample
from tests.support import jumps
from tests.support.registry import Registry

YOUNG = [-2.8, 0, 0, 0]
TAUS = np.arange(1, 51) / 100


def followed_for(months, n=12_000):
    registry = Registry.simulate(n, np.random.default_rng(0))
    order = np.random.default_rng(1).permutation(n)
    lifetime = registry.lifetime[order]
    return Sample(registry.X[order], np.minimum(lifetime, months), lifetime <= months)


COHORT = followed_for(120)


def streamed():
    model = OnlineCQR(TAUS)
    for batch in COHORT.batches(3000):
        model.update(*batch)
    return model.estimate()


@pytest.mark.parametrize("fitted", [streamed, lambda: peng_huang(*COHORT, TAUS, resamples=0)])
def test_past_follow_up_is_blank_unless_it_is_asked_for_and_then_marked(fitted):
    fit = fitted()
    assert fit.follow_up_end == 120
    shown, whole = fit.predict(YOUNG), fit.predict(YOUNG, extrapolate=True)
    is_late = whole.time > 120
    assert np.nanmax(whole.time) > 240
    np.testing.assert_array_equal(shown.time, np.where(is_late, np.nan, whole.time))
    assert np.isnan([shown.lower[is_late], shown.upper[is_late]]).all()
    assert "follow-up ends at about 120" in shown.blanks[0]
    assert (whole.blanks, whole.extrapolated.tolist()) == ((), is_late.tolist())
    assert not shown.extrapolated.any()

    shown, whole = (fit.survival(YOUNG, [120, 240], extrapolate=e) for e in (False, True))
    np.testing.assert_array_equal(shown.probability, [whole.probability[0], np.nan])
    assert "follow-up ends at about 120" in shown.blanks[0]
    assert 0.5 < whole.probability[1] < whole.probability[0]
    assert whole.extrapolated.tolist() == [False, True]


def test_follow_up_ends_where_ten_cases_are_at_risk_also_after_amendments_and_late_entry(tmp_path):
    random = np.random.default_rng(2)
    time, event, X = random.lognormal(size=3000), random.random(3000) < 0.7, random.random(3000)
    entry = np.where(time > np.quantile(time, 0.9), time * random.random(3000), 0)
    model = OnlineCQR([0.3], warmup=500).update(X, time, event, entry=entry)
    gone = time > np.quantile(time, 0.99)
    for kept in (np.ones(3000, bool), ~gone):
        if not kept.all():
            model.retract(X[gone], time[gone], event[gone], entry=entry[gone])
        at_risk = ((entry[kept] < time[kept, None]) & (time[kept] >= time[kept, None])).sum(axis=1)
        model.save(tmp_path / "model")
        end = OnlineCQR.load(tmp_path / "model").estimate().follow_up_end
        assert 1 <= end / time[kept][at_risk >= 10].max() <= 1.012


def test_a_regressor_says_why_it_is_blank_and_can_still_be_scored():
    y = np.rec.fromarrays([COHORT.event, COHORT.time], names="event,time")
    regressor = CensoredQuantileRegressor(0.25).fit(COHORT.X, y)
    with pytest.warns(DataWarning, match="follow-up ends"):
        assert np.isnan(regressor.predict([YOUNG]))
    assert regressor.score(COHORT.X[:500], y[:500]) > 0.7
    assert regressor.set_params(extrapolate=True).predict([YOUNG]) > 120


@pytest.mark.parametrize(("design", "by_se"), [(jumps.lull, 0.25), (jumps.smooth, 0.1)])
def test_limits_hold_beside_a_pause_and_at_the_lowest_levels(design, by_se):
    random = np.random.default_rng(0)
    runs = np.array([jumps.misses(design, 1000, 1000, random) for _ in range(150)])
    shown, missed, plain = runs.mean(axis=0)
    assert shown.all()
    assert plain.max() > by_se
    assert missed.max() <= 0.12
    assert missed[15:].mean() > 0.03  # the smooth part is not made wider


def test_next_to_no_run_publishes_a_quantile_at_a_cure_plateau():
    random = np.random.default_rng(0)
    runs = np.array([jumps.misses(jumps.cure, 1000, 1000, random) for _ in range(150)])
    shown, missed, _ = runs.mean(axis=0)
    assert shown[:24].min() > 0.95
    assert shown[34:].max() < 0.06
    assert missed.max() <= 0.12


def test_a_backfill_is_called_provisional_until_its_refit():
    model = OnlineCQR(TAUS, keep_records=False)
    for batch in COHORT.take(np.argsort(~COHORT.event, kind="stable")).batches(6000):
        model.update(*batch)
    with pytest.warns(DataWarning, match="provisional"):
        assert "provisional" in model.estimate().summary()
    assert streamed().warnings == ()


def test_a_curve_that_runs_off_downward_leaves_the_sound_levels_their_limits():
    taus, sound = np.arange(1, 41) / 100, np.arange(40) < 25
    se, errors = np.where(sound, 0.1, np.nan), np.full(40, 0.005)
    off = np.where(sound, 0, 300.0).cumsum()
    down, up = (profile_margins(taus, ndtri(taus) + sign * off, se, errors) for sign in (-1, 1))
    np.testing.assert_allclose(down.below[:20], 1.96 * 0.1, rtol=0.4)
    np.testing.assert_allclose(down.above[:20], 1.96 * 0.1, rtol=0.4)
    assert down.runs_away.tolist() == up.runs_away.tolist()
    assert down.runs_away[24]
