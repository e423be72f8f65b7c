import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from sklearn.model_selection import cross_val_score

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError, load_timeseries
from funfmc_neuro._engine.individuals import Projection, correlate, z_scored
from funfmc_neuro._model.estimator import result_of
from tests.install.offline import ROOT

from .planted import LABELS, LOADINGS, cohort_of, ids, series_of


def exact_series(loadings, factors, noise):
    """Give one person whose covariance is exactly the model's, in each half of the scan."""
    draws = np.random.default_rng(0).normal(size=(200, len(loadings)))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0]
    covariance = loadings @ factors @ loadings.T + np.diag(noise * np.diag(factors).mean())
    return np.tile(white @ np.linalg.cholesky(covariance).T, (1, 2, 1))


@pytest.fixture(scope="module")
def group(model):
    fit = result_of(model).fit
    return fit.unpinned, fit.factors


def test_someone_like_the_group_gets_its_loadings_whatever_their_noise(model, group):
    loadings, factors = group
    signal = np.vecdot(loadings @ factors, loadings) / np.diag(factors).mean()
    for noise in np.random.default_rng(0).uniform(0.2, 2, (2, len(LABELS))):
        series = exact_series(*group, noise)
        np.testing.assert_allclose(model.subject_loadings(series)[0], loadings, atol=0.003)
        row = model.subject_table(series).iloc[0]
        assert row["correlation_1_3"] == pytest.approx(
            result_of(model).fit.correlations[0, 2], abs=0.005
        )
        assert row["noise_share"] == pytest.approx(np.mean(noise / (signal + noise)), abs=0.005)
        assert row["fit"] == pytest.approx(1, abs=1e-3)


def test_a_persons_own_shares_are_recovered(model, group):
    own, factors = group[0].copy(), group[1]
    parcel = np.abs(own).max(axis=1).argmin()
    own[parcel] += 0.3 * linalg.null_space(own[[parcel]])[:, 0]
    change = model.subject_loadings(exact_series(own, factors, np.ones(len(own))))[0] - group[0]
    np.testing.assert_allclose(change, own - group[0], atol=0.06)


@pytest.mark.parametrize("changed", [slice(90, 96), slice(96, 104)])
def test_a_change_in_a_few_mixed_parcels_stays_there_among_many_pure_ones(changed):
    mixed = np.repeat([[0, 0.3, 0.3], [0.3, 0.3, 0]], [6, 16], axis=0)
    loadings, factors = np.r_[np.eye(3).repeat(30, axis=0), mixed], 0.7 * np.eye(3) + 0.3
    own = loadings.copy()
    own[changed] += np.sign(own[changed]) * [-0.1, 0.1, -0.1]
    noise = np.where(loadings[:, 2] == 1, 2, 1)  # over one whole network
    projection = Projection(loadings, factors)
    for planted in (own, loadings):
        series = z_scored(exact_series(planted, factors, noise)[0])
        np.testing.assert_allclose(projection.own_loadings(correlate(series)), planted, atol=0.02)


def test_a_persons_own_connections_stay_out_of_their_loadings(model, group):
    correlations = result_of(model).fit.correlations + 0.3 * np.array(
        [[0, 1, 0], [1, 0, 0], [0] * 3]
    )
    sd = np.sqrt(np.diag(group[1])) * [1, 1, 1.4]
    series = exact_series(group[0], correlations * np.outer(sd, sd), np.ones(len(LABELS)))
    np.testing.assert_allclose(model.subject_loadings(series)[0], group[0], atol=0.03)
    row = model.subject_table(series).iloc[0]
    pairs = row.filter(like="correlation")
    np.testing.assert_allclose(pairs, correlations[np.triu_indices(3, 1)], atol=0.04)
    assert row.filter(like="amplitude").idxmax() == "amplitude_3"


def test_time_courses_follow_the_planted_ones_in_the_unit_of_the_amplitudes(model, group):
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(500, 3)) @ np.linalg.cholesky(group[1] / group[1][0, 0]).T
    series = (planted @ group[0].T + 0.2 * rng.normal(size=(500, len(LABELS))))[None]
    courses = model.subject_time_courses(series * rng.lognormal(size=len(LABELS)))[0]
    assert np.diag(np.corrcoef(courses.T, planted.T), 3).min() > 0.98
    amplitudes = model.subject_table(series).filter(like="amplitude").iloc[0]
    np.testing.assert_allclose(courses.std(axis=0), amplitudes, rtol=0.03)


