import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from funfmc_neuro._model.estimator import FunFMC
from funfmc_neuro._support import limits
from funfmc_neuro._support.errors import FunFMCWarning, InputError
from funfmc_neuro.simulation import make_fmri_like, make_scenario
from tests.model.conftest import DROPPED, quiet_fit

SERIES = make_fmri_like(20, 30, n_parcels=12, n_clusters=2, n_pure=3, noise=0.5).timeseries
NAMES = list("abcdefghijkl")


def changed(index, value):
    series = SERIES.copy()
    series[index] = value
    return series


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (SERIES[0], "one subject's series"),
        (SERIES[:2], "Too few subjects: X has 2"),
        (SERIES[:3], "Too few subjects: choosing n_clusters"),
        (SERIES[:, :, :1], "a cluster needs two"),
        (changed((4, 7, 2), np.nan), r"X\[4\] has NaN at time point 7 of column 2"),
        (changed((4, 7), np.nan), r"X\[4\] has NaN at time point 7"),
        (changed((19, 0, 11), -np.inf), r"X\[19\] has an infinite value"),
        (np.ma.masked_greater(SERIES, 3), "has NaN"),
        (changed((..., 5), 7.0), "column 5, are constant"),
        ([*SERIES[:5], SERIES[5, :-1]], r"X\[5\] has shape \(29, 12\), but X\[0\] has \(30, 12\)"),
        ([], "empty list"),
        ("series.npz", "use load_timeseries"),
        (SERIES.astype(complex), "not of real numbers"),
        (np.broadcast_to(0.0, (5, 3, 2001)), "the limit is 2,000"),
    ],
)
def test_bad_data_gets_one_clear_error(X, message):
    with pytest.raises(InputError, match=message):
        FunFMC().fit(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fast"}, "'auto' or 'stable' or 'sparse' or 'published'"),
        ({"delta": 0.1}, "no effect with method='auto'"),
        ({"merge": "intersection"}, "no effect with method='auto'"),
        ({"method": "published", "n_clusters": 3}, "no effect with method='published'"),
        ({"method": "published", "purity_tolerance": 0.1}, "no effect"),
        ({"method": "published", "delta": -1}, "number ≥ 0"),
        ({"n_clusters": 2, "max_clusters": 5}, "max_clusters has no effect"),
        ({"n_clusters": 2.5}, "positive integer"),
        ({"n_clusters": 7}, "Use 6 or fewer"),
        ({"n_basis": 31}, "Use 4 to 30"),
        ({"n_splits": 0}, "positive integer"),
    ],
)
def test_bad_options_get_one_clear_error(options, message):
    with pytest.raises(InputError, match=message):
        FunFMC(**options).fit(SERIES)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([1, 2], "one label for each subject"),
        ([None, *range(19)], r"groups\[0\] is missing"),
        (np.arange(20) % 3, "Too few groups"),
    ],
)
def test_bad_groups_get_one_clear_error(groups, message):
    with pytest.raises(InputError, match=message):
        FunFMC().fit(SERIES, groups=groups)


def test_a_fit_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "_memory_limit", lambda: 1e4)
    with pytest.raises(InputError, match="GB of memory"):
        FunFMC().fit(SERIES)


def test_a_failed_refit_leaves_no_old_answer():
    model = quiet_fit(SERIES, n_clusters=2)
    with pytest.raises(InputError):
        model.fit(SERIES[:2])
    with pytest.raises(NotFittedError):
        model.loadings_table()


def test_arrays_lists_and_frames_agree_and_frames_are_joined_by_name():
    expected = quiet_fit(SERIES, n_clusters=2)
    frames = [pd.DataFrame(subject, columns=NAMES) for subject in SERIES]
    frames[3] = frames[3].iloc[:, ::-1]
    for X in (list(SERIES), frames):
        model = quiet_fit(X, n_clusters=2)
        np.testing.assert_array_equal(model.loadings_, expected.loadings_)
    assert list(model.loadings_table()["name"]) == NAMES
    np.testing.assert_allclose(model.transform(frames[3:5]), expected.transform(SERIES[3:5]))
    frames[3] = frames[3].rename(columns={"a": "z"})
    with pytest.raises(InputError, match=r"X\[3\] has other parcels"):
        model.fit(frames)


