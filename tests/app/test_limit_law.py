import numpy as np
import pytest

from funfmc_neuro._app.replicates import (
    SamplingDistribution,
    ScalarExperiment,
    limiting_covariance,
    split_pure,
)
from funfmc_neuro.simulation import make_scenario
from tests.engine.given_pure import solve_given_pure


@pytest.mark.parametrize(("scenario", "n_parcels"), [("III", 14), ("IV", 28)])
def test_theory_equals_the_engines_numerical_derivative(scenario, n_parcels):
    model = make_scenario(scenario, 1, n_parcels=n_parcels)
    pure, is_mixed = split_pure(model.loadings)
    root = np.linalg.cholesky(model.covariance)

    def estimate(whitened_covariance):
        """Solve on a sample with mean zero and exactly this covariance."""
        half = np.sqrt(n_parcels) * (root @ np.linalg.cholesky(whitened_covariance)).T
        return solve_given_pure(np.vstack([half, -half])[:, None], pure, "published")[0][is_mixed]

    # Whitened, the entries of √n Σ̂ are independent: variance 2 on the diagonal and 1 off it.
    identity, step, slopes = np.eye(n_parcels), 1e-3, []
    for i, j in zip(*np.triu_indices(n_parcels), strict=True):
        direction = np.zeros_like(identity)
        direction[i, j] = direction[j, i] = np.sqrt(2) if i == j else 1
        change = estimate(identity + step * direction) - estimate(identity - step * direction)
        slopes.append(change.ravel() / (2 * step))
    np.testing.assert_allclose(limiting_covariance(model), np.transpose(slopes) @ slopes, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["III", "IV"])
def test_intervals_cover_at_large_n(scenario):
    experiment = ScalarExperiment(scenario, 1000, seed=3)
    rng = np.random.default_rng(0)
    replicates = np.array([experiment.replicate(rng) for _ in range(100)])
    distribution = SamplingDistribution(experiment, *replicates.swapaxes(0, 1))
    assert 0.93 < distribution.coverage("true").mean() < 0.97
    assert 0.93 < distribution.coverage("plug-in").mean() < 0.97
    variances = np.diag(distribution.theoretical_covariance)
    np.testing.assert_allclose((replicates[:, 1] ** 2).mean(axis=0), variances, rtol=0.1)
