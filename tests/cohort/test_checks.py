import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError, load_atlas, load_timeseries
from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.quality import check_cohort
from funfmc_neuro._cohort.run_store import RunSeries
from funfmc_neuro._model.inputs import check_reading, read_data
from funfmc_neuro._support.errors import CHECKS, accepting, object_to, overruled
from funfmc_neuro.simulation import make_fmri_like, make_scenario
from funfmc_neuro.simulation._series import make_graded


def checked(series, atlas=None, timing="free"):
    """Give the cohort, and the text of each finding. Each must be both warned of and recorded."""
    atlas = atlas and load_atlas(atlas)
    numbered = [f"p{i}" for i in range(series[0].shape[1])]
    runs = [RunSeries(f"s{i}", "", "", lambda x=x: x) for i, x in enumerate(series)]
    labels = list(atlas.parcels["name"]) if atlas else numbered
    cohort = build_cohort(runs, labels=labels, atlas=atlas, standardize="zscore", timing=timing)
    cohort.provenance["account"] = [{"question": "parcels", "basis": "convention"}]
    with warnings.catch_warnings(record=True) as seen, accepting(CHECKS):
        warnings.simplefilter("always", FunFMCWarning)
        check_cohort(cohort)
    found = {own["check"]: own["message"] for own in cohort.provenance.get("anomalies", [])}
    found |= cohort.provenance.accepted
    assert len(seen) == len(found)
    return cohort, found


def findings(*given, **options):
    return checked(*given, **options)[1]


def quick_model(**options):
    return FunFMC("stable", n_clusters=3, n_splits=1, n_jobs=1, **options)


@pytest.fixture
def series():
    return make_fmri_like(12, 120, n_parcels=60, n_clusters=3).timeseries


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def cohorts(test_data):
    return test_data / "cohorts"


def test_a_check_stops_unless_it_is_accepted_by_name():
    with accepting("spikes"), pytest.raises(InputError, match=r"Why\. Who\..*--accept copies "):
        object_to("copies", "Why.", private="Who.")
    with accepting(["out-of-step"]):
        with accepting(None), pytest.warns(FunFMCWarning, match=r"Why\.$"):
            object_to("out_of_step", "Why.", private="Who.")
        assert overruled() == {"out_of_step": "Why."}
    assert not overruled()
    with pytest.raises(InputError, match=r"'all'.*swapped_axes"), accepting("all"):
        pass


def test_simulations_pass_whole_or_cut_and_under_any_atlas():
    series = make_fmri_like(20, 100, n_parcels=100).timeseries
    assert not findings(series, "Schaefer100-17")
    assert not findings([x[: 12 + 4 * i] for i, x in enumerate(series)], "Schaefer100-7")
    for scenario in ("I", "II", "overlapping"):
        series = make_scenario(scenario, 60).timeseries
        assert not findings(series, timing="locked")
    assert not findings(make_fmri_like(10, 40, n_parcels=20, n_clusters=3, noise=0).timeseries)


def test_white_series_in_blocks_of_parcels_are_not_taken_for_swapped(rng):
    blocks = np.repeat(rng.normal(size=(10, 50, 3)), 30, axis=2)
    assert not findings(blocks + 0.3 * rng.normal(size=blocks.shape))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["song_movie", "song_rest1", "song_rest2", "cni_rest", "abide"])
def test_real_cohorts_pass_whole_and_in_small_parts(cohorts, name, rng):
    path, timing = (name, "free") if name == "abide" else (f"{name}.npz", "auto")
    cohort = load_timeseries(cohorts / path, timing=timing)
    assert "anomalies" not in cohort.provenance
    for size in (4, 8, 12):
        part = [cohort[[row]].timeseries[0][:78] for row in rng.permutation(len(cohort))[:size]]
        atlas = cohort.atlas and cohort.atlas.name
        assert not set(findings(part, atlas, "locked")) & set(CHECKS)


def test_real_series_in_the_other_order_are_told_which_fits(cohorts):
    series = np.load(cohorts / "song_rest1.npz")["timeseries"][:8, :150].astype(float)
    (only,) = findings(series, "Schaefer200-7").values()
    assert "--atlas Schaefer200-17" in only
    series[3] = series[3][:, load_atlas("Schaefer200-7").positions_in(load_atlas("Schaefer200-17"))]
    assert "wrong in s3:" in findings(series, "Schaefer200-17")["parcel_order"]
    turned = np.roll(series[:3], 100, axis=2)
    assert "right hemisphere first" in findings(turned, "Schaefer200-17")["parcel_order"]


