import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from nilearn.signal import clean
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import FunFMCWarning, InputError, load_atlas, load_bids, load_timeseries
from funfmc_neuro._extraction.parcel_means import Grid, Parcellation, parcels_on_grid
from tests.extraction.images import LABELS, paint, write_cifti, write_gifti, write_nifti
from tests.extraction.study import (
    BOLD,
    CONFOUNDS,
    MASK,
    MOTION,
    SIDECAR,
    place,
    stems,
    write_confounds,
    write_run,
)

BAND = {"high_pass": 0.01, "low_pass": 0.2}
DENOISED = BOLD.replace("preproc", "denoised")


def simple_design(table):
    motion = pd.concat([table[MOTION], table[MOTION].diff().bfill()], axis=1)
    return np.c_[motion, motion**2, table[["csf", "white_matter"]]]


def reasons(cohort):
    return dict(zip(cohort.exclusions["name"], cohort.exclusions["reason"], strict=True))


@pytest.mark.parametrize(
    ("ours", "theirs", "band"),
    [
        ("zscore", "zscore_sample", {}),
        ("zscore", "zscore_sample", BAND),
        ("none", None, {}),
        ("none", None, BAND),
        ("psc", "psc", {}),
    ],
)
def test_denoised_series_equal_nilearns(root, load, ours, theirs, band):
    series, table = write_run(root, "sub-1_task-a", 100)
    cohort = load(standardize=ours, **band)
    design = simple_design(table)
    expected = clean(series, confounds=design, detrend=False, standardize=theirs, t_r=2, **band)
    assert_allclose(cohort.timeseries[0], expected, atol=1e-7)
    assert (cohort.t_r, cohort.provenance["standardize"]) == (2, ours)


def test_percent_change_refers_to_the_mean_before_filtering(root, load):
    series, _ = write_run(root, "sub-1_task-a", 100)
    filtered = load(standardize="none", **BAND).timeseries[0]
    expected = 100 * (filtered - filtered.mean(axis=0)) / series.mean(axis=0)
    assert_allclose(load(standardize="psc", **BAND).timeseries[0], expected, atol=1e-7)


def test_global_signal_regression_warns(root, load):
    _, table = write_run(root, "sub-1_task-a")
    with pytest.warns(FunFMCWarning, match="Global signal regression"):
        cohort = load(denoise_strategy="simple+gsr")
    assert_allclose(table["global_signal"] @ cohort.timeseries[0], 0, atol=1e-6)


def test_named_confounds_replace_the_strategys(root, load):
    series, table = write_run(root, "sub-1_task-a")
    cohort = load(confounds=["trans_*"])
    expected = clean(series, confounds=table[MOTION[:3]], detrend=False)
    assert_allclose(cohort.timeseries[0], expected, atol=1e-7)
    assert cohort.provenance["confounds"] == MOTION[:3]


def test_nifti_gifti_and_cifti_give_the_same_named_series(root):
    atlas = load_atlas(source="bundled")
    series = np.random.default_rng(0).normal(100, 10, (4, 200))
    affine = np.array([[-6.0, 0, 0, 78], [0, 6, 0, -108], [0, 0, 6, -60], [0, 0, 0, 1]])
    grid = Grid((27, 31, 25), tuple(affine.flat))
    labels = parcels_on_grid(Parcellation.from_atlas(atlas, "MNI152NLin2009cAsym"), grid)[0]
    labels = labels.reshape(grid.shape, order="F")
    write_nifti(place(root, f"sub-1_task-a_{BOLD}"), paint(series, labels), affine)
    write_nifti(place(root, f"sub-1_task-a_{MASK}"), np.uint8(labels > 0), affine)
    for hemisphere, labels in zip("LR", atlas.surface_labels("fsaverage5"), strict=True):
        name = f"sub-1_task-a_hemi-{hemisphere}_space-fsaverage5_bold.func.gii"
        write_gifti(place(root, name), paint(series, labels))
    labels = np.stack(atlas.surface_labels("fsLR"))
    name = "sub-1_task-a_space-fsLR_den-91k_bold.dtseries.nii"
    write_cifti(place(root, name), *paint(series, labels), labels > 0)
    place(root, f"sub-1_task-a_{SIDECAR}").write_text('{"RepetitionTime": 2}')

    for space in ("MNI152NLin2009cAsym", "fsaverage5", "fsLR"):
        cohort = load_bids(
            root, atlas=atlas, space=space, denoise_strategy="none", standardize="none"
        )
        assert_allclose(cohort.timeseries[0], series, rtol=1e-6)
        assert (cohort.labels, cohort.t_r) == (atlas.parcels["name"].tolist(), 2)


