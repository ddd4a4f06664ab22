"""Any choice of levels gives the fine grid's answer, and a small cohort says what it lacks."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

from survstream import DataWarning, InputError, OnlineCQR, peng_huang
from survstream.stats.estimator import Setup
from survstream.stats.online import new_estimator
from survstream.stats.rows import Change, read_rows
from tests.support.scenarios import NORMAL, TAUS, load_cohort

FLCHAIN = load_cohort("flchain").take(np.random.default_rng(0).permutation(7874))


def fit_by(method, taus, **options):
    if method == "offline":
        return peng_huang(*FLCHAIN, taus, resamples=20, **options)
    model = OnlineCQR(taus, method, warmup=2000, resamples=10, **options)
    for batch in FLCHAIN.batches(2000):
        model.update(*batch)
    return model.estimate()


@pytest.fixture(scope="module", params=["joint", "mm", "offline"])
def fine(request):
    return fit_by(request.param, TAUS[:25])


@pytest.mark.parametrize("levels", [[0.2], [0.05, 0.1, 0.25], [0.003, 0.123, 0.2, 0.2001]], ids=str)
def test_any_levels_agree_with_the_fine_grid(fine, levels):
    fit = fit_by(fine.method, levels)
    assert fit.taus.tolist() == levels
    shared = np.isin(levels, fine.taus), np.isin(fine.taus, levels)
    gaps = (fit.beta[shared[0]] - fine.beta[shared[1]]) / fine.se[shared[1]]
    assert np.sqrt(np.mean(gaps**2)) < 0.3
    np.testing.assert_allclose(fit.se[shared[0]], fine.se[shared[1]], rtol=0.25)
    profile = FLCHAIN.X.mean(axis=0)
    times = fit.predict(profile).time[shared[0]], fine.predict(profile).time[shared[1]]
    np.testing.assert_allclose(*times, rtol=0.03)


def test_one_level_has_its_effects_blanks_and_frame():
    X, time, event = NORMAL.sample(4000, np.random.default_rng(1))
    fit = OnlineCQR([0.3, 0.9]).update(X, time, event).estimate()
    assert [(blank.tau_from, blank.tau_to) for blank in fit.blanks] == [(0.9, 0.9)] * 3
    effect = fit.effects()["x1"]
    assert (effect.average, effect.se) == pytest.approx((fit.beta[0, 1], fit.se[0, 1]))
    assert fit.to_frame().tau.tolist() == [0.3] * 3 + [0.9] * 3


def test_the_literal_grid_is_kept_on_request():
    assert (
        abs(fit_by("joint", [0.2], literal_grid=True).beta - fit_by("joint", [0.2]).beta).max() > 1
    )


@pytest.mark.parametrize("warmup", [500, 5000])
def test_sums_on_a_coarse_grid_open_on_it_and_ask_to_be_rebuilt(warmup):
    rows, terms = read_rows(*NORMAL.sample(1000, np.random.default_rng(2)))
    setup = Setup(np.array([0.25, 0.5]), terms, 0, warmup, 0)
    old = new_estimator("joint", replace(setup, literal_grid=True)).merge(Change.adding(rows))
    empty = new_estimator("joint", setup)
    opened = empty.restore(empty.restore(old.arrays()).arrays())
    np.testing.assert_array_equal(opened.estimate().beta, old.estimate().beta)
    assert "rebuild" in opened.estimate().warnings[0]

    rebuilt = empty.restore(opened.refit(rows).arrays()).estimate()
    np.testing.assert_array_equal(rebuilt.beta, empty.refit(rows).estimate().beta)
    assert rebuilt.warnings == old.estimate().warnings == ()
    assert abs(rebuilt.beta - old.estimate().beta).max() > 0.01

    model = OnlineCQR([0.25, 0.5])
    model._state = opened  # as a release that solved on the levels alone pickled it
    with pytest.warns(DataWarning, match="rebuild"):
        pickle.loads(pickle.dumps(model)).estimate()


@pytest.mark.parametrize("offline", [False, True])
def test_a_small_trial_names_its_counts_and_the_bar_can_be_lowered(offline):
    arm = np.arange(42) % 2
    time = np.exp(2.9 - 0.8 * arm + 0.6 * np.random.default_rng(3).standard_normal(42))
    trial = arm, np.minimum(time, 30), time < 30

    def fitted(**options):
        if offline:
            return peng_huang(*trial, [0.5], **options)
        return OnlineCQR([0.5], **options).update(*trial).estimate()

    blank = fitted().blanks[0]
    found = re.search(r"count for (\d+), and 20 are needed; min_events_above", blank.explanation)
    assert 0 < int(found[1]) < 20
    for group in (0, 1):
        ordered = np.sort(time[arm == group])
        assert (
            ordered[9] <= fitted(min_events_above=5).predict([group]).time[0] <= ordered[11] * 1.001
        )
    with pytest.raises(InputError, match="min_events_above"):
        fitted(min_events_above=0)
