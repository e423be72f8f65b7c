import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError, load_timeseries
from funfmc_neuro._model.estimator import result_of
from tests.install.offline import ROOT

from .planted import LABELS, LOADINGS, cohort_of, ids, series_of


def test_a_row_follows_the_definition(model, cohort):
    fit = result_of(model).fit
    group, traces = fit.unpinned, np.cov(cohort.timeseries[0].T)
    off = ~np.eye(len(group), dtype=bool)
    factors = np.linalg.lstsq(np.kron(group, group)[off.ravel()], traces[off])[0].reshape(3, 3)
    modelled = group @ factors @ group.T
    extents = np.square(group).sum(axis=0)
    gain, typical_gain = (np.average(np.diag(c), weights=extents) for c in (factors, fit.factors))
    unexplained = np.where(off, traces, modelled) @ np.linalg.pinv(group).T - group @ factors
    expected = group + unexplained @ np.linalg.inv(
        factors / 2 + fit.factors * gain / typical_gain / 2
    )
    np.testing.assert_allclose(model.subject_loadings(cohort)[0], expected, atol=1e-7)

    row = model.subject_table(cohort).loc["sub-000"]
    sd = np.sqrt(np.diag(factors))
    assert row["amplitude_2"] == pytest.approx(sd[1] / np.sqrt(gain))
    assert row["correlation_1_3"] == pytest.approx(factors[0, 2] / sd[0] / sd[2])
    assert row["noise_share"] == pytest.approx(1 - np.trace(modelled) / np.trace(traces))
    centred = cohort.timeseries[0] - cohort.timeseries[0].mean(axis=0)
    courses = np.linalg.lstsq(group, centred.T)[0].T / np.sqrt(gain * 79 / 80)
    np.testing.assert_allclose(model.subject_time_courses(cohort)[0], courses, atol=1e-7)
    explained = 1 - np.square(traces - modelled)[off].sum() / np.square(traces[off]).sum()
    assert row["fit"] == pytest.approx(explained)
    assert model.score(cohort[[0]]) == pytest.approx(explained)


def test_a_persons_own_loading_is_recovered(model):
    rng = np.random.default_rng(0)
    own = model.loadings_.copy()
    parcel = np.abs(own).max(axis=1).argmin()
    own[parcel, 1] += 0.5
    factors = rng.normal(size=(20_000, 3)) @ np.linalg.cholesky(result_of(model).fit.factors).T
    series = factors @ own.T + factors.std() * rng.normal(size=(20_000, len(own)))
    assert np.abs(model.subject_loadings(series[None])[0] - own).max() < 0.1


@settings(max_examples=10, deadline=None)
@given(st.floats(-6, 6), st.floats(-100, 100), st.permutations(range(len(LABELS))))
def test_gain_baseline_column_order_and_company_change_nothing(model, cohort, power, mean, order):
    alone = pd.DataFrame((cohort.timeseries[3] + mean) * 10**power, columns=LABELS).iloc[:, order]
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


def test_noise_does_not_shrink_loadings_through_z_scoring(tmp_path):
    series = np.concatenate([series_of(40, 150, noise=1), series_of(40, 150, seed=1, noise=2)])
    np.savez(tmp_path / "series.npz", timeseries=series)
    cohort = load_timeseries(tmp_path / "series.npz")
    model = FunFMC(n_clusters=3, n_jobs=1).fit(cohort)
    data = pd.DataFrame({"group": np.repeat(["a", "b"], 40)}, cohort.subjects)
    with pytest.warns(FunFMCWarning, match="group .* relates to the share of noise.*out. Add"):
        found = model.regress(cohort, "group", data)
    assert (found.loadings["p"] < 0.05).mean() < 0.12
    assert found.omnibus["p"].item() > 0.05


def test_series_on_another_scale_than_the_models_are_warned_of(tmp_path):
    np.savez(tmp_path / "series.npz", timeseries=series_of(20))
    raw = load_timeseries(tmp_path / "series.npz", standardize="none")
    FunFMC(n_clusters=3, n_jobs=1).fit(raw).save(tmp_path / "model.npz")
    with pytest.warns(FunFMCWarning, match="standardize='zscore' where the model's had 'none'"):
        FunFMC.load(tmp_path / "model.npz").score(load_timeseries(tmp_path / "series.npz"))


def test_series_that_came_z_scored_are_warned_of():
    series = np.concatenate([series_of(20, noise=0.7), series_of(20, seed=1, noise=1.4)])
    series /= series.std(axis=1, keepdims=True)
    model = FunFMC(n_clusters=3, n_jobs=1).fit(series)
    labels = np.repeat(["a", "b"], 20)
    with pytest.warns(FunFMCWarning, match="came z-scored"):
        model.regress(series, "group", pd.DataFrame({"group": labels}))
    with pytest.warns(FunFMCWarning, match="came z-scored"):
        model.compare_groups(series, labels)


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


def test_score_tells_the_right_clusters_from_wrong_ones(model, cohort):
    new = series_of(20, seed=3)
    assert model.score(new) > 0.95 > 0.5 > model.score(new[:, :, ::-1])
    assert (cross_val_score(FunFMC(n_clusters=3, n_jobs=1), cohort, cv=2) > 0.95).all()


def test_a_model_of_the_first_release_measures_people():
    with pytest.warns(FunFMCWarning, match="first release"):
        old = FunFMC.load(ROOT / "tests/model/saved_models/v1_stable.npz")
    rng = np.random.default_rng(0)
    group = np.nan_to_num(old.loadings_)
    series = rng.normal(size=(10, 400, old.n_clusters_)) @ group.T
    series += 0.3 * rng.normal(size=series.shape)
    np.testing.assert_allclose(old.subject_loadings(series).mean(axis=0), old.loadings_, atol=0.05)


def test_other_parcels_and_scalar_data_are_refused(model, cohort):
    with pytest.raises(InputError, match="23 parcels, and the model has 24"):
        model.subject_loadings(cohort.timeseries[:, :, 1:])
    with pytest.raises(InputError, match="too few for one subject"):
        model.subject_table(cohort.timeseries[:, :1])


@pytest.mark.slow
def test_one_rest_run_picks_out_the_people_in_another(test_data):
    first, second = (load_timeseries(test_data / f"cohorts/song_rest{run}.npz") for run in (1, 2))
    model = FunFMC(n_clusters=5).fit(first)
    maps = [model.subject_loadings(run).reshape(27, -1) for run in (first, second)]
    assert (np.corrcoef(*maps)[:27, 27:].argmax(axis=1) == np.arange(27)).sum() >= 26
