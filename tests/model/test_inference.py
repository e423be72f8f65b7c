import numpy as np
import pandas as pd
import pytest
from scipy import stats

from funfmc_neuro import FunFMCWarning, InputError, load_atlas, match_clusters
from funfmc_neuro._engine.intervals import adjust_p_values
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro.simulation import make_fmri_like, make_scenario
from tests.engine import dense_oracle as oracle
from tests.model.conftest import DROPPED, quiet_fit


def small_study(seed, n_subjects=30):
    return make_fmri_like(n_subjects, 40, n_parcels=24, n_clusters=2, noise=0.7, random_state=seed)


@pytest.mark.slow
def test_intervals_cover_the_planted_loadings():
    covered = []
    for seed in range(60):
        truth = small_study(seed)
        model = quiet_fit(truth.timeseries, n_clusters=2, n_splits=1)
        table = model.inference()
        planted = match_clusters(model, truth.loadings).loadings[
            table["index"] - 1, table["cluster"] - 1
        ]
        covered.extend((table["ci_low"] <= planted) & (planted <= table["ci_high"]))
    assert 0.93 <= np.mean(covered) <= 0.97


def test_the_table_has_each_estimated_loading_with_its_t_test(model):
    table, degrees = model.inference(alpha=0.01), result_of(model).fit.degrees
    assert degrees == pytest.approx(1 / (1 / 40 + 1 / 39), rel=0.1)
    assert len(table) == 2 * (99 - sum(map(len, model.pure_sets_)))
    rows, clusters = table["index"] - 1, table["cluster"] - 1
    np.testing.assert_array_equal(table["loading"], model.loadings_[rows, clusters])
    np.testing.assert_allclose(table["p"], 2 * stats.t.sf(table["z"].abs(), degrees))
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(table["p"]))
    assert ((table["ci_low"] * table["ci_high"] > 0) == (table["p"] < 0.01)).all()
    covariance = model.loading_covariance(list(zip(rows, clusters, strict=True)))
    np.testing.assert_allclose(np.diag(covariance), table["se"] ** 2)
    assert np.isnan(model.loading_covariance([(DROPPED, 0)])).all()


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["fdr_bh", "fdr_by", "max_z", "fdp"])
def test_each_correction_holds_its_rate_on_correlated_tests(correction):
    rng = np.random.default_rng(0)
    is_null = np.arange(60) >= 20
    false_shares, power = [], []
    for seed in range(200):
        scores = rng.standard_normal((25, 60)) + 0.8 * rng.standard_normal((25, 1)) + 1.5 * ~is_null
        z, p = stats.ttest_1samp(scores, 0)
        found = adjust_p_values(correction, z, p, scores - scores.mean(axis=0), seed) <= 0.1
        n_false = found[is_null].sum()
        false_shares.append(n_false > 0 if correction == "max_z" else n_false / max(found.sum(), 1))
        power.append(found[~is_null].mean())
    assert np.mean(false_shares) <= 0.1 + 2 * stats.sem(false_shares)
    assert np.mean(power) > 0.9


def test_network_and_laterality_errors_follow_from_the_joint_covariance(model):
    parcels = model.parcels_
    left, right = (
        (parcels["network"] == "Cont") & (parcels["hemisphere"] == side) for side in "LR"
    )
    for weights, table, estimate in [
        (left / left.sum(), model.network_inference().query("hemisphere == 'L'"), "mean"),
        (left / left.sum() - right / right.sum(), model.laterality_inference(), "difference"),
    ]:
        used = np.flatnonzero(weights)
        weights = weights.to_numpy()[used]
        row = table.query("cluster == 2 and network == 'Cont'").iloc[0]
        covariance = model.loading_covariance([(parcel, 1) for parcel in used])
        assert row["se"] ** 2 == pytest.approx(weights @ covariance @ weights)
        assert row[estimate] == pytest.approx(weights @ model.loadings_[used, 1])
        assert row[estimate] == pytest.approx(0.5, abs=0.05)
    fixed = model.network_inference().query("network == 'Vis'")
    assert (fixed["se"] == 0).all()
    assert fixed["p"].isna().all()


