import numpy as np
import pytest

from funfmc_neuro import Cohort, FunFMC, NoClustersError, load_timeseries, match_clusters
from funfmc_neuro._engine._samples import draw_resample, draw_splits
from funfmc_neuro.metrics import pair_scores
from funfmc_neuro.simulation import make_fmri_like, make_scenario
from tests.engine import dense_oracle as oracle
from tests.engine.misfit import lagged_series

pytestmark = pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")


def pure_matrix(model):
    pure = np.zeros(model.loadings_.shape)
    for k, members in enumerate(model.pure_sets_):
        pure[members, k] = model.loadings_[members, k]
    return pure


@pytest.mark.parametrize("scenario", ["I", "II", "overlapping"])
def test_the_papers_scenarios_are_solved_without_being_told_k(scenario):
    truth = make_scenario(scenario, 50, random_state=1)
    model = FunFMC(max_clusters=8).fit(truth.timeseries)
    assert (model.n_clusters_, model.n_basis_) == (truth.loadings.shape[1], 10)
    assert pair_scores(truth.loadings, model, truth.threshold).rand_index >= 0.995


@pytest.mark.parametrize(
    ("n_clusters", "correlation"), [(2, 0.3), (3, 0.5), (5, 0.5), (10, 0.3), (17, 0.3)]
)
def test_correlated_factors_with_two_pure_parcels_are_recovered(n_clusters, correlation):
    truth = make_fmri_like(40, 150, n_clusters=n_clusters, n_pure=2, correlation=correlation)
    model = FunFMC(n_splits=3, max_clusters=n_clusters + 2).fit(truth.timeseries)
    assert model.n_clusters_ == n_clusters
    assert {tuple(s) for s in model.pure_sets_} == {tuple(s) for s in truth.pure_sets}
    assert match_clusters(truth.loadings, model).agreement > 0.98


def test_loadings_solve_the_dense_trace_equations():
    timeseries = lagged_series(2)
    model = FunFMC(n_clusters=3, n_basis=8).fit(timeseries)
    sigma = oracle.covariance_kernels(timeseries, 8)
    expected = oracle.algorithm_two(sigma, pure_matrix(model), "stable")
    np.testing.assert_allclose(model.loadings_, expected, rtol=0, atol=1e-9)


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
            FunFMC(max_clusters=4).fit(noise)
        assert not caught.value.selection_curve["selected"].any()


def test_one_factor_is_one_cluster():
    loadings = np.r_[1, 1, -1, np.random.default_rng(0).uniform(-0.6, 0.6, 37)][:, None]
    model = FunFMC().fit(make_fmri_like(40, 60, loadings=loadings).timeseries)
    assert model.n_clusters_ == 1
    np.testing.assert_allclose(model.loadings_, loadings, atol=0.1)


def test_the_basis_is_the_lowest_rung_that_keeps_enough():
    timeseries = make_fmri_like(30, 90, n_parcels=30, n_clusters=2).timeseries

    def shared(curves):
        centred = curves - curves.mean(axis=0)
        return np.linalg.norm(np.triu(np.einsum("lti,ltj->ij", centred, centred), 1))

    shares = {r: shared(oracle.smooth(timeseries, r)) / shared(timeseries) for r in (33, 50, 75)}
    model = FunFMC(n_clusters=2).fit(timeseries)
    assert shares[33] < 0.8
    assert model.n_basis_ == min(r for r, share in shares.items() if share >= 0.8)
    assert model.diagnostics_["basis_share"] == pytest.approx(shares[model.n_basis_])


def test_joined_runs_each_get_their_own_basis():
    runs = [lagged_series(3), lagged_series(3, n_times=20)]
    names = [f"s{i}" for i in range(30)], [f"p{j}" for j in range(14)]
    cohort = Cohort(np.concatenate(runs, axis=1), *names, run_lengths=(16, 20))
    smoothed = np.concatenate([oracle.smooth(run, 6) for run in runs], axis=1)
    np.testing.assert_allclose(
        FunFMC(n_clusters=2, n_basis=6).fit(cohort).loadings_,
        FunFMC(n_clusters=2, n_basis=36).fit(smoothed).loadings_,
        atol=1e-9,
    )


@pytest.mark.parametrize("options", [{"n_clusters": 3}, {"method": "published", "delta": 0.1}])
def test_reproducibility_is_that_of_separate_fits_to_the_halves(options):
    timeseries = lagged_series(4)
    options = options | {"n_basis": 8, "n_splits": 1}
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
    once = FunFMC(n_clusters=3).fit(timeseries)
    copies = np.repeat(timeseries, 3, axis=0)
    declared = FunFMC(n_clusters=3).fit(copies, groups=np.repeat(np.arange(30), 3))
    np.testing.assert_allclose(declared.reproducibility_, once.reproducibility_)
    np.testing.assert_allclose(declared.inference()["ci_low"], once.inference()["ci_low"])


def test_the_film_cohort_gives_a_handful_of_known_systems(test_data):
    model = FunFMC().fit(load_timeseries(test_data / "cohorts" / "song_movie.npz"))
    assert 3 <= model.n_clusters_ <= 8
    leading = " ".join(model.cluster_table()["leading_networks"].str.split().str[0])
    assert "Vis" in leading
    assert "SomMot" in leading