@settings(max_examples=5, deadline=None)
@given(st.floats(-6, 6), st.floats(-100, 100), st.permutations(range(len(LABELS))))
def test_gains_baseline_column_order_and_company_change_nothing(model, cohort, power, mean, order):
    gains = 10 ** (power * np.cos(order))
    alone = pd.DataFrame((cohort.timeseries[3] + mean) * gains, columns=LABELS).iloc[:, order]
    loadings, table = model.subject_loadings(cohort), model.subject_table(cohort)
    np.testing.assert_allclose(model.subject_loadings([alone])[0], loadings[3], atol=1e-8)
    np.testing.assert_allclose(model.subject_table([alone]).iloc[0], table.iloc[3], atol=1e-8)


def test_rows_of_any_length_give_what_each_gives_alone(model, cohort):
    rows = [cohort.timeseries[0], cohort.timeseries[1, :35]]
    together = model.subject_table(Cohort(rows, ids(2), LABELS, timing="free"))
    np.testing.assert_allclose(together.iloc[1], model.subject_table(rows[1:]).iloc[0])
    padded = model.subject_time_courses(rows)[1]
    np.testing.assert_allclose(padded[:35], model.subject_time_courses(rows[1:])[0])
    assert np.isnan(padded[35:]).all()


def test_each_run_may_have_gains_of_its_own(model, cohort):
    gains = np.where(np.arange(80)[:, None] < 30, np.arange(1, 1 + len(LABELS)), 1)
    plain, scaled = (
        model.subject_loadings(cohort_of(cohort.timeseries[:3] * own, run_lengths=(30, 50)))
        for own in (1, gains)
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-8)


def test_a_group_with_other_gains_and_noise_shows_no_difference():
    rng, series = np.random.default_rng(0), series_of(80, 150)
    series[40:] += rng.uniform(0, 1.5, len(LABELS)) * rng.normal(size=series[40:].shape)
    series[40:] *= rng.lognormal(0, 0.3, len(LABELS))
    model = FunFMC("stable", n_clusters=3, n_jobs=1).fit(series)
    found = model.regress(series, "group", pd.DataFrame({"group": np.repeat(["a", "b"], 40)}))
    assert (found.loadings["p"] < 0.05).mean() < 0.12
    assert found.omnibus["p"].item() > 0.05 and not found.connections["significant"].any()


def test_best_loadings_are_nearer_the_truth_and_trust_longer_scans_more(model, group):
    rng = np.random.default_rng(0)
    own = group[0] + 0.1 * rng.normal(size=(12, *group[0].shape))
    factors = rng.normal(size=(12, 4000, 3)) @ np.linalg.cholesky(group[1] / group[1][0, 0]).T
    series = factors @ own.mT + rng.normal(size=(12, 4000, len(LABELS)))
    truth, moves = model.subject_loadings(series), []
    for length in (40, 200, 800):
        raw, best = (model.subject_loadings(series[:, :length], shrink=s) for s in (False, True))
        errors = [np.square(own - truth).mean() for own in (best, raw, model.loadings_)]
        assert errors[0] < errors[1]
        moves.append(np.abs(best - model.loadings_).sum() / np.abs(raw - model.loadings_).sum())
    assert moves == sorted(moves) and errors[0] < errors[2] / 2
    np.testing.assert_allclose(model.subject_loadings(series[:1, :800], shrink=True)[0], best[0])


def test_dependent_clusters_and_a_parcel_in_none_give_steady_loadings():
    loadings = np.r_[np.eye(4).repeat(5, axis=0), np.zeros((1, 4))]
    centring = np.eye(4) - 1 / 4  # as when the global signal is removed
    rng = np.random.default_rng(0)
    series = rng.normal(size=(300, 4)) @ centring @ loadings.T + 0.5 * rng.normal(size=(300, 21))
    correlations = correlate(z_scored(series - series.mean(axis=0)))
    assert (
        np.abs(Projection(loadings, centring).measure(correlations).loadings - loadings).max() < 0.3
    )