def test_series_that_are_smooth_over_the_cortex_show_their_order(rng):
    from nilearn.datasets import load_fsaverage

    atlas, meshes = load_atlas("Schaefer100-7"), load_fsaverage()["pial"].parts
    points = np.vstack([meshes[side].coordinates for side in ("left", "right")])
    labels = np.concatenate(atlas.surface_labels("fsaverage5"))
    centres = np.array([points[labels == index].mean(axis=0) for index in atlas.parcels["index"]])
    covariance = np.exp(-np.linalg.norm(centres - centres[:, None], axis=2) / 30)
    series = rng.multivariate_normal(np.zeros(100), covariance, (6, 80))
    assert not findings(series, "Schaefer100-7")
    assert "--atlas Schaefer100-7" in findings(series, "Schaefer100-17")["parcel_order"]
    by_name = series[..., np.argsort(atlas.parcels["name"].to_numpy())]
    assert "alphabetically" in findings(by_name, "Schaefer100-7")["parcel_order"]


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ((0, 2, 1), "--time-axis columns"),
        ((1, 0, 2), "Subjects and time"),
        ((2, 1, 0), "Subjects and parcels"),
    ],
)
def test_swapped_axes_are_told_apart(series, axes, message):
    smooth = lfilter([1], [1, -0.6], series, axis=1)
    assert not findings(smooth)
    assert message in findings(smooth.transpose(axes))["swapped_axes"]


@pytest.mark.parametrize("sign", ["centred", "baseline"])
def test_means_show_swapped_axes_in_white_series(rng, sign):
    series = rng.normal(size=(5, 40, 30))
    series += -series.mean(1, keepdims=True) if sign == "centred" else rng.uniform(50, 150, 30)
    assert not findings(series)
    assert sign in findings(series.swapaxes(1, 2))["swapped_axes"]


def test_copies_are_named_though_rescaled_rounded_cut_or_noisy(series, rng):
    noisy = series[4] + 0.2 * rng.normal(size=series[4].shape)
    copies = [series[2], (100 + 3 * series[2, :90]).round(2), series[7, 6:].astype("f2"), noisy]
    assert ": s2 = s12 = s13, s4 = s15, s7 = s14." in findings([*series, *copies])["copies"]
    assert list(findings(series[[0] * 20])) == ["copies"]
    assert "s0 = s12" in findings([*series, *rng.normal(series, 0.1)])["copies"]


@pytest.mark.parametrize("n_curves", [1, 3])
def test_people_made_of_a_few_smooth_curves_are_copies_only_if_they_are_the_same(rng, n_curves):
    curves = np.sin(np.outer(np.linspace(0, np.pi, 60), np.arange(n_curves) + 1))
    scores = rng.normal(size=(40, n_curves, 3))[..., np.arange(12) % 3]
    series = curves @ (scores + 0.3 * rng.normal(size=scores.shape))
    check_reading(read_data(series), np.arange(12), np.arange(40))
    with pytest.raises(InputError, match=r": X\[7\] = X\[40\]\."):
        check_reading(read_data([*series, 3 * series[7] + 1]), np.arange(12), np.arange(41))


def test_an_array_may_have_pure_parcels_without_noise(series):
    series[..., 1] = series[..., 0]
    with pytest.warns(FunFMCWarning, match="column 0 = column 1"):
        check_reading(read_data(series), np.arange(60), np.arange(12))


def test_people_whom_a_film_makes_alike_are_no_copies(series, rng):
    assert not findings(series + 5 * series[0][::-1], timing="locked").keys() & set(CHECKS)


@pytest.mark.parametrize("late", [[3], range(0, 12, 2)])
def test_a_response_that_comes_at_another_time_is_out_of_step(series, rng, late):
    film = lfilter([1], [1, -0.5], rng.normal(size=(130, 60)), axis=0)
    assert not findings(series + film[10:], timing="locked")
    shifted = [own + film[10 - 5 * (row in late) :][:120] for row, own in enumerate(series)]
    found = findings(shifted, timing="locked")["out_of_step"]
    assert f"s{late[0]} (5 volumes late)" in found
    assert not findings(shifted)


@pytest.mark.parametrize(("rows", "where"), [(slice(None), "every run"), (4, "in s4:")])
def test_identical_parcels_are_named(series, rows, where):
    series[rows, :, 50] = series[rows, :, 9] = 2 * series[rows, :, 31] + 1
    (only,) = findings(series).values()
    assert ": p9 = p31 = p50." in only and where in only


@pytest.mark.parametrize("baseline", [0, 500])
@pytest.mark.parametrize("value", [0, 1e4, -1e4])
def test_a_blank_or_wild_volume_is_censored(series, baseline, value):
    expected = np.delete(series[3], 40, axis=0)
    series += baseline
    series[3, 40] = value
    cohort, found = checked(series)
    assert ": s3 (volume 41)." in found["bad_volumes"]
    assert cohort.quality["n_censored"].tolist() == [i == 3 for i in range(12)]
    expected = (expected - expected.mean(axis=0)) / expected.std(axis=0, ddof=1)
    assert_allclose(cohort.timeseries[3], np.insert(expected, 40, np.nan, axis=0), atol=1e-9)


