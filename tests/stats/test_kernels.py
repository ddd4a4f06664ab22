"""Each compiled kernel against a plain reference."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from survstream import OnlineCQR
from survstream.stats import compiled, factors, maxima, mm_steps, sandwich, tallies, threads
from survstream.stats.bandwidth import Widths
from survstream.stats.joint import sweep
from survstream.stats.rows import Rows
from survstream.stats.solver import Partition, minimise, move_plane, row_norms
from survstream.stats.spread import Spread
from tests.support.scenarios import NORMAL


def hinge_problem(seed, n=300, p=4):
    random = np.random.default_rng(seed)
    z = np.vstack([np.ones(n), random.standard_normal((p - 2, n)), random.random(n) < 0.3])
    mixing = random.standard_normal((p, 2 * p))
    return z, random.standard_normal(n), 5 * mixing @ mixing.T, random


def reference_minimum(z, y, cost, Q, g):
    """b'Qb/2 + g'b + sum c (z'b - y)+, through its dual, a least-squares problem in a box."""
    root = np.linalg.inv(np.linalg.cholesky(Q))
    ridge = 1e-4  # makes the linear term a square; its effect on b is of the order of 1e-8
    matrix = np.vstack([root @ z, ridge * np.eye(len(y))])
    dual = lsq_linear(matrix, np.concatenate([-root @ g, -y / ridge]), (0, cost), "bvls", 1e-15).x
    return -np.linalg.solve(Q, g + z @ dual)


@pytest.mark.parametrize("seed", range(5))
def test_the_exact_solver_finds_the_minimum(seed):
    z, y, Q, random = hinge_problem(seed, n=120)
    cost, g, b = 0.1 + random.random(len(y)), -0.3 * z.sum(axis=1), np.full(4, 3.0)
    root = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(Q)))
    below, on_plane = np.empty(len(y)), np.empty(4, np.int64)

    _, converged, _ = minimise(z, row_norms(z), y, cost, Q, root, g, b, 0.01, below, on_plane)

    assert converged
    np.testing.assert_allclose(b, reference_minimum(z, y, cost, Q, g), atol=1e-4)
    np.testing.assert_allclose(Q @ b + g + z @ (cost * below), 0, atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_mm_reaches_the_minimum_of_the_renewable_objective(seed):
    z, y, gamma, random = hinge_problem(seed, n=120)
    demand, old = 0.3 * z.sum(axis=1), random.standard_normal(4)
    best = reference_minimum(z, y, np.ones(len(y)), gamma, -gamma @ old - demand)

    def excess(b):
        def objective(b):
            return (b - old) @ gamma @ (b - old) / 2 + np.maximum(b @ z - y, 0).sum() - demand @ b

        return objective(b) - objective(best)

    alone = old.copy()
    mm_steps.majorize_minimize(z, y, demand, gamma, old, 200.0, alone)
    finished, _, converged = mm_steps.renew_level(z, y, demand, gamma, old, 200.0)

    assert excess(alone) < 0.02 * excess(old)
    assert converged
    np.testing.assert_allclose(finished, best, atol=1e-4)


def test_rels_recovers_the_slope_of_the_score():
    random = np.random.default_rng(0)
    z = np.vstack([np.ones(20_000), random.standard_normal(20_000)])
    perturbations = 0.1 * random.standard_normal((1, 250, 2))
    slope = mm_steps.resampled_slopes(
        z, random.standard_normal(20_000), np.zeros((1, 2)), perturbations
    )
    np.testing.assert_allclose(slope[0] / 20_000, np.eye(2) / np.sqrt(2 * np.pi), atol=0.03)


def test_small_factors_match_numpy():
    z, _, Q, _ = hinge_problem(0)
    roots, definite = factors.inverse_roots(Q[None])
    assert definite
    np.testing.assert_allclose(roots[0], np.linalg.inv(np.linalg.cholesky(Q)), atol=1e-12)
    assert not factors.inverse_roots(-Q[None])[1]
    z = np.vstack([z, z[1] - 2 * z[2]])
    mean = z @ z.T / z.shape[1]
    matrix, kept = factors.gram_schmidt(mean, np.ones(5), 1e-10)
    assert kept.tolist() == [True] * 4 + [False]
    np.testing.assert_allclose(matrix.T @ mean @ matrix, np.diag(kept), atol=1e-10)


@pytest.mark.parametrize("rank", [9, 3])
def test_simulated_maxima_match_numpy(rank):
    root = np.random.default_rng(0).standard_normal((7, rank))
    covariance, se = root @ root.T - 1e-9 * np.eye(7), np.linalg.norm(root, axis=1)
    found = maxima.simulate_maxima(covariance, se)
    if rank == 9:
        draws = np.hstack(maxima.normal_draws(7))[:7]
        expected = np.abs(np.linalg.cholesky(covariance) @ draws / se[:, None]).max(axis=0)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    paths = root @ np.random.default_rng(1).standard_normal((rank, 50_000)) / se[:, None]
    assert np.quantile(found, 0.95) == pytest.approx(
        np.quantile(np.abs(paths).max(0), 0.95), abs=0.1
    )


def plain_scores(below, event, steps):
    at_risk = np.vstack([np.ones(len(event)), 1 - below])
    return event * below - np.cumsum(steps[:, None] * (at_risk[:-1] + at_risk[1:]) / 2, axis=0)


def test_tallies_and_the_sandwich_match_their_definitions():
    X, time, event = NORMAL.sample(2000, np.random.default_rng(0))
    z, y, taus, h = np.vstack([np.ones(2000), X.T]).copy(), np.log(time), np.arange(1, 7) / 15, 0.2
    beta, steps = NORMAL.truth(taus), tallies.trapezoid_steps(taus)
    widths = Widths(np.full(6, h), np.ones(2000), np.full(6, 0.05), np.ones(2000))
    planes = tallies.Planes.touching_nothing(beta)

    tallied = tallies.tally(z, y, event.astype(float), planes, steps, widths)

    residual = y - beta @ z
    eta, kernel = plain_scores(residual <= 0, event, steps), np.maximum(1 - (residual / h) ** 2, 0)
    blurred = plain_scores(np.clip(0.5 - residual / 0.1, 0, 1), event, steps)
    A, D = (np.einsum("ki,ji,mi->kjm", 0.75 / h * kernel * w, z, z) for w in (event, 1))
    np.testing.assert_allclose(tallied.scores, eta @ z.T, atol=1e-9)
    np.testing.assert_allclose(tallied.blurred_scores, blurred @ z.T, atol=1e-9)
    np.testing.assert_allclose([tallied.densities[1], tallied.densities.sum(axis=0)], [A, D])

    own, J = A + steps[:, None, None] * D / 2, np.zeros((6, 3, 6, 3))
    for k in range(6):
        J[k, :, k] = own[k]
        for r in range(k):
            J[k, :, r] = (steps[r] + steps[r + 1]) * D[r] / 2
    influence = np.linalg.solve(J.reshape(18, 18), (eta[:, None] * z).reshape(18, -1))
    roots, _ = factors.inverse_roots(own)
    covariance = sandwich.covariance(tallied.crossings, roots, D, steps, np.eye(3))
    np.testing.assert_allclose(covariance.reshape(18, 18), influence @ influence.T, atol=1e-12)
    parts = sandwich.Sandwich(tallied.crossings, roots, D, steps, np.eye(3), delayed=False)
    within, across = parts.of_terms()
    np.testing.assert_allclose(within, np.einsum("kjkm->kjm", covariance), atol=1e-12)
    np.testing.assert_allclose(across, np.einsum("kjrj->jkr", covariance), atol=1e-12)


def test_the_joint_fit_solves_the_trapezoid_equations():
    X, time, event = NORMAL.sample(20_000, np.random.default_rng(1))
    taus, z = np.arange(1, 11) / 20, np.vstack([np.ones(20_000), X.T])
    beta = OnlineCQR(taus, literal_grid=True).update(X, time, event).estimate().beta
    scores = plain_scores(np.log(time) <= beta @ z, event, tallies.trapezoid_steps(taus)) @ z.T
    assert np.abs(scores).max() < 4  # the records on a plane; sampling noise is about 70


def test_the_screen_finds_the_rows_near_a_plane_or_past_it():
    z, y, _, random = hinge_problem(0, n=2500)
    event, weight = (random.random(2500) < 0.5) * 1.0, random.random(2500)
    y = np.sort(20 * y)  # so that whole blocks lie clear of a plane
    rows = Partition.above(z, y, event, weight)
    for b in np.cumsum(random.standard_normal((40, 4)), axis=0):
        near, residual = move_plane(rows, b, 0.05)
        np.testing.assert_array_equal(
            near, np.flatnonzero(np.abs(y - b @ z) <= 0.05 * np.linalg.norm(z, axis=0))
        )
        np.testing.assert_allclose(residual, (y - b @ z)[near])
        under = weight * (y <= b @ z)
        np.testing.assert_allclose(rows.under, [z @ under, z @ (under * event)], atol=1e-9)


def test_a_large_fit_depends_on_neither_its_start_nor_its_threads(monkeypatch):
    sample, fits = NORMAL.sample(140_000, np.random.default_rng(2)), []
    for cores, pilot_rows in [(1, 2_000), (3, 2_000), (3, 10**9)]:
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        monkeypatch.setattr(sweep, "_PILOT_ROWS", pilot_rows)
        fit = OnlineCQR(np.arange(1, 9) / 100).update(*sample).estimate()
        fits.append([fit.beta, fit.se])
    np.testing.assert_array_equal(fits[0], fits[1])
    np.testing.assert_allclose(fits[0], fits[2], atol=1e-9)


def test_the_histogram_of_a_covariate_counts_quarters_of_a_doubling():
    values = np.append(np.random.default_rng(0).standard_cauchy(5000) ** 3, [0, 1e30, -1e-30])
    rows = Rows(np.column_stack([np.ones((len(values), 2)), values]))
    counts = Spread(np.zeros(1), np.full(1, 0.7), np.zeros((1, 2, 128))).moved(rows).counts[0]
    for side, distances in enumerate([-values[values < 0], values[values > 0]]):
        bins = np.clip(4 * (np.log2(distances / 0.7) + 8), 0, 127).astype(int)
        np.testing.assert_array_equal(counts[side], np.bincount(bins, minlength=128))


def test_a_cache_is_keyed_on_the_files_whose_kernels_it_calls():
    def files(function):
        return {Path(file).name for file in compiled._imported_kernel_files(function.py_func)}

    for_net_survival = {"_expected_deaths.py", "_population_hazard.py", "grid.py"}
    assert files(sweep._sweep) == {"solver.py", "descent.py"} | for_net_survival
    assert files(factors.inverse_roots) == set()