def test_runs_are_denoised_one_by_one_and_joined_in_numerical_order(root, load):
    runs = {
        number: write_run(root, f"sub-1_task-a_run-{number}", 50 + number) for number in (10, 2)
    }
    for stem in ["2_task-a_run-02", "2_task-a_run-10", "3_task-a_run-2", "3_task-a_run-3"]:
        write_run(root, f"sub-{stem}", 50 + int(stem.rpartition("-")[2]))
    for number in (2, 10, 11):
        write_run(root, f"sub-4_task-a_run-{number}", 50 + number)

    with pytest.warns(FunFMCWarning, match="1 of 4 subjects were excluded"):
        cohort = load(timing="locked")

    parts = [clean(runs[n][0], confounds=simple_design(runs[n][1]), detrend=False) for n in (2, 10)]
    assert_allclose(cohort.timeseries[0], np.vstack(parts), atol=1e-7)
    assert (cohort.subjects, cohort.run_lengths) == (["sub-1", "sub-2", "sub-4"], (52, 60))
    assert "lacks run-10" in reasons(cohort)["sub-3"]
    assert "extra run" in reasons(cohort)["sub-4_run-11"]


@pytest.mark.parametrize(("bold", "strategy"), [(DENOISED, "simple"), (BOLD, "none")])
def test_no_second_regression_and_no_confounds_file(root, load, bold, strategy):
    series, _ = write_run(root, "sub-1_task-a", bold=bold)
    with_table = load(denoise_strategy=strategy, standardize="none")
    place(root, f"sub-1_task-a_{CONFOUNDS}").unlink()
    for cohort in (with_table, load(denoise_strategy=strategy, standardize="none")):
        assert_allclose(cohort.timeseries[0], series)
        assert cohort.provenance["denoise_strategy"] == "none"


@pytest.mark.parametrize("n_stored", [57, 60], ids=["cut", "interpolated"])
def test_volumes_that_xcpd_censored_are_missing_in_their_place(root, load_raw, n_stored):
    series, _ = write_run(root, "sub-1_task-a", n_stored, bold=DENOISED)
    censored = np.isin(np.arange(60), [0, 20, 21])
    outliers = pd.DataFrame({"framewise_displacement": censored.astype(int)})
    write_confounds(place(root, "sub-1_task-a_outliers.tsv"), outliers)
    values = load_raw().timeseries[0]
    assert np.isnan(values[censored]).all()
    assert_allclose(values[~censored], series if n_stored == 57 else series[~censored])


def test_censored_volumes_stay_in_place_and_heavy_movers_are_excluded(root, load):
    volumes = np.arange(60)
    flags = {"non_steady_state_outlier00": 1 * (volumes == 0)}
    displacement = np.where(volumes == 30, 0.9, 0.1)
    series, table = write_run(root, "sub-1_task-a", framewise_displacement=displacement, **flags)
    # One could just be denoised, and the other has fewer volumes left than regressors.
    for stem, n_kept in zip(stems(3)[1:], (35, 9), strict=True):
        write_run(root, stem, framewise_displacement=1.0 * (volumes >= n_kept))

    with pytest.warns(FunFMCWarning, match="keeps 9 of 60|2 of 3 subjects"):
        cohort = load(fd_thresh=0.5, min_retained=0.6)

    kept = ~np.isin(volumes, [0, 30])
    assert_array_equal(np.isnan(cohort.timeseries[0]).all(axis=1), ~kept)
    expected = clean(series[kept], confounds=simple_design(table)[kept], detrend=False)
    assert_allclose(cohort.timeseries[0, kept], expected, atol=1e-7)
    assert "keeps 35 of 60" in reasons(cohort)["sub-2"]
    assert "keeps 9 of 60" in reasons(cohort)["sub-3"]
    assert cohort.quality["mean_fd"].tolist() == pytest.approx([displacement.mean()])


@pytest.mark.parametrize("aborted", [40, 12])
def test_an_aborted_scan_is_excluded_and_the_rest_are_cropped(root, load, aborted):
    for stem, n_times in zip(stems(4), (290, 290, 288, aborted), strict=True):
        write_run(root, stem, n_times)
    with pytest.warns(FunFMCWarning, match="sub-4"):
        cohort = load(timing="locked")
    assert cohort.timeseries.shape == (3, 288, 12)
    assert f"{aborted} volumes" in reasons(cohort)["sub-4"]
    assert "from 290 to 288" in reasons(cohort)["sub-1"]