def test_it_is_a_scikit_learn_estimator():
    model = clone(FunFMC(n_clusters=2, n_splits=3)).set_params(n_basis=30)
    assert model.fit_transform(SERIES).shape == (20, 30, 2)
    assert not hasattr(clone(model), "loadings_")


def test_transform_gives_the_signed_means_of_the_pure_sets():
    timeseries = make_scenario("overlapping", 50).timeseries
    model = quiet_fit(timeseries, n_clusters=3)
    for k, members in enumerate(model.pure_sets_):
        signs = model.loadings_[members, k]
        assert set(signs) == {-1, 1}
        expected = (timeseries[:2, :7, members] * signs).mean(axis=-1)
        np.testing.assert_allclose(model.transform(timeseries[:2, :7])[..., k], expected)


def test_gaps_take_the_observed_mean_and_dropped_parcels_stay_missing(cohort, model):
    filled = np.delete(cohort.timeseries, DROPPED, axis=2)
    filled[:, 0] = 0
    filled[3, 10:14] = np.nanmean(filled[:, 10:14], axis=0)
    expected = quiet_fit(filled, max_clusters=4).loadings_
    np.testing.assert_allclose(np.delete(model.loadings_, DROPPED, axis=0), expected, atol=1e-10)
    assert np.isnan(model.loadings_[DROPPED]).all()
    censored = np.isnan(cohort.timeseries).all(axis=2)
    np.testing.assert_array_equal(np.isnan(model.transform(cohort)).any(axis=2), censored)


def global_signal():
    return make_fmri_like(20, 30, loadings=np.ones((12, 1))).timeseries


def dependent_factors():
    return make_fmri_like(
        20, 200, n_parcels=12, n_clusters=2, correlation=0.99, noise=0.05
    ).timeseries


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (SERIES, {"n_basis": 4, "n_clusters": 2}, r"keep only \d+%.*Raise n_basis"),
        (
            SERIES,
            {"n_clusters": 4},
            r"are not reproducible.*cluster \d \(0\.\d\d\).*Lower n_clusters",
        ),
        (SERIES[:3], {"n_clusters": 2}, "3 subjects are too few to split"),
        (SERIES[:6], {"n_clusters": 2}, "6 subjects are too few to split well"),
        (changed(4, SERIES[4] / 900), {"n_clusters": 2}, r"different scales.*X\[4\].*Z-score"),
        (global_signal(), {}, "only the global signal"),
        (dependent_factors(), {"method": "stable", "n_clusters": 2}, "ill-conditioned"),
        (SERIES, {"max_clusters": 2}, "Raise max_clusters"),
        (SERIES, {"method": "published", "n_basis": 30}, r"Self-products.*\d+% of trace V"),
    ],
)
def test_warnings_give_numbers_and_a_remedy(X, options, message):
    with pytest.warns(FunFMCWarning) as caught:
        model = FunFMC(**options).fit(X)
    assert model.warnings_ == [str(warning.message) for warning in caught]
    assert pd.Series(model.warnings_).str.contains(message).any()


def test_a_subject_whose_scale_would_make_the_fit_is_refused():
    with pytest.raises(InputError, match=r"different scales.*X\[4\].*--accept scales"):
        FunFMC(n_clusters=2).fit(changed(4, SERIES[4] * 900))


def test_a_sound_fit_has_no_warning(model):
    assert model.warnings_ == []


def test_frames_are_put_in_step_by_their_rows_labels_or_refused():
    frames = [pd.DataFrame(subject, columns=NAMES) for subject in SERIES]
    expected = FunFMC(n_clusters=2, n_basis=30).fit(frames).loadings_
    frames[3] = frames[3].iloc[::-1]
    np.testing.assert_allclose(FunFMC(n_clusters=2, n_basis=30).fit(frames).loadings_, expected)
    for odd, message in [
        (frames[4].set_axis(range(2, 32)), r"rows of X\[4\] start at 2"),
        (SERIES[4], "names its columns"),
    ]:
        with pytest.raises(InputError, match=message):
            FunFMC(n_clusters=2, n_basis=30).fit([*frames[:4], odd, *frames[5:]])


def test_labels_that_only_look_different_are_refused():
    with pytest.raises(InputError, match="Twin"):
        FunFMC(n_clusters=2).fit(SERIES, groups=["Twin", "twin", *map(str, range(18))])
