from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from funfmc_neuro import Cohort, FunFMC, NoClustersError, load_timeseries, match_clusters
from funfmc_neuro._engine.curves import Basis, Curves
from funfmc_neuro._engine.halves import (
    MAX_BLOCKS,
    Halves,
    draw_resample,
    draw_splits,
    shuffle_families,
)
from funfmc_neuro._engine.stable import close_calls, search
from funfmc_neuro._engine.subspace import Subspace
from funfmc_neuro.metrics import pair_scores
from funfmc_neuro.simulation import make_fmri_like, make_scenario
from funfmc_neuro.simulation._series import make_graded
from tests.engine import dense_oracle as oracle
from tests.engine.misfit import lagged_series

pytestmark = pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")


@pytest.mark.parametrize("scenario", ["I", "II", "overlapping"])
def test_the_papers_scenarios_are_solved_without_being_told_k(scenario):
    truth = make_scenario(scenario, 50, random_state=1)
    model = FunFMC("stable", max_clusters=8).fit(truth.timeseries)
    assert model.n_clusters_ == truth.loadings.shape[1]
    assert model.n_basis_ == (100 if scenario == "II" else 10)  # its noise is smooth too
    assert pair_scores(truth.loadings, model, truth.threshold).rand_index >= 0.995


@pytest.mark.parametrize(
    ("n_clusters", "correlation"),
    [
        (2, 0.3),
        (3, 0.5),
        (5, 0.5),
        pytest.param(10, 0.3, marks=pytest.mark.slow),
        pytest.param(17, 0.3, marks=pytest.mark.slow),
    ],
)
def test_correlated_factors_with_two_pure_parcels_are_recovered(n_clusters, correlation):
    truth = make_fmri_like(40, 150, n_clusters=n_clusters, n_pure=2, correlation=correlation)
    model = FunFMC("stable", n_splits=3, max_clusters=n_clusters + 2).fit(truth.timeseries)
    assert model.n_clusters_ == n_clusters
    assert {tuple(s) for s in model.pure_sets_} == {tuple(s) for s in truth.pure_sets}
    assert match_clusters(truth.loadings, model).agreement > 0.98