@pytest.mark.parametrize("parcels", [np.s_[:12], [7, 41]])
def test_spikes_in_a_few_parcels_are_censored_by_a_loader_and_refused_in_an_array(series, parcels):
    series[3][np.ix_([10, 40, 70], np.arange(60)[parcels])] += 25 * series[3].std()
    assert ": s3 (volumes 11, 41 and 71)." in findings(series)["bad_volumes"]
    with pytest.raises(InputError, match=r"X\[3\] \(volumes 11, 41 and 71.*--accept spikes"):
        quick_model().fit(series)


def test_outlying_people_are_named_and_kept(series, rng):
    series[1] = rng.normal(size=series[1].shape)
    series[5] = series[5][:, rng.permutation(60)]
    series[8] += 20 * rng.normal(size=(120, 1))
    cohort, found = checked(series)
    assert re.findall(r"s\d+", found["outlying_people"]) == ["s1", "s5", "s8"]
    assert len(cohort) == 12


def test_a_loader_runs_the_checks(series, tmp_path):
    np.save(tmp_path / "all.npy", series[[0, 1, 2, 0]])
    with pytest.raises(InputError, match="subject_1 = subject_4"):
        load_timeseries(tmp_path / "all.npy")


def test_what_was_accepted_goes_from_the_loader_into_the_saved_model(series, tmp_path):
    np.save(tmp_path / "all.npy", series[[*range(12), 0]])
    with pytest.warns(FunFMCWarning, match="subject_1 = subject_13"):
        cohort = load_timeseries(tmp_path / "all.npy", accept="copies")
    model = quick_model().fit(cohort)
    model.save(tmp_path / "model.npz")
    assert "subject_13" in model.accepted_["copies"]
    assert FunFMC.load(tmp_path / "model.npz").accepted_ == model.accepted_
    (tmp_path / "model.people").unlink()
    assert FunFMC.load(tmp_path / "model.npz").accepted_ == {"copies": CHECKS["copies"]}


def test_shared_noise_and_a_removed_global_signal_are_not_swapped_axes(series):
    assert not findings(make_graded(12, 60, n_parcels=40, n_clusters=3).timeseries)
    assert not findings(series - series.mean(axis=2, keepdims=True))


def test_a_fit_checks_arrays_but_lets_a_family_hold_copies(series):
    twice = series[[*range(12), 0]]
    for X in (twice, list(twice), Cohort(twice, range(13), range(60)), series[[0] * 12]):
        with pytest.raises(InputError, match="--accept copies"):
            quick_model().fit(X)
    assert not quick_model().fit(twice, groups=[*range(12), 0]).accepted_
    with pytest.warns(FunFMCWarning, match=r"X\[0\] = X\[12\]"):
        assert list(quick_model(accept="copies").fit(twice).accepted_) == ["copies"]


def test_new_data_unlike_a_models_own_are_refused(rng, tmp_path):
    truth = make_fmri_like(24, 100, n_parcels=40, n_clusters=3)
    own, new = np.split(truth.timeseries, 2)
    quick_model().fit(own).save(tmp_path / "model.npz")
    model = FunFMC.load(tmp_path / "model.npz")
    for sound in (
        new[:1],
        new[:3, :30],
        (new + rng.normal(size=new.shape)) * rng.uniform(1, 9, 40),
    ):
        assert len(model.subject_table(sound)) == len(sound)
    for unlike in (new[..., ::-1], np.roll(new[:3], 1, axis=2)):
        with pytest.raises(InputError, match="--accept poor_fit"):
            model.subject_loadings(unlike)
    with pytest.warns(FunFMCWarning) as seen:
        model.set_params(accept="poor_fit").subject_loadings(unlike)
    assert "far worse" in str(seen[0].message)
    model._result = replace(model._result, pattern=None, preparation={"standardize": "zscore"})
    with pytest.raises(InputError, match="--accept poor_fit"):  # as release 0.2 saved it
        model.set_params(accept=None).subject_loadings(new[..., ::-1])
    assert len(model.subject_table(new)) == 12


def test_other_units_and_gains_are_shown(series, rng):
    def notes_of(second):
        runs = [
            RunSeries(f"s{i}", f"ses-{label}", "", own.copy, session=label)
            for label, session in (("a", series[:6]), ("b", second))
            for i, own in enumerate(session)
        ]
        options = {"atlas": None, "standardize": "zscore", "split_sessions": True}
        cohort = build_cohort(runs, labels=list(map(str, range(60))), **options)
        check_cohort(cohort)
        return " ".join(cohort.provenance.notes), cohort.quality

    assert not notes_of(series[6:])[0]
    notes, quality = notes_of(series[6:] * np.resize([0.8, 1.25], 60))
    assert re.search("about 2.% between the sessions a and b", notes)
    assert quality["gain_spread"].min() > 0.1
    notes, quality = notes_of(series[6:] * np.array([1, 1, 900, 1, 1, 1])[:, None, None])
    assert "1 of 12 runs" in notes and "(s2_ses-b)" in notes
    assert quality["scale"].argmax() == 5
    assert "6 of 12 runs came z-scored" in notes_of(series[6:] / series[6:].std(1)[:, None])[0]
