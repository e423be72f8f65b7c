import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from funfmc_neuro import InputError, NoClustersError
from funfmc_neuro.baselines import functional_kmeans, funhddc, l2_points
from funfmc_neuro.simulation import make_scenario

both = pytest.mark.parametrize("baseline", [functional_kmeans, funhddc])


@pytest.mark.parametrize("shape", [(4, 30, 7), (1, 3, 7)])
def test_kmeans_sees_the_papers_l2_distance(shape):
    curves = np.random.default_rng(0).standard_normal(shape) + 100
    squares = (curves[..., :, None] - curves[..., None, :]) ** 2
    expected = np.sqrt(trapezoid(squares, np.linspace(0, 1, shape[1]), axis=1).sum(axis=0))
    points = l2_points(curves)
    np.testing.assert_allclose(cdist(points, points), expected, atol=1e-6)


@both
@pytest.mark.parametrize("units", [1e-6, 1, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_disjoint_clusters_are_recovered_in_any_units(baseline, units, seed):
    sample = make_scenario("II", 30, random_state=seed)
    labels = baseline(sample.timeseries * units, 2, random_state=seed)
    assert adjusted_rand_score(sample.loadings.argmax(axis=1), labels) == 1


@both
def test_the_seed_alone_decides_the_result(baseline):
    noise = np.random.default_rng(0).standard_normal((2, 5, 90))
    before = noise.copy()
    first, again, other = (baseline(noise, 3, random_state=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    np.testing.assert_array_equal(noise, before)


@both
@pytest.mark.parametrize(
    ("curves", "n_clusters", "message"),
    [
        (np.ones((20, 5)), 2, r"shape \(20, 5\)"),
        (np.ones((3, 1, 5)), 2, "two time points"),
        (np.full((3, 20, 5), np.nan), 2, "NaN"),
        ([np.ones((20, 5)), np.ones((19, 5))], 2, "same time points"),
        (np.ones((3, 20, 5)), 6, "for 5 parcels"),
        (np.ones((3, 20, 5)), 1.5, "whole number"),
    ],
)
def test_bad_input_is_named(baseline, curves, n_clusters, message):
    with pytest.raises(InputError, match=message):
        baseline(curves, n_clusters)


def test_funhddc_says_when_every_model_collapses():
    with pytest.raises(NoClustersError, match="fewer clusters"):
        funhddc(np.random.default_rng(0).standard_normal((3, 20, 5)), 3)
