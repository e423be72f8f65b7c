import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from funfmc_neuro import FunFMC, NoClustersError
from funfmc_neuro._engine import published
from funfmc_neuro._engine.curves import Basis
from funfmc_neuro._engine.halves import draw_splits
from funfmc_neuro._engine.operator_norms import near_maximal_norms
from funfmc_neuro.metrics import pair_scores
from funfmc_neuro.simulation import make_scenario
from tests.engine import dense_oracle as oracle
from tests.engine.misfit import lagged_series

pytestmark = pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")

DATA = {
    "curves": lambda: make_scenario("overlapping", 60, n_parcels=36).timeseries[:, ::5],
    "scalars": lambda: make_scenario("III", 400, n_parcels=30).timeseries,
    "lagged": lambda: lagged_series(0),
    "noise": lambda: np.random.default_rng(0).standard_normal((12, 14, 25)),
}


@pytest.mark.parametrize("merge", ["union", "intersection"])
@pytest.mark.parametrize("relative_delta", [0, 0.02, 0.06])
@pytest.mark.parametrize("name", DATA)
def test_loadings_equal_the_dense_transcription(name, relative_delta, merge):
    timeseries = DATA[name]()
    sigma = oracle.covariance_kernels(timeseries)
    delta = relative_delta * max(oracle.norm(block) for block in sigma[0, 1:]) + 1e-12
    expected = oracle.algorithm_two(sigma, oracle.algorithm_one(sigma, delta, merge))
    model = FunFMC("published", delta=delta, merge=merge, n_splits=1).fit(timeseries)
    np.testing.assert_allclose(model.loadings_, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("kept_gram_bytes", [0, 2**29])
def test_delta_is_the_median_of_each_splits_best_dense_loss(kept_gram_bytes, monkeypatch):
    monkeypatch.setattr(published, "MAX_KEPT_GRAM_BYTES", kept_gram_bytes)
    timeseries = lagged_series(1, n_subjects=31)
    model = FunFMC("published", n_splits=3, random_state=5).fit(timeseries)
    grid = model.selection_curve_["delta"].to_numpy()
    losses = []
    for split in draw_splits(np.arange(31), 3, np.random.default_rng(5)):
        held_out, training = (oracle.covariance_kernels(timeseries[rows]) for rows in split)
        losses.append([oracle.validation_loss(held_out, training, delta) for delta in grid])
    np.testing.assert_allclose(model.selection_curve_["loss"], np.median(losses, axis=0))
    assert model.delta_ == pytest.approx(np.median(grid[np.argmin(losses, axis=1)]))


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(2, 50), st.integers(1, 12), st.floats(0, 0.5))
def test_no_norm_near_a_row_maximum_is_skipped(seed, n_parcels, size, slack):
    rng = np.random.default_rng(seed)
    coefficients = rng.standard_normal((9, n_parcels, size)) * rng.uniform(0.1, 2, (n_parcels, 1))
    blocks = np.einsum("lia,ljb->ijab", coefficients, coefficients) / 9
    exact = np.linalg.norm(blocks, 2, axis=(2, 3)) * (1 - np.eye(n_parcels))
    norms = near_maximal_norms(coefficients, np.einsum("ijaa->ij", blocks), slack)
    matters = (exact >= exact.max(axis=1, keepdims=True) - slack) | (norms > 0)
    np.testing.assert_allclose(norms[matters], exact[matters], rtol=1e-10)


@pytest.mark.parametrize(
    ("scenario", "n_subjects", "papers_index"),
    [
        ("I", 100, 0.9553),
        ("II", 75, 0.9971),
        pytest.param("overlapping", 250, 0.9865, marks=pytest.mark.slow),
    ],
)
def test_the_papers_rand_index_is_met(scenario, n_subjects, papers_index):
    scores = []
    for seed in range(3):
        truth = make_scenario(scenario, n_subjects, random_state=seed)
        model = FunFMC("published").fit(truth.timeseries)
        assert model.n_clusters_ == truth.loadings.shape[1]
        scores.append(pair_scores(truth.loadings, model, truth.threshold).rand_index)
    assert np.mean(scores) >= papers_index - 0.03


def test_one_cluster_is_a_valid_answer():
    rng = np.random.default_rng(0)
    timeseries = rng.standard_normal((200, 1, 1)) + 0.2 * rng.standard_normal((200, 1, 8))
    assert FunFMC("published").fit(timeseries).n_clusters_ == 1


def test_no_pure_parcels_is_an_error():
    uncorrelated = np.vstack([np.eye(4), -np.eye(4)])[:, None, :]
    model = FunFMC("published", delta=0.1)
    with pytest.raises(NoClustersError, match="No set of two or more pure parcels"):
        model.fit(uncorrelated)
    assert not hasattr(model, "loadings_")


@pytest.mark.parametrize(("n_times", "n_basis"), [(30, 4), (200, 10), (900, 400), (60, 59)])
def test_the_banded_splines_project_as_least_squares_does(n_times, n_basis):
    curves = np.random.default_rng(0).standard_normal((2, n_times, 3)).cumsum(axis=1)
    knots = np.pad(np.linspace(0, 1, n_basis - 2), 3, mode="edge")
    design = BSpline.design_matrix(np.linspace(0, 1, n_times), knots, 3).toarray()
    basis = Basis.for_runs((n_times,), n_basis)
    expected = design @ np.linalg.pinv(design) @ curves
    np.testing.assert_allclose(basis.evaluate(basis.project(curves)), expected, atol=1e-6)
