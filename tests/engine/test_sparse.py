"""The sparse method, and the default's choice between it and the stable one."""

import numpy as np
import pytest

from funfmc_neuro import FunFMC, InputError, NoClustersError, match_clusters
from funfmc_neuro.simulation import make_scenario

pytestmark = pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")


def planted(n_clusters, seed, n_parcels=60, n_subjects=24, n_times=100, *, unequal=False):
    """Give series whose parcels load on one cluster or two, and those loadings."""
    rng = np.random.default_rng(seed)
    truth = np.eye(n_clusters)[np.arange(n_parcels) % n_clusters]
    for row in truth[n_parcels // 2 :]:
        share = rng.uniform(0.3, 0.7)
        row[rng.choice(np.flatnonzero(row == 0))], row[row.argmax()] = 1 - share, share
    truth /= truth.sum(axis=1, keepdims=True)
    shape = (n_subjects, n_times)
    factors = rng.standard_normal((*shape, n_clusters)) + 0.5 * rng.standard_normal((*shape, 1))
    noise = np.exp(0.5 * rng.standard_normal(n_parcels)) if unequal else 1.0
    return factors @ truth.T + 0.7 * noise * rng.standard_normal((*shape, n_parcels)), truth


@pytest.fixture(scope="module")
def fitted():
    series, truth = planted(7, 0)
    return FunFMC("sparse", max_clusters=10).fit(series), series, truth


@pytest.mark.parametrize(
    ("n_clusters", "unequal", "has_global_signal"),
    [(3, True, True), (4, True, False), (6, False, False), (9, True, False)],
)
def test_planted_clusters_are_recovered_and_covered(n_clusters, unequal, has_global_signal):
    series, truth = planted(n_clusters, 1, n_parcels=72, unequal=unequal)
    if not has_global_signal:
        overall = series.mean(axis=2, keepdims=True)
        series = series - overall * (overall * series).sum(axis=(0, 1)) / np.square(overall).sum()
    model = FunFMC("sparse", max_clusters=12).fit(series)
    match = match_clusters(model, truth)
    assert model.n_clusters_ == n_clusters
    assert match.agreement > 0.97
    assert (model.loadings_ >= 0).all()
    tests = model.inference()
    true = match.loadings[tests["index"] - 1, tests["cluster"] - 1]
    assert ((tests["ci_low"] <= true) & (true <= tests["ci_high"])).mean() >= 0.92


@pytest.mark.parametrize("method", ["auto", "sparse"])
def test_noise_has_no_clusters_however_unequal(method):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((20, 60, 30)) * np.exp(rng.standard_normal(30))
    with pytest.raises(NoClustersError, match="No cluster replicates"):
        FunFMC(method, max_clusters=5).fit(noise)


def test_neither_a_seed_nor_the_order_of_the_subjects_changes_it(fitted):
    model, series, _ = fitted
    other = FunFMC("sparse", max_clusters=10, random_state=5).fit(series[::-1])
    np.testing.assert_allclose(other.loadings_, model.loadings_, atol=1e-7)
    np.testing.assert_allclose(other.inference()["se"], model.inference()["se"], atol=1e-7)


def test_pure_parcels_are_planted_ones_and_zeros_have_errors(fitted):
    model, _, truth = fitted
    assert all((truth[parcels].max(axis=1) == 1).all() for parcels in model.pure_sets_)
    zeros = model.inference().query("loading == 0")
    assert len(zeros) > 100
    assert (zeros["se"] > 0).all()


def test_a_coarser_resolution_is_the_fit_at_that_number_and_is_saved(fitted, tmp_path):
    model, series, _ = fitted
    assert list(model.resolutions_) == [5, 7]
    model.save(tmp_path / "model.npz")
    coarse = FunFMC.load(tmp_path / "model.npz").at(5)
    alone = FunFMC("sparse", n_clusters=5).fit(series)
    np.testing.assert_allclose(coarse.loadings_, alone.loadings_, atol=0.03)
    np.testing.assert_array_equal(coarse.inference()["se"], model.at(5).inference()["se"])
    with pytest.raises(InputError, match="Choose from 5"):
        model.at(6)


def test_the_table_of_resolutions_follows_every_cluster(fitted):
    model = fitted[0]
    table = model.resolution_table()
    assert set(table["cluster"]) == set(range(1, 6))
    assert set(table["next_cluster"]) == set(range(1, 8))
    for row in table.itertuples():
        coarse = model.resolutions_[5][:, row.cluster - 1]
        fine = model.loadings_[:, row.next_cluster - 1]
        cosine = coarse @ fine / np.linalg.norm(coarse) / np.linalg.norm(fine)
        assert row.cosine == pytest.approx(cosine)


def test_clusters_beyond_the_planted_ones_are_marked_as_tentative():
    series, _ = planted(3, 2, n_parcels=40)
    model = FunFMC("sparse", n_clusters=6).fit(series)
    assert model.tentative_.any()
    assert list(model.cluster_table()["tentative"]) == list(model.tentative_)
    assert not FunFMC("sparse", n_clusters=3).fit(series).tentative_.any()


def test_the_bootstrap_agrees_with_the_fit(fitted):
    model, series, _ = fitted
    table = model.bootstrap(series, n_resamples=20)
    assert (table["n_resamples"] == 20).all()
    np.testing.assert_allclose((table["ci_low"] + table["ci_high"]) / 2, table["loading"], atol=0.2)


def test_the_default_keeps_the_signed_fit_where_that_explains_everything():
    series = make_scenario("overlapping", 100).timeseries
    model = FunFMC(max_clusters=6).fit(series)
    assert model.method_ == "stable"
    expected = FunFMC("stable", max_clusters=6).fit(series)
    np.testing.assert_array_equal(model.loadings_, expected.loadings_)
    assert FunFMC(n_clusters=2).fit(series).method_ == "stable"


def test_the_default_turns_sparse_where_more_replicates_than_it_can_fit(fitted):
    model = FunFMC(max_clusters=4).fit(fitted[1])
    assert model.method_ == "sparse"
    assert model.diagnostics_["remainder"] > model.diagnostics_["remainder_mark"]
