import json
import os

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.signal import clean
from numpy.testing import assert_allclose

from funfmc_neuro import FunFMCWarning, InputError, load_bids
from tests.extraction.study import SIDECAR, SPACE, place, write_run

STEM = "sub-1_task-a_run-1"
EVENTS = pd.DataFrame(
    {"onset": [4, 31.5, 60, 88], "duration": [10, 2, 10, 5.5], "trial_type": list("abab")}
)


def write_events(path, events=EVENTS):
    path.parent.mkdir(parents=True, exist_ok=True)
    events.to_csv(path, sep="\t", index=False, na_rep="n/a")


def by_nilearn(series, events=EVENTS, start=0, others=()):
    times = start + 2.0 * np.arange(len(series))
    design = make_first_level_design_matrix(times, events, drift_model=None)
    confounds = np.column_stack([design.drop(columns="constant"), *others])
    return clean(series, confounds=confounds, detrend=False, standardize="zscore_sample")


@pytest.fixture
def regress(load):
    return lambda **options: load(**{"denoise_strategy": "none"} | options, regress_events=True)


@pytest.mark.parametrize("start", [None, 0.95])
def test_events_and_confounds_are_regressed_together_as_by_nilearn(root, regress, start):
    series, table = write_run(root, STEM)
    events = EVENTS.assign(modulation=[1, 2, -1, 2])
    write_events(place(root, f"{STEM}_events.tsv"), events)
    place(root, f"{STEM}_{SIDECAR}").write_text(
        json.dumps({"RepetitionTime": 2, "StartTime": start})
    )
    cohort = regress(confounds=["csf"])
    both = pd.concat([EVENTS.assign(modulation=1), events[::2].assign(trial_type="modulated")])
    expected = by_nilearn(series, both, start or 0, [table["csf"]])
    assert_allclose(cohort.timeseries[0], expected, atol=1e-3)
    assert cohort.provenance["confounds"] == ["csf", "event:a", "event:a*modulation", "event:b"]


@pytest.mark.parametrize(
    "columns",
    [
        {"stim_type": list("abab")},
        {"value": [1, 2, 1, 2], "response_time": [0.5, 0.7, 0.4, 0.9]},
        {"trial_type": "n/a", "Condition": list("abab")},
    ],
)
def test_conditions_are_found_in_other_columns(root, regress, columns):
    series, _ = write_run(root, STEM)
    write_events(root / "task-a_events.tsv", EVENTS[["onset", "duration"]].assign(**columns))
    with pytest.warns(FunFMCWarning, match="No trial_type tells its events apart"):
        assert_allclose(regress().timeseries[0], by_nilearn(series), atol=1e-3)


@pytest.mark.parametrize(
    ("ending", "text"),
    [
        ("tsv", "mean_fd\tnum_dummy_volumes\n0.1\t4\n"),
        ("csv", "sub,num_dummy_volumes\n1,4\n"),
        ("tsv", "mean_fd_hash-a1\tnum_dummy_volumes_hash-a1\n0.1\t4\n"),
    ],
)
def test_xcpds_cut_and_the_start_time_count_in_a_folder_and_a_table(root, atlas, ending, text):
    stem = f"{STEM}_{SPACE}_desc"
    series, _ = write_run(root, STEM, bold=f"{SPACE}_desc-denoised_bold.nii.gz")
    place(root, f"{STEM}_{SIDECAR}").unlink()
    place(root, f"{stem}-denoised_bold.json").write_text('{"RepetitionTime": 2, "StartTime": 0.9}')
    place(root, f"{STEM}_outliers.tsv").write_text("framewise_displacement\n" + "0\n" * 60)
    write_events(root / "task-a_events.tsv")
    with pytest.raises(InputError, match="XCP-D may have cut dummy scans"):
        load_bids(root, atlas=atlas, regress_events=True)

    place(root, f"{stem}-linc_qc.{ending}").write_text(text)
    image = place(root, f"{stem}-denoised_bold.nii.gz")
    (root / "runs.tsv").write_text(f"subject\tpath\tevents\n1\t{image}\ttask-a_events.tsv\n")
    for source in (root, root / "runs.tsv"):
        cohort = load_bids(source, atlas=atlas, regress_events=True)
        assert_allclose(cohort.timeseries[0], by_nilearn(series, start=8.9), atol=1e-3)


def test_events_are_not_regressed_from_an_image_that_is_filtered_already(root, load):
    write_run(root, STEM)
    write_events(root / "task-a_events.tsv")
    sidecar = {"RepetitionTime": 2, "SoftwareFilters": {"Bandpass filter": {"Filter order": 2}}}
    place(root, f"{STEM}_{SIDECAR}").write_text(json.dumps(sidecar))
    assert len(load()) == 1
    with pytest.raises(InputError, match=r"filtered already \(Bandpass filter\)"):
        load(regress_events=True)


