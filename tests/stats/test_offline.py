import numpy as np
import pytest
from scipy.optimize import linprog

from survstream import InputError, NotAvailable, peng_huang
from tests.support.scenarios import COHORTS, NORMAL, TAUS, distance, load_cohort, single_fit


@pytest.mark.parametrize("name", ["normal", "extreme", "heteroscedastic", "flchain"])
def test_agrees_with_r(name):
    crq = np.loadtxt(COHORTS / f"{name}_crq.csv", delimiter=",", skiprows=1)
    fit = peng_huang(*load_cohort(name), crq[:, 0], resamples=100)
    gaps = np.abs(fit.beta - crq[:, 1:])
    assert np.mean(gaps <= 1e-5) >= 0.5
    assert np.all(gaps <= 0.4 * fit.se)


def test_first_level_is_the_linear_programmes_solution():
    X, time, event = NORMAL.sample(400, np.random.default_rng(1))
    z, y, events = np.column_stack([np.ones(400), X]), np.log(time), int(event.sum())
    costs = np.concatenate([np.log(1 - 0.2) * z.sum(axis=0), np.ones(events)])
    bounds = [(None, None)] * 3 + [(0, None)] * events
    solved = linprog(costs, np.hstack([z[event], -np.eye(events)]), y[event], bounds=bounds)
    fit = peng_huang(X, time, event, [0.2], resamples=0, literal_grid=True)
    np.testing.assert_allclose(fit.beta[0], solved.x[:3], atol=1e-6)


def test_resampled_errors_match_the_spread_over_samples():
    random = np.random.default_rng(2)
    betas = [peng_huang(*NORMAL.sample(1500, random), TAUS, 0).beta for _ in range(300)]
    errors = [peng_huang(*NORMAL.sample(1500, random), TAUS, 50).se for _ in range(8)]
    ratio = np.mean(errors, axis=0) / np.std(betas, axis=0)
    assert ratio[9:].mean(axis=0) == pytest.approx(1, abs=0.1)
    assert ratio[-5:].mean() == pytest.approx(1, abs=0.15)  # 1.7 with an unperturbed risk set


def test_a_finer_grid_takes_it_to_the_joint_fit():
    sample, taus = load_cohort("flchain"), TAUS[:25]
    joint = single_fit(sample, taus)
    coarse = peng_huang(*sample, taus, resamples=0)
    fine = peng_huang(*sample, np.arange(1, 201) / 800, resamples=0).beta[7::8]
    assert np.sqrt(np.mean(((fine - joint.beta) / joint.se)[4:] ** 2)) < distance(coarse, joint) / 2


def test_the_seed_decides_the_errors_and_zero_resamples_skips_them():
    sample = NORMAL.sample(500, np.random.default_rng(3))
    one, same, other = (peng_huang(*sample, TAUS[:20], 20, seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(one.se, same.se)
    assert not np.allclose(one.se, other.se)
    bare = peng_huang(*sample, TAUS[:20], resamples=0)
    assert np.isnan(bare.se).all()
    np.testing.assert_array_equal(bare.beta, one.beta)
    with pytest.raises(NotAvailable, match="resamples=0"):
        bare.effects()
    with pytest.raises(InputError, match="resamples"):
        peng_huang(*sample, TAUS, resamples=-1)