@pytest.mark.filterwarnings("ignore:Self-products", "ignore:These intervals")
@pytest.mark.parametrize("options", [{"n_clusters": 2}, {"method": "published", "delta": 0.003}])
@pytest.mark.filterwarnings("ignore:.*relates to the share of noise")
def test_a_planted_group_difference_is_found(options):
    loadings = small_study(0).loadings
    parcel = np.flatnonzero(np.abs(loadings).max(axis=1) < 1)[0]
    altered = loadings.copy()
    altered[parcel, 0] = 0
    parts = [
        make_fmri_like(300, 20, loadings=part, noise=0.5, random_state=seed).timeseries
        for seed, part in enumerate([altered, loadings])
    ]
    series = np.concatenate(parts)
    model = quiet_fit(series, n_splits=1, **options)
    table = model.compare_groups(series, ["patient"] * 300 + ["control"] * 300, 0.01, "max_z")
    assert set(table["index"][table["significant"]]) == {parcel + 1}
    found = table[table["index"] == parcel + 1]
    assert (found["first"] == "control").all()
    assert found["loading_second"].abs().min() < 0.1 < found["loading_first"].abs().min()


@pytest.mark.filterwarnings("ignore:These intervals")
def test_published_warns_of_a_bias_that_shows_only_in_a_networks_mean():
    atlas = load_atlas("Schaefer400-7")
    loadings = np.tile([0.6, -0.3], (400, 1))
    loadings[:12] = np.eye(2).repeat(6, axis=0)
    series = make_fmri_like(500, 10, loadings=loadings, correlation=0.3, noise=0.7).timeseries
    frames = [pd.DataFrame(subject, columns=atlas.parcels["name"]) for subject in series]
    model = quiet_fit(frames, method="published", delta=0.01, n_splits=1)
    model.inference()
    with pytest.warns(FunFMCWarning, match="Self-products"):
        model.network_inference()


@pytest.mark.filterwarnings("ignore:.*identical series")
def test_groups_with_identical_twins_across_them_have_no_error_in_their_difference():
    series = small_study(0).timeseries
    twins = np.concatenate([series, series + 1e-3 * small_study(1).timeseries])
    labels = np.arange(60) // 30
    paired = quiet_fit(twins, np.arange(60) % 30, n_clusters=2).compare_groups(twins, labels)
    unpaired = quiet_fit(twins, n_clusters=2, accept="copies").compare_groups(twins, labels)
    varies = unpaired["se"] > 0  # The one loading of a parcel in one cluster does not.
    assert varies.mean() > 0.8
    assert (paired["se"] < unpaired["se"] / 100)[varies].all()


def test_a_comparison_is_the_regression_on_the_group(model, cohort):
    labels = np.where(np.arange(40) % 5 < 2, "ill", "well")
    table = model.compare_groups(cohort, labels)
    data = pd.DataFrame({"group": labels}, cohort.subjects)
    tests = model.regress(cohort, "C(group, 'well')", data).loadings
    np.testing.assert_allclose(table[["difference", "se", "q"]], tests[["estimate", "se", "q"]])
    own = model.subject_loadings(cohort)
    for side, label in [("first", "ill"), ("second", "well")]:
        assert set(table[side]) == {label} and set(table[f"n_{side}"]) == {sum(labels == label)}
        means = own[labels == label].mean(axis=0)
        np.testing.assert_allclose(table[f"loading_{side}"], means[~np.isnan(means)])


def test_unlabelled_subjects_are_left_out_aloud(model, cohort):
    with pytest.warns(FunFMCWarning, match="leaves out 4 of 40 rows"):
        model.compare_groups(cohort, [None] * 4 + [0, 1] * 18)


def test_the_bootstrap_agrees_with_the_errors_where_the_pure_sets_are_certain(model, cohort):
    both = model.inference().merge(model.bootstrap(cohort, 100), on=["index", "cluster"])
    assert (both["se_y"] / both["se_x"]).median() == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:Self-products", "ignore:These intervals")
@pytest.mark.parametrize("options", [{"n_clusters": 2}, {"method": "published"}])
def test_the_bootstrap_searches_for_pure_parcels_again(options):
    gradient = np.linspace(0, 1, 20)
    series = make_fmri_like(30, 20, loadings=np.c_[gradient, 1 - gradient]).timeseries
    table = quiet_fit(series, **options).bootstrap(series, 30)
    assert table["pure_frequency"].between(0.2, 0.8).any()
    assert (table.query("abs(loading) == 1")["se"] > 0).any()


