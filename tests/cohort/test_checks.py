import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from funfmc_neuro import FunFMCWarning, load_atlas, load_timeseries
from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.quality import check_cohort
from funfmc_neuro._cohort.run_store import RunSeries
from funfmc_neuro.simulation import make_fmri_like, make_scenario


def checked(series, atlas=None):
    """Give the cohort, and its findings by check. Each must be both warned of and noted."""
    atlas = atlas and load_atlas(atlas)
    numbered = [f"p{i}" for i in range(series[0].shape[1])]
    runs = [RunSeries(f"s{i}", "", "", lambda x=x: x) for i, x in enumerate(series)]
    labels = list(atlas.parcels["name"]) if atlas else numbered
    cohort = build_cohort(runs, labels=labels, atlas=atlas, standardize="zscore", timing="free")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", FunFMCWarning)
        check_cohort(cohort)
    findings = cohort.provenance.get("anomalies", [])
    messages = [finding["message"] for finding in findings]
    assert [str(warning.message) for warning in seen] == list(cohort.provenance.notes) == messages
    return cohort, {finding["check"]: finding for finding in findings}


def findings(series, atlas=None):
    return checked(series, atlas)[1]


@pytest.fixture
def series():
    return make_fmri_like(12, 120, n_parcels=60, n_clusters=3).timeseries


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def cohorts(test_data):
    return test_data / "cohorts"


@pytest.mark.parametrize("seed", range(3))
def test_simulations_pass_whole_or_cut_and_under_any_atlas(seed):
    series = make_fmri_like(20, 100, n_parcels=100, random_state=seed).timeseries
    assert not findings(series, "Schaefer100-17")
    assert not findings([x[: 12 + 4 * i] for i, x in enumerate(series)], "Schaefer100-7")
    for scenario in ("I", "II", "overlapping"):
        assert not findings(make_scenario(scenario, 100, random_state=seed).timeseries)


def test_white_series_in_blocks_of_parcels_are_not_taken_for_swapped(rng):
    blocks = np.repeat(rng.normal(size=(10, 50, 3)), 30, axis=2)
    assert not findings(blocks + 0.3 * rng.normal(size=blocks.shape))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["song_movie", "song_rest1", "song_rest2", "cni_rest"])
def test_real_cohorts_pass(cohorts, name):
    assert "anomalies" not in load_timeseries(cohorts / f"{name}.npz").provenance


def test_real_series_in_the_other_order_are_told_which_fits(cohorts):
    series = np.load(cohorts / "song_rest1.npz")["timeseries"][:8, :150].astype(float)
    (only,) = findings(series, "Schaefer200-7").values()
    assert "--atlas Schaefer200-17" in only["message"]
    series[3] = series[3][:, load_atlas("Schaefer200-7").positions_in(load_atlas("Schaefer200-17"))]
    assert findings(series, "Schaefer200-17")["parcel_order"]["names"] == ["s3"]


def test_series_that_are_smooth_over_the_cortex_show_their_order(rng):
    from nilearn.datasets import load_fsaverage

    atlas, meshes = load_atlas("Schaefer100-7"), load_fsaverage()["pial"].parts
    points = np.vstack([meshes[side].coordinates for side in ("left", "right")])
    labels = np.concatenate(atlas.surface_labels("fsaverage5"))
    centres = np.array([points[labels == index].mean(axis=0) for index in atlas.parcels["index"]])
    covariance = np.exp(-np.linalg.norm(centres - centres[:, None], axis=2) / 30)
    series = rng.multivariate_normal(np.zeros(100), covariance, (6, 80))
    assert not findings(series, "Schaefer100-7")
    assert "--atlas Schaefer100-7" in findings(series, "Schaefer100-17")["parcel_order"]["message"]
    by_name = series[..., np.argsort(atlas.parcels["name"].to_numpy())]
    assert "alphabetically" in findings(by_name, "Schaefer100-7")["parcel_order"]["message"]


@pytest.mark.parametrize(
    ("axes", "message"), [((0, 2, 1), "--time-axis columns"), ((1, 0, 2), "Subjects and time")]
)
def test_smoothness_shows_swapped_axes(series, axes, message):
    smooth = lfilter([1], [1, -0.6], series, axis=1)
    assert not findings(smooth)
    assert message in findings(smooth.transpose(axes))["swapped_axes"]["message"]


@pytest.mark.parametrize("sign", ["centred", "baseline"])
def test_means_show_swapped_axes_in_white_series(rng, sign):
    series = rng.normal(size=(5, 40, 30))
    series += -series.mean(1, keepdims=True) if sign == "centred" else rng.uniform(50, 150, 30)
    assert not findings(series)
    assert sign in findings(series.swapaxes(1, 2))["swapped_axes"]["message"]


def test_copies_are_named_though_rescaled_rounded_or_cut(series):
    copies = [series[2], (100 + 3 * series[2, :90]).round(2), series[7].astype(np.float16)]
    assert findings([*series, *copies])["duplicated_runs"]["names"] == [
        "s2 = s12 = s13",
        "s7 = s14",
    ]


@pytest.mark.parametrize(("rows", "where"), [(slice(None), "every run"), (4, "in s4:")])
def test_identical_parcels_are_named(series, rows, where):
    series[rows, :, 50] = series[rows, :, 9] = 2 * series[rows, :, 31] + 1
    (only,) = findings(series).values()
    assert only["names"] == ["p9 = p31 = p50"]
    assert where in only["message"]


@pytest.mark.parametrize("baseline", [0, 500])
@pytest.mark.parametrize("value", [0, 1e4, -1e4])
def test_a_blank_or_wild_volume_is_censored(series, baseline, value):
    expected = np.delete(series[3], 40, axis=0)
    series += baseline
    series[3, 40] = value
    cohort, found = checked(series)
    assert found["bad_volumes"]["names"] == ["s3 (volume 41)"]
    assert cohort.quality["n_censored"].tolist() == [i == 3 for i in range(12)]
    expected = (expected - expected.mean(axis=0)) / expected.std(axis=0, ddof=1)
    assert_allclose(cohort.timeseries[3], np.insert(expected, 40, np.nan, axis=0), atol=1e-9)


def test_outlying_people_are_named_and_kept(series, rng):
    series[1] = rng.normal(size=series[1].shape)
    series[5] = series[5][:, rng.permutation(60)]
    series[8] += 20 * rng.normal(size=(120, 1))
    cohort, found = checked(series)
    assert sorted(found["outlying_people"]["names"]) == ["s1", "s5", "s8"]
    assert len(cohort) == 12


def test_a_loader_runs_the_checks(series, tmp_path):
    np.save(tmp_path / "all.npy", series[[0, 1, 2, 0]])
    with pytest.warns(FunFMCWarning, match="subject_1 = subject_4"):
        load_timeseries(tmp_path / "all.npy")
