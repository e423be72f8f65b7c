"""Who has no usable image, and files that repeat a run."""

import pytest
from numpy.testing import assert_array_equal

from funfmc_neuro import FunFMCWarning, InputError, find_runs, load_timeseries
from tests.extraction.study import BOLD, CONFOUNDS, SIDECAR, SPACE, place, stems, touch, write_run

UNFINISHED = ["desc-coreg_boldref.nii.gz", "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"]


def test_everyone_with_a_folder_or_a_row_is_accounted_for(root, load):
    for stem in stems(2):
        write_run(root, stem)
    (root / "sub-3" / "anat").mkdir(parents=True)
    touch(root, ["sub-4_task-a"], UNFINISHED)
    touch(root, ["sub-5_task-b"])
    (root / "participants.tsv").write_text("participant_id\nsub-1\n2\nsub-3\nsub-6\n")
    with pytest.warns(FunFMCWarning):
        reasons = load(task="a").exclusions.set_index("name")["reason"]
    assert reasons.to_dict() == {
        "sub-3": "its folder holds no preprocessed BOLD image",
        "sub-4": f"{reasons['sub-3']}, as fMRIPrep needs --level full for that",
        "sub-5": "it has no run that meets the selection",
        "sub-6": "it has a row in participants.tsv, and no preprocessed BOLD image",
    }
    assert load(participants=[1, 2]).exclusions.empty


@pytest.mark.parametrize("more", [[], ["desc-preproc_bold.nii.gz", CONFOUNDS]])
@pytest.mark.parametrize("folder", ["", "derivatives/fmriprep"])
def test_fmripreps_lower_levels_are_told_to_run_in_full(root, more, folder):
    touch(root / folder, stems(2), [*UNFINISHED, *more])
    with pytest.raises(InputError, match="--level full"):
        find_runs(root)


def test_our_own_run_with_no_number_is_not_taken_for_a_joined_one(root, load, tmp_path):
    for run in ("", "_run-1", "_run-2"):
        write_run(root, f"sub-1_task-a{run}")
    expected = load(cache_dir=tmp_path / "out")
    assert expected.run_lengths == (60, 60, 60)
    assert_array_equal(load_timeseries(tmp_path / "out").timeseries, expected.timeseries)


def test_an_unknown_entity_is_a_version_to_choose_and_never_another_run(root, load):
    for stem in stems(2):
        write_run(root, stem)
    expected = load().timeseries
    for stem in stems(2):
        for ending in (BOLD, SIDECAR):
            path = place(root, f"{stem}_{ending}")
            path.rename(place(root, path.name.replace(SPACE, f"{SPACE}_reg-plain")))
        touch(root, [stem], [BOLD.replace(SPACE, f"{SPACE}_reg-gsr")])
    with pytest.raises(InputError, match=r"differ in reg- .gsr, plain.*--bids-filter-file"):
        load()
    assert_array_equal(load(filters={"reg": "plain"}).timeseries, expected)