def test_the_halves_traces_are_those_of_each_half_alone():
    series = lagged_series(2, n_subjects=150)
    curves = Curves.of(series).centred()
    families = shuffle_families(curves, np.arange(150) // 2)
    halves = Halves.of(curves, Basis.for_runs((16,), 8), families, 3)
    sides = np.stack([halves.design, ~halves.design], axis=1).reshape(6, -1)
    for traces, side in zip(halves.traces(range(3)), sides, strict=True):
        sigma = oracle.covariance_kernels(series[side[families % MAX_BLOCKS]], 8)
        np.testing.assert_allclose(traces, np.einsum("ijaa->ij", sigma), atol=1e-10)


def test_a_sample_is_searched_alike_alone_and_in_a_stack():
    traces = np.array([np.cov(lagged_series(seed).reshape(-1, 14).T) for seed in range(5)])
    together = search(Subspace.of(traces, 4).principal_axes(3), 0.25)
    for sample in range(5):
        alone = search(Subspace.of(traces[[sample]], 3).principal_axes(3), 0.25)[0]
        matched = match_clusters(alone.loadings, together[sample].loadings).loadings
        np.testing.assert_allclose(matched, alone.loadings, atol=1e-9)


@pytest.mark.parametrize("n_subjects", [15, 90])
def test_the_fit_depends_on_neither_the_seed_nor_the_order_of_the_subjects(n_subjects):
    series = make_graded(n_subjects, 40, n_parcels=40, n_clusters=3).timeseries
    order = np.random.default_rng(0).permutation(n_subjects)
    families = np.arange(n_subjects) * 2 // 3
    expected = FunFMC("stable", max_clusters=4).fit(series, groups=families)
    model = FunFMC("stable", max_clusters=4, random_state=7).fit(
        series[order], groups=families[order]
    )
    pd.testing.assert_frame_equal(model.selection_curve_, expected.selection_curve_)
    pd.testing.assert_frame_equal(model.inference(), expected.inference())


def test_each_listed_resolution_is_the_fit_at_that_k():
    series = make_graded(30, 60, n_parcels=40, n_clusters=3).timeseries
    model = FunFMC("stable", max_clusters=5).fit(series)
    assert list(model.resolutions_) == list(model.selection_curve_.query("replicates").n_clusters)
    assert len(model.resolutions_) > 1
    for k, loadings in model.resolutions_.items():
        np.testing.assert_allclose(
            FunFMC("stable", n_clusters=k).fit(series).loadings_, loadings, atol=1e-8
        )
    chosen = model.selection_curve_.query("selected").iloc[0]
    assert chosen["reproducibility"] == model.reproducibility_.min()


@pytest.mark.parametrize(
    ("scores", "close"),
    [([0.99, 0.86, 0.3], [1]), ([0.84, 0.99, 0.84], [2]), ([0.86, 0.99, 0.3], [])],
)
def test_a_choice_is_close_only_where_the_line_could_change_it(scores, close):
    chosen = np.flatnonzero(np.array(scores) >= 0.85)[-1]
    curve = {"reproducibility": np.array(scores), "selected": np.arange(3) == chosen}
    assert list(close_calls(curve | {"se": 0.01, "pure_covariance_z": np.full(3, 9)})) == close


def test_autocorrelated_noise_is_whitened_and_white_noise_is_not():
    truth = make_fmri_like(20, 200, n_parcels=40, n_clusters=2, noise=0)
    noise = np.random.default_rng(0).standard_normal((20, 200, 40))
    for correlation in (0, 0.6):
        series = truth.timeseries + lfilter([1], [1, -correlation], noise, axis=1)
        model = FunFMC("stable", n_clusters=2).fit(series)
        assert model.diagnostics_["prewhitening"] == pytest.approx(correlation / 2, abs=0.01)
        assert match_clusters(truth.loadings, model).agreement > 0.995


def test_whitening_starts_afresh_at_each_run_and_gap():
    series = np.array([[1.0, 2, np.nan, 4, 5, 6, 7], [-1, -2, np.nan, -4, -5, -6, -7]])[..., None]
    curves = replace(Curves.of(series), run_lengths=(5, 2), whitening=0.6).centred()
    whitened = curves.stack(lambda chunk, _: chunk)[0, :, 0]
    np.testing.assert_allclose(whitened, [0.8, 1.4, 0, 3.2, 2.6, 4.8, 3.4])


@pytest.mark.parametrize("n_parcels", [6, 40])
@pytest.mark.parametrize("kind", ["white", "smooth", "two loud parcels"])
def test_noise_has_no_clusters(kind, n_parcels):
    for seed in range(4):
        noise = np.random.default_rng(seed).standard_normal((40, 30, n_parcels))
        if kind == "smooth":
            noise = noise.cumsum(axis=1)
        if kind == "two loud parcels":
            noise[..., :2] *= 30
        with pytest.raises(NoClustersError, match=r"best reproducibility was \d\.\d\d") as caught:
            FunFMC("stable", max_clusters=4).fit(noise)
        assert not caught.value.selection_curve["selected"].any()


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_z_scoring_does_not_inflate_the_evidence_for_a_cluster():
    def evidence(samples):
        fits = [FunFMC("stable", n_clusters=1).fit(series) for series in samples]
        return np.mean([model.diagnostics_["pure_covariance_z"] for model in fits])

    noise = np.random.default_rng(0).standard_normal((8, 40, 50, 10))
    z_scored = noise / noise.std(axis=2, keepdims=True)
    assert evidence(z_scored) == pytest.approx(evidence(noise), rel=0.25)


def test_one_factor_is_one_cluster():
    loadings = np.r_[1, 1, -1, np.random.default_rng(0).uniform(-0.6, 0.6, 37)][:, None]
    model = FunFMC("stable").fit(make_fmri_like(40, 60, loadings=loadings).timeseries)
    assert model.n_clusters_ == 1
    np.testing.assert_allclose(model.loadings_, loadings, atol=0.1)


def test_the_basis_is_the_lowest_rung_that_keeps_enough():
    timeseries = make_fmri_like(30, 90, n_parcels=30, n_clusters=2).timeseries

    def shared(curves):
        centred = curves - curves.mean(axis=0)
        return np.linalg.norm(np.triu(np.einsum("lti,ltj->ij", centred, centred), 1))

    shares = {r: shared(oracle.smooth(timeseries, r)) / shared(timeseries) for r in (33, 50, 75)}
    model = FunFMC("stable", n_clusters=2).fit(timeseries)
    assert shares[33] < 0.8
    assert model.n_basis_ == min(r for r, share in shares.items() if share >= 0.8)
    assert model.diagnostics_["basis_share"] == pytest.approx(shares[model.n_basis_])


def test_joined_runs_each_get_their_own_basis():
    runs = [lagged_series(3), lagged_series(3, n_times=20)]
    names = [f"s{i}" for i in range(30)], [f"p{j}" for j in range(14)]
    cohort = Cohort(np.concatenate(runs, axis=1), *names, run_lengths=(16, 20))
    smoothed = np.concatenate([oracle.smooth(run, 6) for run in runs], axis=1)
    np.testing.assert_allclose(
        FunFMC("published", delta=0.1, n_basis=6).fit(cohort).loadings_,
        FunFMC("published", delta=0.1, n_basis=36).fit(smoothed).loadings_,
        atol=1e-9,
    )


def test_reproducibility_is_that_of_separate_fits_to_the_halves():
    timeseries = lagged_series(4)
    options = {"method": "published", "delta": 0.1, "n_basis": 8, "n_splits": 1}
    (split,) = draw_splits(np.arange(30), 1, np.random.default_rng(0))
    match = match_clusters(*(FunFMC(**options).fit(timeseries[rows]) for rows in split))
    reported = FunFMC(**options).fit(timeseries).reproducibility_
    np.testing.assert_allclose(np.sort(reported), np.sort(match.cosines))


def test_families_stay_whole_in_splits_and_resamples():
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(9), [1, 1, 1, 2, 2, 3, 3, 4, 30]))
    for first, second in draw_splits(groups, 20, rng):
        assert sorted([*first, *second]) == list(range(len(groups)))
        assert not set(groups[first]) & set(groups[second])
        assert min(len(set(groups[first])), len(set(groups[second]))) >= 2
    repeats = np.bincount(draw_resample(groups, rng), minlength=len(groups))
    assert all(len(set(repeats[groups == group])) == 1 for group in range(9))


def test_copies_of_a_subject_declared_as_a_family_count_once():
    timeseries = lagged_series(5)
    once = FunFMC("stable", n_clusters=3).fit(timeseries)
    copies = np.repeat(timeseries, 3, axis=0)
    declared = FunFMC("stable", n_clusters=3).fit(copies, groups=np.repeat(np.arange(30), 3))
    np.testing.assert_allclose(declared.reproducibility_, once.reproducibility_)
    np.testing.assert_allclose(declared.inference()["ci_low"], once.inference()["ci_low"])


@pytest.mark.slow
def test_the_film_cohort_gives_a_handful_of_known_systems(test_data):
    model = FunFMC("stable").fit(load_timeseries(test_data / "cohorts" / "song_movie.npz"))
    assert 3 <= model.n_clusters_ <= 8
    leading = " ".join(model.cluster_table()["leading_networks"].str.split().str[0])
    assert "Vis" in leading
    assert "SomMot" in leading
