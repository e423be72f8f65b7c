import mmap
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator
from sklearn.model_selection import GroupKFold, cross_val_score, train_test_split

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError
from funfmc_neuro._cohort import run_store
from funfmc_neuro._cohort.cohort import store_of
from funfmc_neuro._model import inputs
from funfmc_neuro.simulation import make_fmri_like
from tests.cohort.runs import LABELS, build, noise, run

IDS = [f"sub-{i}" for i in range(6)]
RAW = [[noise(31 if i == 4 else 30, seed=i), noise(20, seed=10 + i)] for i in range(6)]
RAW[2][0][3] = np.nan


@pytest.fixture(params=["memory", "disk"])
def cohort(request, monkeypatch):
    if request.param == "disk":
        monkeypatch.setattr(run_store, "_MEMORY_BUDGET", 10_000)
    runs = [
        run(i, values, f"ses-{ses}", session=ses, mean_fd=i + fd)
        for i, own in enumerate(RAW)
        for values, ses, fd in zip(own, "ab", (0, 1), strict=True)
    ]
    ages = pd.DataFrame({"age": range(25, 19, -1)}, index=list("543210"))
    return build(runs, "zscore", participants=ages)


def test_the_tables_describe_the_runs_as_they_came(cohort):
    assert cohort.runs.iloc[8].tolist() == ["sub-4", "a", "ses-a", 2, 31]
    assert (cohort.shape, len(cohort), cohort.quality["n_volumes"][8]) == ((6, 50, 20), 6, 30)
    assert list(cohort.participants.index) == IDS
    assert cohort.participants.loc["sub-2"].to_dict() == pytest.approx(
        {"age": 22, "mean_fd": 2.4, "n_censored": 1}
    )


@pytest.mark.parametrize("row", [2, 4])
def test_runs_are_the_timeseries_and_their_scale_restores_the_units(cohort, row):
    runs = store_of(cohort).runs[row]
    joined = np.concatenate([run.values for run in runs])
    assert_array_equal(joined, cohort.timeseries[row], strict=True)
    for own, raw in zip(runs, RAW[row], strict=True):
        assert_allclose(own.values * own.scale, raw[:30] - np.nanmean(raw[:30], axis=0), atol=1e-5)
        assert_allclose(own.values * own.scale + own.offset, raw[:30], atol=1e-5)


def test_a_readers_scale_multiplies_in():
    raw, scale = noise(10), np.arange(1.0, 21)
    ((stored,),) = store_of(build([run(0, raw / scale, scale=scale)], "zscore")).runs
    assert_allclose(stored.scale, raw.std(axis=0, ddof=1))


def test_there_is_one_copy_of_the_series(cohort):
    for own in (cohort, cohort[4:], replace(cohort, t_r=1.0)):
        assert np.shares_memory(store_of(own).series[-1][1], cohort.timeseries)


def test_the_timeseries_is_read_only_and_a_users_array_is_not(cohort):
    series = noise(6, 5)
    for own in (
        cohort,
        cohort[1:],
        pickle.loads(pickle.dumps(cohort)),
        Cohort(series, IDS, LABELS),
    ):
        with pytest.raises(ValueError, match="read-only"):
            own.timeseries[1, 4] = np.nan
    assert series.flags.writeable


def test_a_loaders_values_are_checked_once_and_a_users_every_time(monkeypatch):
    series = make_fmri_like(12, 40, n_parcels=20, n_clusters=2, noise=0.3).timeseries
    looks, summarise = [], inputs._summarise
    monkeypatch.setattr(inputs, "_summarise", lambda *given: looks.append(1) or summarise(*given))
    loaded = build(series)
    model = FunFMC(n_clusters=2).fit(loaded)
    model.subject_loadings(loaded)
    model.noise_variance(loaded)
    assert len(looks) == 1
    by_hand = Cohort(series, loaded.subjects, LABELS)
    model.noise_variance(by_hand)
    series[3] *= 2
    with pytest.raises(InputError, match="sub-3 differs"):
        model.noise_variance(by_hand)


def test_changes_to_a_private_map_outlast_a_fit(tmp_path):
    series = make_fmri_like(12, 40, n_parcels=20, n_clusters=2, noise=0.3).timeseries
    np.save(tmp_path / "x.npy", np.zeros_like(series))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="c")
    mapped[:] = series
    FunFMC(n_clusters=2).fit(Cohort(mapped, range(12), LABELS))
    assert_array_equal(mapped, series)


@pytest.mark.parametrize(
    "rows",
    [
        [4, 2],
        np.array([-2, 2]),
        slice(4, 1, -2),
        ["sub-4", "2"],
        pd.Index(["4", "2"]),
        pd.Series([4, 2]),
    ],
)
def test_every_table_follows_a_subset(cohort, rows):
    subset = cohort[rows]
    assert subset.subjects == list(subset.participants.index) == ["sub-4", "sub-2"]
    assert_array_equal(subset.timeseries, cohort.timeseries[[4, 2]], strict=True)
    assert list(subset.runs["subject"]) == list(subset.quality["subject"])
    assert list(subset.runs["length"]) == [31, 20, 30, 20]
    assert list(subset.participants["age"]) == [24, 22]
    assert list(subset.exclusions["name"]) == ["sub-4_ses-a"] and cohort[2].exclusions.empty