def test_series_on_another_scale_than_the_models_are_warned_of(tmp_path):
    np.savez(tmp_path / "series.npz", timeseries=series_of(20))
    raw = load_timeseries(tmp_path / "series.npz", standardize="none")
    FunFMC("stable", n_clusters=3, n_jobs=1).fit(raw).save(tmp_path / "model.npz")
    with pytest.warns(FunFMCWarning, match="standardize='zscore' where the model's had 'none'"):
        FunFMC.load(tmp_path / "model.npz").score(load_timeseries(tmp_path / "series.npz"))


def test_a_parcel_that_new_people_lack_is_missing_and_untested(model):
    series = series_of(20, seed=2)
    lacking = np.abs(LOADINGS).max(axis=1).argmin()
    series[:, :, lacking] = np.nan
    with pytest.warns(FunFMCWarning, match="dropped 1 of the model's parcels"):
        loadings = model.subject_loadings(cohort_of(series))
        tested = set(model.regress(cohort_of(series), "age").loadings["name"])
    assert np.flatnonzero(np.isnan(loadings).any(axis=(0, 2))).tolist() == [lacking]
    assert set(LABELS) - tested == {LABELS[lacking]}


def test_someone_with_no_signal_is_missing_and_left_out(model):
    series = series_of(20, seed=2)
    series[4] = 0
    with pytest.warns(FunFMCWarning, match="no signal in sub-004"):
        table = model.subject_table(cohort_of(series))
        found = model.regress(cohort_of(series), "age")
    assert table.index[table.isna().any(axis=1)].tolist() == ["sub-004"]
    assert len(found.subjects) == 19 and found.loadings["p"].notna().all()


def test_a_constant_parcel_is_warned_of(model):
    series = series_of(3, seed=2)
    series[1, :, 5] = 7
    with pytest.warns(FunFMCWarning, match=r"constant in X\[1\]"):
        assert np.isfinite(model.subject_loadings(series)).all()


def test_score_tells_the_right_clusters_from_wrong_ones(model, cohort):
    new = series_of(20, seed=3)
    assert model.score(new) > 0.95 > 0.5 > model.score(new[:, :, ::-1])
    assert (cross_val_score(FunFMC("stable", n_clusters=3, n_jobs=1), cohort, cv=2) > 0.95).all()


def test_a_model_of_the_first_release_measures_people():
    with pytest.warns(FunFMCWarning, match="first release"):
        old = FunFMC.load(ROOT / "tests/model/saved_models/v1_stable.npz")
    rng = np.random.default_rng(0)
    group = np.nan_to_num(old.loadings_)
    series = rng.normal(size=(10, 400, old.n_clusters_)) @ group.T
    series += 0.3 * rng.normal(size=series.shape)
    loadings = old.subject_loadings(series)
    np.testing.assert_allclose(loadings.mean(axis=0), old.loadings_, atol=0.05)
    gains = rng.lognormal(size=(10, 1, len(group)))
    np.testing.assert_allclose(old.subject_loadings(series * gains), loadings, atol=1e-8)


def test_other_parcels_and_scalar_data_are_refused(model, cohort):
    with pytest.raises(InputError, match="23 parcels, and the model has 24"):
        model.subject_loadings(cohort.timeseries[:, :, 1:])
    with pytest.raises(InputError, match="too few for one subject"):
        model.subject_table(cohort.timeseries[:, :1])


@pytest.mark.slow
@pytest.mark.parametrize("n_clusters", ["auto", 5])
def test_one_rest_run_picks_out_and_predicts_the_people_in_another(test_data, n_clusters):
    first, second = (load_timeseries(test_data / f"cohorts/song_rest{run}.npz") for run in (1, 2))
    model = FunFMC(n_clusters=n_clusters).fit(first)
    maps = [model.subject_loadings(run).reshape(27, -1) for run in (first, second)]
    assert (np.corrcoef(*maps)[:27, 27:].argmax(axis=1) == np.arange(27)).sum() >= 26
    guesses = model.subject_loadings(first, shrink=True), model.loadings_[None], maps[0]
    best, *others = (np.square(own.reshape(len(own), -1) - maps[1]).mean() for own in guesses)
    assert best < min(others)
