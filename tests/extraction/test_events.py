import json
import os

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.signal import clean
from numpy.testing import assert_allclose

from funfmc_neuro import FunFMCWarning, InputError, load_bids
from tests.extraction.study import SIDECAR, place, write_run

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
    events = EVENTS.assign(modulation=[1, 2, 0.5, 1])
    write_events(place(root, f"{STEM}_events.tsv"), events)
    place(root, f"{STEM}_{SIDECAR}").write_text(
        json.dumps({"RepetitionTime": 2, "StartTime": start})
    )
    cohort = regress(confounds=["csf"])
    expected = by_nilearn(series, events, start or 0, [table["csf"]])
    assert_allclose(cohort.timeseries[0], expected, atol=1e-3)
    assert cohort.provenance["confounds"] == ["csf", "event:a", "event:b"]


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        ("task-a_events.tsv", "task-b_events.tsv"),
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