def test_a_labelled_mask_is_joined_by_id(cohort):
    mask = cohort.participants["age"] > 23
    for rows in (mask, mask[::-1], mask.astype("boolean"), mask.to_numpy(), list(mask)):
        assert cohort[rows].subjects == ["sub-4", "sub-5"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["sub-1", "sub-9"], "no subject sub-9"),
        (["sub-1", "1"], "'sub-1' more than once"),
        ([5, -1], "'sub-5' more than once"),
        (6, "out of bounds"),
        ([True, False], "2 values, but there are 6"),
        (pd.Series([True] * 5 + [None], dtype="boolean"), "no missing value"),
        ([0.5], "floating"),
        ((0, 1), "one axis"),
        (slice("sub-1", "sub-3"), "list of subject IDs"),
        ([], "no subject"),
    ],
)
def test_a_selection_that_makes_no_cohort_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        build(noise(6, 5))[rows]


def test_a_large_subset_of_a_mapped_array_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(run_store, "_MEMORY_BUDGET", 1000)
    np.save(tmp_path / "x.npy", noise(6, 5))
    subset = Cohort(np.load(tmp_path / "x.npy", mmap_mode="r"), IDS, LABELS)[[3, 0]]
    assert isinstance(subset.timeseries.base.base, mmap.mmap)
    (in_a_worker,) = Parallel(2)([delayed(np.array)(subset)])
    assert_array_equal(in_a_worker, noise(6, 5)[[3, 0]])


class Ages(BaseEstimator):
    def fit(self, X, y=None):
        return self

    def score(self, X, y=None):
        return X.participants["age"].sum()


def test_scikit_learn_splits_a_cohort_into_cohorts(cohort):
    train, test = train_test_split(cohort, test_size=1, shuffle=False)
    assert (train.subjects, test.subjects) == (IDS[:5], IDS[5:])
    scores = cross_val_score(Ages(), cohort, groups=[0, 0, 1, 1, 2, 2], cv=GroupKFold(3))
    assert sorted(scores) == [41, 45, 49]


def test_workers_get_the_runs_and_the_timeseries(cohort):
    expected = cohort.timeseries[4, :30]
    (store,) = Parallel(2, max_nbytes=1000)([delayed(store_of)(cohort)])
    first, _ = store.runs[4]
    assert_array_equal(first.values, expected, strict=True)
    assert_allclose(first.scale, RAW[4][0][:30].std(axis=0, ddof=1))
    assert len(pickle.dumps(cohort[0])) < len(pickle.dumps(cohort)) / 3


def test_replacing_the_run_lengths_divides_the_same_series_anew(cohort):
    for lengths, expected in [((10, 40), [10, 40]), ((), [50])]:
        other = replace(cohort, run_lengths=lengths)
        assert other[0].runs["length"].tolist() == expected
        assert_array_equal(other.timeseries, cohort.timeseries)


def test_replacing_other_fields_keeps_the_runs(cohort):
    for original in (cohort, pickle.loads(pickle.dumps(cohort))):
        other = replace(original, provenance={"task": "rest"}, t_r=1.0)
        assert other.runs.equals(cohort.runs.assign(t_r=1.0))
        assert other.participants.equals(cohort.participants)
    with pytest.raises(FrozenInstanceError):
        cohort.timeseries = None


def test_replacing_the_series_leaves_nothing_stale(cohort):
    series = 2 * cohort.timeseries[::-2]
    other = replace(cohort, timeseries=series, subjects=IDS[::-2])
    assert_array_equal(store_of(other).series[0][0], series[0, :30])
    assert not store_of(other).runs
    assert other.participants.to_dict("list") == {"age": [25, 23, 21]}
    assert list(other.runs["subject"][::2]) == IDS[::-2]


def test_relabelling_moves_a_persons_columns_and_not_a_scans(cohort):
    swapped = replace(cohort, subjects=IDS[::-1]).participants
    assert swapped.loc["sub-3", ["age", "n_censored"]].tolist() == [23, 1]
    with pytest.warns(FunFMCWarning, match="no row for a, b"):
        assert replace(cohort, subjects=list("abcdef")).participants["age"].isna().all()


def test_a_users_column_is_not_overwritten():
    table = pd.DataFrame({"participant_id": ["sub-0"], "mean_fd": [0.3]})
    with pytest.warns(FunFMCWarning, match="its own 'mean_fd'"):
        cohort = build([run(0, noise(5), mean_fd=0.1)], participants=table)
    assert replace(cohort[0], t_r=1).participants["mean_fd"].tolist() == [0.3]


@pytest.mark.parametrize("container", [np.ma.asarray, list])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_masked_values_are_missing(container, dtype):
    series = np.ma.masked_array(noise(6, 5).astype(dtype))
    series[1, 2] = np.ma.masked
    timeseries = Cohort(container(series), IDS, LABELS).timeseries
    assert type(timeseries) is np.ndarray
    assert_array_equal(timeseries, series.astype(float).filled(np.nan))
