"""The two numerical steps of the published estimator: majorize-minimize, and ReLS."""

import numpy as np

from survstream.stats.compiled import Array, kernel
from survstream.stats.solver import dot, minimise, residuals, row_norms

_FIRST_CURVATURE = 0.5
_CURVATURE_GROWTH = 2.0
_TOLERANCE = 1e-4
_MAX_STEPS = 500
_SMALLEST_EIGENVALUE = 0.05  # of the mean one, in whitened coordinates


def renew_level(
    z: Array, y: Array, demand: Array, gamma: Array, old: Array, n_records: float
) -> tuple[Array, int, bool]:
    """The minimum of the renewable objective, the steps taken and whether the solver got there.

    `z` and `y` are the batch's events, and `gamma` is the history's N times Gamma.
    """
    b = old.copy()
    steps = majorize_minimize(z, y, demand, gamma, old, n_records, b)
    # MM stalls on a kink, so the exact solver finishes from where it stopped.
    root = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(gamma)))
    below, on_plane = np.empty(len(y)), np.empty(len(b), np.int64)
    g = -gamma @ old - demand
    more, converged, _ = minimise(
        z, row_norms(z), y, np.ones(len(y)), gamma, root, g, b, 0.01, below, on_plane
    )
    return b, steps + more, converged


@kernel
def _objective(
    z: Array, y: Array, demand: Array, gamma: Array, old: Array, b: Array, gradient: Array
) -> float:
    """N G(b) up to a constant, and its gradient 2 N H(b)."""
    residual, shift = np.empty(len(y)), np.empty(len(b))
    residuals(z, y, b, residual)
    value = -2 * dot(demand, b)
    for i in range(len(y)):
        value += 2 * max(-residual[i], 0.0)
        residual[i] = 1.0 if residual[i] <= 0 else 0.0
    for j in range(len(b)):
        shift[j] = b[j] - old[j]
    for j in range(len(b)):
        pulled = dot(gamma[j], shift)
        value += shift[j] * pulled
        gradient[j] = 2 * (pulled + dot(z[j], residual) - demand[j])
    return value


@kernel
def majorize_minimize(
    z: Array, y: Array, demand: Array, gamma: Array, old: Array, n_records: float, b: Array
) -> int:
    """Move `b` by isotropic quadratic majorisers, as in the paper's section 3.2."""
    gradient, next_gradient, trial = np.empty(len(b)), np.empty(len(b)), np.empty(len(b))
    value = _objective(z, y, demand, gamma, old, b, gradient)
    for step in range(1, _MAX_STEPS):
        omega, slope = _FIRST_CURVATURE * n_records, dot(gradient, gradient)
        while True:
            if not np.sqrt(slope) / omega > _TOLERANCE:
                return step
            for j in range(len(b)):
                trial[j] = b[j] - gradient[j] / omega
            trial_value = _objective(z, y, demand, gamma, old, trial, next_gradient)
            if trial_value <= value - slope / (2 * omega):
                break
            omega *= _CURVATURE_GROWTH
        value = trial_value
        for j in range(len(b)):
            b[j], gradient[j] = trial[j], next_gradient[j]
    return _MAX_STEPS


def resampled_slopes(z: Array, y: Array, beta: Array, perturbations: Array) -> Array:
    """ReLS: each level's n Gamma, from regressing the batch's score on perturbations of beta."""
    responses = _perturbed_scores(z, y, beta[:, None, :] + perturbations)
    centred = perturbations - perturbations.mean(axis=1, keepdims=True)
    slopes = np.linalg.solve(centred.mT @ centred, centred.mT @ responses)
    values, vectors = np.linalg.eigh((slopes + slopes.mT) / 2)
    floor = _SMALLEST_EIGENVALUE * np.maximum(values.mean(axis=1, keepdims=True), 1e-3)
    positive: Array = (vectors * np.maximum(values, floor)[:, None, :]) @ vectors.mT
    return positive


@kernel
def _perturbed_scores(z: Array, y: Array, betas: Array) -> Array:
    scores, below = np.empty(betas.shape), np.empty(len(y))
    for k in range(betas.shape[0]):
        for s in range(betas.shape[1]):
            residuals(z, y, betas[k, s], below)
            for i in range(len(y)):
                below[i] = 1.0 if below[i] <= 0 else 0.0
            for j in range(betas.shape[2]):
                scores[k, s, j] = dot(z[j], below)
    return scores