def test_requests_that_cannot_be_met_say_why(model, cohort):
    few_families = quiet_fit(cohort, np.arange(40) % 5, n_clusters=2)
    for request, message in [
        (few_families.inference, "5 families.*too few"),
        (lambda: model.inference(alpha=5), "between 0 and 1"),
        (lambda: model.inference(correction="holm"), "one of fdr_bh"),
        (lambda: model.loading_covariance([(0, 2)]), "count from 0"),
        (lambda: model.compare_groups(cohort, np.arange(40) % 3), "3 distinct values"),
        (
            lambda: model.compare_groups(cohort, np.arange(40) < 4),
            "Group True of labels has 4 subjects",
        ),
        (lambda: model.bootstrap(small_study(0).timeseries), "Pass the same data"),
    ]:
        with pytest.raises(InputError, match=message):
            request()


def test_kernels_and_bounds_equal_their_dense_definitions():
    series = make_scenario("overlapping", 40, n_parcels=32).timeseries[:, ::8]
    model = quiet_fit(series, method="published", delta=0.02)
    sigma = oracle.covariance_kernels(series)
    c = oracle.factor_covariance(sigma, oracle.algorithm_one(sigma, 0.02))
    np.testing.assert_allclose(model.factor_kernels(series), c * 12, atol=1e-10)
    np.testing.assert_allclose(model.factor_kernels(series, [1]), c[1:2, 1:2] * 12, atol=1e-10)

    curves = oracle.smooth(series - series.mean(axis=0), 10) / np.sqrt(12)

    def norm_and_rank(*parcels):
        joint = curves[:, :, sorted(set(parcels))].reshape(40, -1)
        norm = oracle.norm(joint.T @ joint / 40)
        return np.array([norm, np.linalg.norm(joint, axis=1).mean() ** 2 / norm])

    def bound(norm, rank, t=3 * np.log(32)):  # noqa: B008
        return norm * max(np.sqrt(rank / 40), rank / 40, np.sqrt(t / 40), t / 40)

    pairs = [(i, j) for i in range(32) for j in range(i + 1)]
    bounds = model.recovery_bounds(series, c0=0.5)
    assert bounds.delta_a == pytest.approx(0.5 * max(bound(*norm_and_rank(*ij)) for ij in pairs))
    sums = [(norm_and_rank(i) + norm_and_rank(j)) * [1, 2] for i, j in pairs]
    assert bounds.delta_b == pytest.approx(0.5 * max(bound(*pair) for pair in sums))
    norms = np.linalg.norm(c, 2, axis=(2, 3))
    others = [(a, b) for a in range(len(c)) for b in range(len(c)) if a != b]
    nu = min(min(norms[a, a], norms[b, b]) - norms[a, b] for a, b in others)
    assert bounds.separation == pytest.approx(nu) == model.diagnostics_["separation"]


def test_a_nearly_pure_parcel_is_quasi_pure_under_theorem_four():
    loadings = np.array([[1, 0], [1, 0], [0, 1], [0, -1], [0.93, 0], [0.5, 0.5]])
    series = make_fmri_like(50_000, 1, loadings=loadings, correlation=0, noise=0.2).timeseries
    bounds = quiet_fit(series, method="published", delta=0.025, n_splits=1).recovery_bounds(series)
    assert bounds.separated
    assert bounds.quasi_pure.tolist() == [4]


def test_noise_variances_are_the_planted_ones(planted):
    model = quiet_fit(planted.timeseries, n_clusters=2)
    variances = model.noise_variance(planted.timeseries)
    assert variances.mean() == pytest.approx(0.36 * 39 / 40, rel=0.02)


def test_every_test_of_published_says_that_it_leaves_out_the_search(cohort):
    model = quiet_fit(cohort, method="published")
    for table in (
        model.inference,
        model.network_inference,
        model.laterality_inference,
    ):
        with pytest.warns(FunFMCWarning) as caught:
            table()
        assert any("leave out the search" in str(warning.message) for warning in caught)


def test_intervals_at_a_k_that_does_not_replicate_come_with_a_warning(cohort):
    with pytest.warns(FunFMCWarning, match="At K = 3.*too narrow"):
        quiet_fit(cohort, n_clusters=3).inference()
