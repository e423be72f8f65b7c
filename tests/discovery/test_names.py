from pathlib import PurePosixPath

import pytest
from bids.layout import parse_file_entities
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import InputError
from funfmc_neuro._discovery.bids_names import ENTITY_ORDER, format_name, parse_name, run_label

labels = st.text("abzAZ019+", min_size=1, max_size=6)
entities = st.dictionaries(st.sampled_from([*ENTITY_ORDER, "proc"]), labels)
extensions = st.sampled_from([".nii.gz", ".func.gii", ".dtseries.nii", ".tsv"])
pieces = st.sampled_from(
    [*"_-./\\\n $=<é٣", "..", "sub-", "run-1", "_bold", "_preproc", "_hemi-L", ".func.gii", "a"]
)


@given(entities, st.sampled_from(["bold", "mask", "timeseries"]), extensions)
def test_a_written_name_reads_back(entities, suffix, extension):
    expected = entities | {"suffix": suffix, "extension": extension}
    assert parse_name(format_name(entities, suffix, extension)) == expected


@given(st.text() | st.lists(pieces).map("".join), st.sampled_from(["{}", "sub-1{}_bold.nii"]))
def test_any_text_is_refused_or_gives_values_that_stay_in_one_folder(text, pattern):
    parsed = parse_name(pattern.format(text))
    if parsed:
        suffix, extension = parsed.pop("suffix"), parsed.pop("extension")
        assert all(v.replace("+", "0").isalnum() and v.isascii() for v in parsed.values())
        assert not {"/", "\\"} & set(format_name(parsed, suffix, extension))


@pytest.mark.parametrize("value", ["../x", "a/b", "a_b", "", "=1", "<b>", "a\n"])
def test_an_unsafe_value_is_never_written(value):
    with pytest.raises(InputError, match="only letters and digits"):
        format_name({"sub": "01", "desc": value}, "timeseries", ".tsv")


@pytest.mark.parametrize("name", ["sub-1_sub-2_bold.nii", "sub-1_task-a_b_bold.nii", "sub-1_bold"])
def test_an_ambiguous_name_is_not_read(name):
    assert parse_name(name) == {}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("bold_confounds.tsv", "desc-confounds_timeseries.tsv"),
        ("bold_space-T1w_preproc.nii.gz", "space-T1w_desc-preproc_bold.nii.gz"),
        ("bold_space-T1w_brainmask.nii.gz", "space-T1w_desc-brain_mask.nii.gz"),
        (
            "bold_space-X_variant-smoothAROMAnonaggr_preproc.nii",
            "space-X_desc-smoothAROMAnonaggr_bold.nii",
        ),
        ("bold_space-fsaverage5.R.func.gii", "hemi-R_space-fsaverage5_bold.func.gii"),
        ("space-fsaverage5_hemi-L.func.gii", "hemi-L_space-fsaverage5_bold.func.gii"),
    ],
)
def test_old_names_read_as_todays(old, new):
    assert parse_name(f"sub-1_task-a_{old}") == parse_name(f"sub-1_task-a_{new}") != {}


def test_a_runs_label_leaves_out_what_only_tells_its_images_apart():
    name = "sub-1_ses-02_task-a_acq-b_rec-c_dir-AP_run-02_echo-1_part-mag_space-X_res-2_bold.nii"
    assert run_label(parse_name(name)) == "ses-02_acq-b_dir-AP_run-2"


def test_real_names_read_as_in_pybids(test_data):
    keys = {"sub": "subject", "ses": "session", "acq": "acquisition"}
    keys |= {key: key for key in ("task", "run", "space")}
    paths = [
        line for file in (test_data / "filenames").iterdir() for line in file.read_text().split()
    ]
    names = {PurePosixPath(path).name for path in paths if "/func/" in path and "_roi." not in path}
    assert len(names) > 500
    for name in names:
        ours = parse_name(name)
        theirs = parse_file_entities(f"/{name}")
        assert {keys[k]: v for k, v in ours.items() if k in keys} == {
            key: str(theirs[key]) for key in keys.values() if key in theirs
        }
