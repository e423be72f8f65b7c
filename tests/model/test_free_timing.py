import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import Cohort, FunFMC, InputError, load_timeseries, match_clusters
from funfmc_neuro._model.inputs import read_data
from funfmc_neuro.simulation import make_fmri_like

TRUTH = make_fmri_like(24, 120, n_parcels=30, n_clusters=2, noise=0.7)
IDS, LABELS = [f"sub-{i:02}" for i in range(24)], [f"p{j}" for j in range(30)]
RAGGED = [series[: 60 + 2 * row] for row, series in enumerate(TRUTH.timeseries)]


def free(rows, subjects=IDS, **more):
    return Cohort(rows, subjects, LABELS, timing="free", **more)


@pytest.fixture(scope="module")
def model():
    return FunFMC(max_clusters=3).fit(free(RAGGED))


def test_runs_of_any_length_give_the_planted_clusters(model, tmp_path):
    assert match_clusters(TRUTH.loadings, model).agreement > 0.99
    assert np.isnan(model.transform(free(RAGGED))[0, 60:]).all()
    model.save(tmp_path / "model.npz")
    loaded = FunFMC.load(tmp_path / "model.npz")
    assert loaded.noise_variance(free(RAGGED)).mean() == pytest.approx(0.49, rel=0.05)
    assert len(loaded.bootstrap(free(RAGGED), 2)) == 60


def test_neither_a_runs_baseline_nor_a_persons_length_counts(model):
    changed = [
        [series + 100, series - 7] if row % 2 else series for row, series in enumerate(RAGGED)
    ]
    covariances = [
        read_data(free(rows)).curves.centred().stack(lambda x, _: x.mT @ x / x.shape[1])
        for rows in (RAGGED, changed)
    ]
    np.testing.assert_allclose(covariances[1], covariances[0], atol=1e-10)
    np.testing.assert_allclose(covariances[0][3], np.cov(RAGGED[3].T, ddof=0), atol=1e-10)
    refit = FunFMC("stable", n_clusters=2).fit(free(changed))
    np.testing.assert_allclose(refit.loadings_, model.loadings_, atol=0.01)


def test_a_persons_sessions_are_one_family_and_take_the_persons_labels():
    rows = [f"sub-{row // 2:02}_ses-{row % 2}" for row in range(24)]
    cohort = free(RAGGED, rows, split_sessions=True)
    assert FunFMC("stable", n_clusters=2).fit(cohort).n_groups_ == 12
    families = pd.Series([*range(10), 0, 1], IDS[:12]).iloc[::-1]
    assert FunFMC("stable", n_clusters=2).fit(cohort, groups=families).n_groups_ == 10
    with pytest.raises(InputError, match="other sessions"):
        FunFMC("stable", n_clusters=2).fit(cohort, groups=np.arange(24))


def test_what_needs_one_time_axis_says_so(model):
    for use in (
        lambda: FunFMC("published").fit(free(RAGGED)),
        lambda: FunFMC(n_basis=20).fit(free(RAGGED)),
        lambda: model.factor_kernels(free(RAGGED)),
    ):
        with pytest.raises(InputError, match="locked"):
            use()


def test_a_group_that_is_only_noisier_does_not_differ(tmp_path):
    rng, arms = np.random.default_rng(0), np.arange(60) % 2
    series = make_fmri_like(60, 200, n_parcels=40, n_clusters=3).timeseries
    series[arms == 1] += 1.5 * rng.standard_normal((30, 200, 40))
    np.save(tmp_path / "x.npy", series * rng.lognormal(size=(60, 1, 1)) * rng.uniform(1, 3, 40))
    cohort = load_timeseries(tmp_path / "x.npy")
    model = FunFMC("stable", n_clusters=3, n_splits=2).fit(cohort)
    assert (model.compare_groups(cohort, arms)["p"] < 0.05).mean() < 0.09