def test_too_many_regressors_or_a_table_of_the_wrong_length_is_an_error(root, load):
    _, table = write_run(root, "sub-1_task-a", 28)
    with pytest.raises(InputError, match=r"bold\.nii\.gz.*28 of its 28 volumes.*26 regressors"):
        load()
    write_confounds(place(root, f"sub-1_task-a_{CONFOUNDS}"), table[3:])
    with pytest.raises(InputError, match=rf"{CONFOUNDS} has 25 rows.*28 volumes"):
        load()


def test_a_band_that_the_regressors_use_up_warns(root, load):
    write_run(root, "sub-1_task-a", 100)
    with pytest.warns(FunFMCWarning, match="under 10 degrees of freedom"):
        load(high_pass=0.01, low_pass=0.08)


def test_a_poorly_covered_parcel_keeps_its_column(root, load_raw):
    series, _ = write_run(root, "sub-1_task-a")
    mask = np.ones(LABELS.shape, np.uint8)
    mask[tuple(np.argwhere(LABELS == 3)[:6].T)] = 0
    write_nifti(place(root, f"sub-1_task-a_{MASK}"), mask)
    assert_allclose(load_raw(min_coverage=0.4).timeseries[0], series)
    series[:, 2] = np.nan
    assert_allclose(load_raw().timeseries[0], series)


def test_a_missing_mask_warns_and_an_empty_one_is_an_error(root, load_raw):
    series, _ = write_run(root, "sub-1_task-a")
    mask = write_nifti(place(root, f"sub-1_task-a_{MASK}"), np.zeros(LABELS.shape))
    with pytest.raises(InputError, match="no parcel with a signal"):
        load_raw()
    mask.unlink()
    with pytest.warns(FunFMCWarning, match="sub-1: No brain mask"):
        assert_allclose(load_raw().timeseries[0], series)
    series[:, 4] /= 1e4  # as outside the field of view
    write_nifti(place(root, f"sub-1_task-a_{BOLD}"), paint(series))
    with pytest.warns(FunFMCWarning, match="No brain mask"):
        assert np.isnan(load_raw().timeseries[0, 0]).tolist() == [n == 4 for n in range(12)]


def test_the_nearest_sidecar_wins_over_the_header(tmp_path, atlas):
    root = tmp_path / "derivatives" / "fmriprep"
    write_run(root, "sub-1_task-a", t_r=1.0)
    own = place(root, f"sub-1_task-a_{SIDECAR}")
    own.write_text('{"SkullStripped": false}')
    (root / "task-b_bold.json").write_text('{"RepetitionTime": 9}')
    assert load_bids(root, atlas=atlas).t_r == 1

    farthest_first = [tmp_path / "task-a_bold.json", root / "bold.json", root / "task-a_bold.json"]
    for t_r, path in enumerate([*farthest_first, root / "sub-1" / "sub-1_bold.json", own], 2):
        path.write_text(json.dumps({"RepetitionTime": t_r}))
        with pytest.warns(FunFMCWarning, match=f"time of 1 s and its sidecar {t_r} s"):
            assert load_bids(root, atlas=atlas).t_r == t_r


@pytest.mark.parametrize(
    "content", ['{"RepetitionTime": 2000}', '{"RepetitionTime": "2"}', "{", "[]"]
)
def test_a_senseless_sidecar_is_named(root, load, content):
    write_run(root, "sub-1_task-a")
    place(root, f"sub-1_task-a_{SIDECAR}").write_text(content)
    with pytest.raises(InputError, match=SIDECAR):
        load()


@pytest.mark.parametrize("cached", [False, True])
def test_an_atlas_of_another_template_stops_unless_accepted(root, tmp_path, cached):
    write_run(root, "sub-1_task-a")
    path = write_nifti(tmp_path / "mine_FSLMNI152.nii.gz", np.int16(LABELS))
    load = partial(load_bids, root, atlas=load_atlas(path), cache_dir=cached and tmp_path / "out")
    with pytest.warns(FunFMCWarning, match="is in MNI152NLin6Asym"):
        assert "atlas_template" in load(accept="atlas_template").provenance["accepted"]
    with pytest.raises(InputError, match=r"is in MNI152NLin6Asym.*--accept atlas_template"):
        load()


