import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from funfmc_neuro.baselines import (
    MODELS,
    best_mixture,
    count_parameters,
    fit_mixture,
    parcel_points,
    run_em,
    scree_test,
)

# Two clusters' variances inside their subspaces, and outside them, under each model.
VARIANCES = {
    "AkjBkQkDk": ([[40, 20], [12, 6]], [1, 0.3]),
    "AkBkQkDk": ([[30, 30], [8, 8]], [1, 0.3]),
    "ABkQkDk": ([[15, 15], [15, 15]], [1, 0.3]),
    "AkjBQkDk": ([[40, 20], [12, 6]], [0.5, 0.5]),
}


def draw(model, size, n_features, seed):
    """Draw two clusters with the same mean, and a start that is wrong for three points in ten."""
    rng = np.random.default_rng(seed)
    clusters = []
    for signal, noise in zip(*VARIANCES[model], strict=True):
        deviations = np.sqrt(signal + [noise] * (n_features - len(signal)))
        rotation = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
        clusters.append(rng.standard_normal((size, n_features)) * deviations @ rotation)
    labels = np.repeat([0, 1], size)
    start = np.eye(2)[labels ^ (rng.random(2 * size) < 0.3)]
    return np.vstack(clusters), labels, start


def dense_covariance(component):
    _, mean, axes, signal, noise = component
    return (axes * (signal - noise)) @ axes.T + noise * np.eye(len(mean))


def dense_log_likelihood(points, components):
    densities = [
        multivariate_normal(c.mean, dense_covariance(c)).logpdf(points) for c in components
    ]
    return logsumexp(np.transpose(densities), b=[c.share for c in components], axis=1).sum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("truth", MODELS)
@pytest.mark.parametrize("model", MODELS)
def test_em_never_lowers_the_likelihood(model, truth, seed):
    points, _, start = draw(truth, 80, 6, seed)
    history = run_em(points, 6, start, model, [2, 2]).log_likelihoods
    assert len(history) > 3
    assert np.diff(history).min() > -1e-8


@pytest.mark.parametrize("model", MODELS)
def test_likelihood_equals_scipys(model):
    points, _, start = draw(model, 60, 8, 0)
    mixture = run_em(points, 8, start, model, [2, 1])
    expected = dense_log_likelihood(points, mixture.components)
    assert mixture.log_likelihoods[-1] == pytest.approx(expected)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("field", ["signal", "noise"])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_variances_are_at_a_maximum(model, field, factor):
    points, _, start = draw("AkjBkQkDk", 100, 8, 0)
    points, start = points[:150], start[:150]  # Unequal shares, to test how variances are pooled.
    mixture = run_em(points, 8, start, model, [2, 1])
    moved = [c._replace(**{field: getattr(c, field) * factor}) for c in mixture.components]
    assert dense_log_likelihood(points, moved) < mixture.log_likelihoods[-1]


def test_one_cluster_is_probabilistic_pca():
    points = draw("AkjBkQkDk", 100, 8, 0)[0]
    (component,) = run_em(points, 8, np.ones((200, 1)), "AkjBkQkDk", [3]).components
    expected = PCA(3).fit(points).get_covariance() * 199 / 200
    np.testing.assert_allclose(dense_covariance(component), expected, atol=1e-10)


def test_largest_subspaces_give_scikit_learns_gaussian_mixture():
    points, _, start = draw("AkjBkQkDk", 200, 4, 0)
    ours = run_em(points, 4, start, "AkjBkQkDk", [3, 3])
    theirs = GaussianMixture(2, tol=1e-9, reg_covar=0, n_init=3, random_state=0).fit(points)
    # We count each cluster's dimension as a parameter too.
    assert ours.bic - 2 * np.log(len(points)) == pytest.approx(theirs.bic(points), abs=0.01)
    assert adjusted_rand_score(ours.responsibilities.argmax(axis=1), theirs.predict(points)) == 1


@pytest.mark.parametrize("model", MODELS)
def test_working_in_the_points_span_changes_nothing(model):
    points, labels, _ = draw("ABkQkDk", 15, 50, 0)
    reduced = parcel_points(points.T[None])
    assert reduced.shape == (30, 30)
    start = np.eye(2)[labels]
    expected = fit_mixture(points, 50, start, model).bic
    assert fit_mixture(reduced, 50, start, model).bic == pytest.approx(expected)


@pytest.mark.parametrize("model", MODELS)
def test_bic_finds_the_model_and_clusters_that_differ_only_in_covariance(model):
    points, labels, start = draw(model, 600, 12, 0)
    mixture = best_mixture(points, 12, start)
    assert mixture.model == model
    assert [len(component.signal) for component in mixture.components] == [2, 2]
    assert np.mean(mixture.responsibilities.argmax(axis=1) == labels) > 0.95


def test_parameter_counts_differ_by_the_variances_that_are_tied():
    counts = [count_parameters(model, 100, [10] * 4) for model in MODELS]
    assert list(counts[0] - np.array(counts)) == [0, 40 - 4, 40 - 1, 4 - 1]


@pytest.mark.parametrize(
    ("variances", "dimension"),
    [([10, 9, 2, 1.9, 1.8], 2), ([20, 10, 9, 6, 5.9], 3), ([5, 4, 3.9, 1e-15, 0], 1)],
)
def test_scree_test_takes_the_last_large_drop_above_zero(variances, dimension):
    assert scree_test(np.array(variances)) == dimension
