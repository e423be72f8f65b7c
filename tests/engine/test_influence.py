import numpy as np
import pytest

from funfmc_neuro._engine.published import Factors, measure_influence, solve_loadings
from funfmc_neuro.simulation import make_scenario
from tests.engine import dense_oracle as oracle
from tests.engine.given_pure import solve_given_pure
from tests.engine.misfit import lagged_series

METHODS = ["stable", "published"]


def arbitrary_pure_sets(n_parcels):
    pure = np.zeros((n_parcels, 2))
    pure[[0, 3, 4], 0] = 1, -1, 1
    pure[[1, 7], 1] = 1, 1
    return pure


@pytest.mark.parametrize("n_times", [16, 1])
@pytest.mark.parametrize("method", METHODS)
def test_influence_equals_finite_differences_when_the_model_is_wrong(method, n_times):
    timeseries = lagged_series(0, n_subjects=12)[:, :n_times]
    pure = arbitrary_pure_sets(14)
    _, influence = solve_given_pure(timeseries, pure, method)

    def reweighted(subject, step):
        weights = (1 - step) / 12 + step * (np.arange(12) == subject)
        sigma = oracle.covariance_kernels(timeseries, weights=weights)
        return oracle.algorithm_two(sigma, pure, method)

    differences = [(reweighted(i, 1e-7) - reweighted(i, -1e-7)) / 2e-7 for i in range(12)]
    np.testing.assert_allclose(influence, differences, atol=1e-6 * np.abs(influence).max())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_covariance_converges_to_the_isserlis_form(method):
    truth = make_scenario("III", 200_000, n_parcels=13)
    pure = np.where(np.abs(truth.loadings) == 1, truth.loadings, 0)
    sigma = truth.covariance

    def loadings(covariance):
        return oracle.algorithm_two(covariance[..., None, None], pure, method).ravel()

    steps = 1e-6 * np.eye(13 * 13).reshape(-1, 13, 13)
    jacobian = np.array(
        [(loadings(sigma + step) - loadings(sigma - step)) / 2e-6 for step in steps]
    )
    fourth = np.einsum("ik,jl->ijkl", sigma, sigma) + np.einsum("il,jk->ijkl", sigma, sigma)
    expected = jacobian.T @ fourth.reshape(13 * 13, -1) @ jacobian

    errors = []
    for n_subjects in (2_000, 200_000):
        influence = solve_given_pure(truth.timeseries[:n_subjects], pure, method)[1]
        covariance = np.cov(influence.reshape(n_subjects, -1).T)
        errors.append(np.linalg.norm(covariance - expected) / np.linalg.norm(expected))
    assert errors[1] < 0.03
    assert errors[1] < errors[0] / 3


def test_self_products_equal_their_dense_definition():
    coefficients = lagged_series(1, n_subjects=9, n_times=4).mT
    coefficients = coefficients - coefficients.mean(axis=0)
    pure = arbitrary_pure_sets(14)
    factors = Factors.estimate(coefficients, pure)
    loadings = solve_loadings(coefficients, factors)

    own_v, own_products = 0, 0
    for subject in coefficients:
        sigma = np.einsum("ia,jb->ijab", subject, subject) / 9
        c = oracle.factor_covariance(sigma, pure)
        u = np.einsum("ki,ijab->kjab", np.linalg.pinv(pure), sigma)
        own_v += np.einsum("ksab,ktab->st", c, c)
        own_products += np.einsum("ksab,kjab->js", c, u)
    bias = (own_products - loadings @ own_v) @ np.linalg.inv(factors.v_matrix)

    influence = measure_influence(coefficients, factors, loadings)
    assert influence.self_product_share == pytest.approx(own_v.trace() / factors.v_matrix.trace())
    estimated = ~pure.any(axis=1)
    np.testing.assert_allclose(influence.self_product_bias[estimated], bias[estimated])