@pytest.mark.parametrize("by", ["events", "XCP-D's cut"])
def test_a_film_that_starts_at_other_times_is_put_in_step(root, load_raw, by):
    film = np.random.default_rng(0).normal(1000, 1, (70, 12))
    for number, early in enumerate([0, 0, 0, 3]):
        stem = f"sub-{number}_task-a"
        noise = np.random.default_rng(number + 1).normal(size=(60, 12))
        write_run(root, stem, bold=DENOISED)
        write_nifti(place(root, f"{stem}_{DENOISED}"), paint(film[early:][:60] + noise))
        if by == "events":
            place(root, f"{stem}_events.tsv").write_text(f"onset\tduration\n{20 - 2 * early}\t90\n")
        else:
            place(root, f"{stem}_desc-linc_qc.tsv").write_text(f"num_dummy_volumes\n{early}\n")
    with warnings.catch_warnings(action="ignore", category=FunFMCWarning):
        series = load_raw().timeseries
    assert pd.DataFrame(series.reshape(4, -1).T).corr().min(axis=None) > 0.4


def test_different_repetition_times_are_an_error(root, load):
    write_run(root, "sub-1_task-a", t_r=2.0)
    write_run(root, "sub-2_task-a", t_r=0.75)
    with pytest.raises(InputError, match=r"0\.75 s in sub-2.* 2 s in sub-1"):
        load()


def test_one_bad_run_fails_by_name_and_the_others_finish(root, load, tmp_path):
    for stem in stems(6):
        write_run(root, stem)
    bad = place(root, f"sub-2_task-a_{BOLD}")
    bad.write_bytes(bad.read_bytes()[:-100])

    with pytest.raises(
        InputError, match=rf"1 of 6 runs failed.\n  sub-2: .*{bad.name} is truncated"
    ):
        load(cache_dir=tmp_path / "out")
    assert len(list(tmp_path.glob("out/*/func/*.tsv"))) == 5
    with pytest.warns(FunFMCWarning, match="without the runs that failed: sub-2"):
        cohort = load(skip_failed=True)
    assert len(cohort.subjects) == 5
    assert reasons(cohort)["sub-2"].startswith(f"{bad.relative_to(root)} is truncated")


def test_a_missing_confounds_file_stops_everything_before_any_output(root, load, tmp_path):
    for stem in stems(2):
        write_run(root, stem)
    place(root, f"sub-2_task-a_{CONFOUNDS}").unlink()
    with pytest.raises(InputError, match=f"sub-2_task-a_{BOLD} has no confounds file"):
        load(cache_dir=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_subject_without_an_image_in_the_cohorts_space_is_recorded(root, load):
    for stem in stems(5):
        write_run(root, stem)
    write_run(root, "sub-6_task-a", bold=DENOISED)
    with pytest.warns(FunFMCWarning, match="sub-6: Left out"):
        assert "no usable image" in reasons(load())["sub-6"]


def test_a_subject_who_was_asked_for_and_lacks_the_task_is_recorded(root, load):
    for stem in [*stems(5), "sub-6_task-b"]:
        write_run(root, stem)
    with pytest.warns(FunFMCWarning, match="sub-6: Left out"):
        cohort = load(task="a", participants=range(1, 7))
    assert reasons(cohort) == {"sub-6": "it has no run that meets the selection"}


@pytest.fixture(params=["images", "series"])
def load_either(request, root, load, tmp_path):
    for stem in stems(2):
        write_run(root, stem.replace("_task", "_ses-x_task"))
    if request.param == "images":
        return load, root
    load(cache_dir=tmp_path / "out")
    return partial(load_timeseries, tmp_path / "out"), tmp_path / "out"


def test_participants_come_from_the_dataset_or_the_named_file(load_either, tmp_path):
    load, dataset = load_either
    (dataset / "participants.tsv").write_text("participant_id\tage\nsub-2\t20\nsub-1\t10\n")
    (tmp_path / "mine.csv").write_text("participant_id,age\n3,7\n2,6\n1,5\n")
    assert load().participants["age"].to_dict() == {"sub-1": 10, "sub-2": 20}
    assert load(participants_file=tmp_path / "mine.csv").participants["age"].tolist() == [5, 6]
    assert load().runs["session"].tolist() == ["x", "x"]


@pytest.mark.parametrize("text", ["", "height\tage\n1\t2\n", "participant_id\ta\n"])
def test_a_damaged_participants_table_stops_only_whoever_named_it(load_either, text, caplog):
    load, dataset = load_either
    (dataset / "participants.tsv").write_text(text)
    assert "participants.tsv could not be read" in load().provenance["notes"][-1]
    assert "participants table is left out" in caplog.text
    with pytest.raises(InputError, match=r"participants\.tsv"):
        load(participants_file=dataset / "participants.tsv")


def test_provenance_is_plain_json_with_typed_fields(load_either):
    record = load_either[0]().provenance
    assert json.loads(json.dumps(record)) == dict(record) == record
    assert (record.task, record["task"], record.fd_thresh, record.is_extracted) == (
        "a",
        "a",
        None,
        True,
    )