@pytest.mark.parametrize("options", [{"regress_events": True}, {"high_pass": 0.01}])
@pytest.mark.parametrize(
    ("in_header", "sidecar", "message"),
    [
        (1, {}, "header's 1 s is doubtful"),
        (2000, {}, "header's 2000 s is doubtful"),
        (0, {}, "needs its repetition time"),
        (2, {"RepetitionTime": 1.5}, "2 s and its sidecar 1.5 s"),
    ],
)
def test_a_doubtful_repetition_time_is_refused_where_it_matters(
    root, load, options, in_header, sidecar, message
):
    write_run(root, STEM, t_r=in_header)
    write_events(root / "task-a_events.tsv")
    place(root, f"{STEM}_{SIDECAR}").write_text(json.dumps(sidecar))
    with pytest.raises(InputError, match=message):
        load(**options)


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        ("task-a_events.tsv", "task-b_events.tsv"),
        ("derivatives/fmriprep/sourcedata/raw/task-a_events.tsv", "task-a_events.tsv"),
        ("task-a_run-01_events.tsv", "task-a_events.tsv"),
        ("sub-1/func/sub-1_task-a_run-01_events.tsv", "task-a_run-1_events.tsv"),
        ("sub-1/sub-1_task-a_events.tsv", "sub-1/func/sub-1_task-a_run-2_events.tsv"),
        (f"derivatives/fmriprep/sub-1/func/{STEM}_events.tsv", f"sub-1/func/{STEM}_events.tsv"),
    ],
)
def test_the_nearest_events_are_inherited_even_from_the_raw_dataset(tmp_path, atlas, winner, loser):
    series, _ = write_run(tmp_path / "derivatives/fmriprep", STEM)
    write_events(tmp_path / winner)
    write_events(tmp_path / loser, EVENTS.assign(onset=EVENTS["onset"] + 9))
    cohort = load_bids(tmp_path, atlas=atlas, denoise_strategy="none", regress_events=True)
    assert_allclose(cohort.timeseries[0], by_nilearn(series), atol=1e-3)


def test_changed_events_make_the_cache_stale_even_with_their_old_time(root, regress, tmp_path):
    series, _ = write_run(root, STEM)
    write_events(path := root / "task-a_events.tsv")
    regress(cache_dir=tmp_path / "out")
    before, swapped = path.stat(), EVENTS.assign(trial_type=list("aabb"))
    write_events(path, swapped)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    cohort = regress(cache_dir=tmp_path / "out")
    assert_allclose(cohort.timeseries[0], by_nilearn(series, swapped), atol=1e-3)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (None, "no events file.*--regress-events"),
        (EVENTS.drop(columns="onset"), "0 columns named 'onset'"),
        (EVENTS.assign(onset=1000 * EVENTS["onset"]), "in seconds"),
        (EVENTS.assign(onset=EVENTS["onset"] + 70), "as late as 158"),
        (EVENTS.assign(duration=1000 * EVENTS["duration"]), "longer than the whole run"),
        (EVENTS.assign(duration=-1), "negative duration"),
        (EVENTS.assign(duration="long"), "'long' as the duration of event 1"),
    ],
)
def test_unusable_events_are_refused(root, regress, events, message):
    write_run(root, STEM)
    if events is not None:
        write_events(root / "task-a_events.tsv", events)
    with pytest.raises(InputError, match=message):
        regress()


@pytest.mark.parametrize(
    ("onset", "message"), [(np.nan, "no onset are left out"), (500, "after the run has ended")]
)
def test_an_event_outside_the_run_is_left_out_with_a_warning(root, regress, onset, message):
    series, _ = write_run(root, STEM)
    extra = pd.DataFrame({"onset": [onset], "duration": 1, "trial_type": "c"})
    write_events(root / "task-a_events.tsv", pd.concat([EVENTS, extra]))
    with pytest.warns(FunFMCWarning, match=message):
        assert_allclose(regress().timeseries[0], by_nilearn(series), atol=1e-3)


def test_onsets_that_may_count_volumes_are_asked_about(root, regress):
    n_volumes = len(write_run(root, STEM)[0])
    volumes = pd.DataFrame({"onset": np.arange(1, n_volumes, 7), "duration": 2})
    write_events(place(root, f"{STEM}_events.tsv"), volumes)
    with pytest.raises(InputError, match=r"_events.tsv are whole numbers.*may count volumes"):
        regress()
    with pytest.warns(FunFMCWarning, match="--accept assumed"):
        assert "count volumes" in regress(accept="assumed").provenance["accepted"]["assumed"]
    write_events(place(root, f"{STEM}_events.tsv"), 2 * volumes)
    assert not regress().provenance.accepted


def test_a_run_with_no_events_is_kept_with_a_warning(root, regress):
    write_run(root, STEM)
    write_events(root / "task-a_events.tsv", EVENTS[:0])
    with pytest.warns(FunFMCWarning, match="no event to regress"):
        assert regress().provenance["confounds"] == []


def test_trial_types_that_look_alike_are_warned_of(root, regress):
    write_run(root, STEM)
    write_events(place(root, f"{STEM}_events.tsv"), EVENTS.assign(trial_type=list("abAb")))
    with pytest.warns(FunFMCWarning, match="trial_type has labels that look alike"):
        regress()
