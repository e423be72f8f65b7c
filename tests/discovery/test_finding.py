import json

import pytest

from funfmc_neuro import InputError, find_runs, load_atlas, load_bids
from tests.extraction.images import small_atlas
from tests.extraction.study import BOLD, CONFOUNDS, MASK, SIDECAR, SPACE, place, stems, touch


def used(root, column="path", **selection):
    table = find_runs(root, **selection)
    assert (table["used"] == (table["reason"] == "")).all()
    return [path and path.name for path in table.loc[table["used"], column]]


@pytest.fixture
def listing(test_data, root):
    def lay_out(name):
        for line in (test_data / "filenames" / f"{name}.txt").read_text().split():
            (root / line).parent.mkdir(parents=True, exist_ok=True)
            (root / line).touch()
        return root

    return lay_out


def test_the_names_of_fmriprep_1_1(listing):
    root = listing("fmriprep1.1.4_narps_sub-001")
    runs = [f"sub-001_task-MGT_run-0{number}_bold" for number in range(1, 5)]
    assert used(root) == [f"{run}_{SPACE}_preproc.nii.gz" for run in runs]
    assert used(root, "mask") == [f"{run}_{SPACE}_brainmask.nii.gz" for run in runs]
    assert used(root, "confounds") == [f"{run}_confounds.tsv" for run in runs]
    surfaces = [f"{runs[1]}_space-fsaverage5.{hemisphere}.func.gii" for hemisphere in "LR"]
    assert used(root, space="fsaverage5", runs=2) == surfaces


def test_the_names_of_aomic_piop2(listing):
    root, stem = listing("aomic_piop2_fmriprep_sub-0001"), "sub-0001_task-stopsignal_acq-seq"
    with pytest.raises(InputError, match="tasks: restingstate, stopsignal, workingmemory"):
        find_runs(root)
    assert used(root, task="stopsignal") == [f"{stem}_{BOLD}"]
    assert used(root, "mask", task="stopsignal") == [f"{stem}_{MASK}"]
    confounds = used(root, "confounds", task="stopsignal", space="fsaverage5")
    assert confounds == [f"{stem}_desc-confounds_regressors.tsv"] * 2


def test_the_names_of_aomic_id1000(test_data, root):
    names = (test_data / "filenames" / "aomic_id1000_fmriprep_func.txt").read_text().split()
    touch(root, ["sub-0001"], [name.partition("_")[2] for name in names])
    assert used(root) == [f"sub-0001_task-moviewatching_{BOLD}"]
    assert used(root, "mask") == [f"sub-0001_task-moviewatching_{MASK}"]
    assert len(used(root, "confounds", space="fsaverage5")) == 2


def test_the_names_of_fmriprep_21(listing):
    root, stem = listing("fmriprep21.0.2_ds000228_sub-pixar001"), "sub-pixar001_task-pixar"
    assert len(find_runs(root)) == 7
    assert used(root) == [f"{stem}_{SPACE}_res-2_desc-preproc_bold.nii.gz"]
    assert used(root, "mask") == [f"{stem}_{SPACE}_res-2_desc-brain_mask.nii.gz"]
    assert used(root, space="fsLR") == [f"{stem}_space-fsLR_den-91k_bold.dtseries.nii"]
    assert used(root, "confounds", space="fsLR") == [f"{stem}_{CONFOUNDS}"]
    assert used(root, "confounds", space="MNI152NLin6Asym") == [f"{stem}_{CONFOUNDS}"]  # AROMA


def test_the_names_of_xcpd(listing):
    root = listing("xcpd_2024_atlas-entity")
    runs = [f"sub-20_ses-01_task-RestEyesOpen_run-0{number}" for number in (1, 2)]
    assert used(root) == [f"{run}_{SPACE}_desc-denoised_bold.nii.gz" for run in runs]


@pytest.mark.parametrize("name", ["giga_connectome", "xcpd_2026_seg-entity"])
def test_listings_without_images_are_refused(listing, name):
    with pytest.raises(InputError, match="no preprocessed BOLD images"):
        find_runs(listing(name))


def test_each_run_gets_its_own_confounds_and_mask(root):
    parts = ["", "_acq-b", "_acq-b_dir-AP", "_acq-b_dir-PA", "_run-1", "_run-10", "_run-2"]
    runs = [f"sub-1_ses-x_task-a{part}" for part in parts]
    grid = f"{SPACE}_cohort-1_res-2"
    others = [f"{SPACE}_cohort-1_res-1", f"{SPACE}_cohort-2_res-2", "space-T1w"]
    masks = [f"{space}_desc-brain_mask.nii.gz" for space in [grid, *others]]
    touch(root, runs, [f"{grid}_desc-preproc_bold.nii.gz", CONFOUNDS, *masks])

    table = find_runs(root)

    assert table["used"].sum() == len(runs)
    for row in table.itertuples():
        stem = row.path.name.partition("_space")[0]
        assert (row.confounds.name, row.mask.name) == (f"{stem}_{CONFOUNDS}", f"{stem}_{masks[0]}")


def test_another_acquisitions_confounds_are_not_borrowed(root):
    touch(root, ["sub-1_task-a_run-1"], [BOLD])
    touch(root, ["sub-1_task-a", "sub-1_task-a_run-11", "sub-1_task-a_acq-b_run-1"], [CONFOUNDS])
    assert "no confounds file" in find_runs(root)["reason"][0]
    assert len(used(root, denoise_strategy="none")) == 1


@pytest.mark.parametrize(
    "in_order",
    [
        [
            BOLD,
            "space-MNI152NLin6Asym_desc-preproc_bold.nii.gz",
            "space-fsLR_den-91k_bold.dtseries.nii",
        ],
        [
            f"{SPACE}{res}_desc-preproc_bold.nii.gz"
            for res in ("_res-2", "", "_res-1", "_res-native")
        ],
        [BOLD, f"echo-1_{BOLD}", f"echo-2_{BOLD}", f"echo-10_{BOLD}"],
        [BOLD, f"part-mag_{BOLD}"],
        [BOLD, BOLD.removesuffix(".gz")],
        [BOLD, *(BOLD.replace("preproc", desc) for desc in ("denoised", "denoisedSmoothed"))],
    ],
)
def test_one_image_of_a_run_is_used_by_preference(root, in_order):
    touch(root, stems(1), [CONFOUNDS, f"part-phase_{BOLD}", "space-T1w_desc-preproc_bold.nii.gz"])
    for ending in reversed(in_order):
        touch(root, stems(1), [ending])
        assert used(root) == [f"sub-1_task-a_{ending}"]


def test_two_reconstructions_are_one_run(root):
    touch(root, ["sub-1_task-a", "sub-1_task-a_rec-nordic"])
    assert used(root, "confounds") == [f"sub-1_task-a_{CONFOUNDS}"]
    chosen = used(root, "confounds", filters={"reconstruction": "nordic"})
    assert chosen == [f"sub-1_task-a_rec-nordic_{CONFOUNDS}"]


def test_the_cohort_shares_one_space_which_most_runs_have(root):
    cifti = "space-fsLR_den-91k_bold.dtseries.nii"
    touch(root, stems(4), [cifti, CONFOUNDS])
    touch(root, stems(1), [BOLD])
    assert used(root) == [f"{stem}_{cifti}" for stem in stems(4)]
    touch(root, stems(3), [BOLD])
    assert used(root) == [f"{stem}_{BOLD}" for stem in stems(3)]


def test_xcpds_joined_image_is_passed_over_beside_its_parts(root):
    denoised, parts = BOLD.replace("preproc", "denoised"), ["_run-1", "_run-2"]
    touch(root, [f"sub-1_task-a{part}" for part in ["", *parts]], [denoised])
    assert used(root) == [f"sub-1_task-a{part}_{denoised}" for part in parts]


def test_a_lone_hemisphere_is_not_used(root):
    touch(root, stems(1), ["hemi-L_space-fsaverage5_bold.func.gii", CONFOUNDS])
    assert "one hemi-L and one hemi-R" in find_runs(root)["reason"][0]


def test_several_sessions_need_a_choice(root):
    touch(root, [f"sub-1_ses-{session}_task-a" for session in (10, 2, 1)])
    with pytest.raises(InputError, match=r"sessions: 1, 2, 10\..*--session-id"):
        find_runs(root)
    expected = [f"sub-1_ses-{session}_task-a_{BOLD}" for session in (2, 10)]
    assert used(root, sessions=["ses-10", 2]) == expected


def test_labels_work_with_and_without_their_prefix(root):
    touch(root, ["sub-01_task-a_run-01", "sub-01_task-a_run-02", "sub-1_task-a_run-01"])
    expected = [f"sub-01_task-a_run-02_{BOLD}"]
    assert used(root, participants="01", runs=2) == expected
    assert used(root, participants=["sub-01"], runs="run-02", task="task-a") == expected


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"participants": ["1", "99"]}, "no runs for sub-99"),
        ({"participants": "../x"}, r"no runs for sub-\.\./x"),
        ({"task": "b"}, r"no runs for task-b\. It has: a\."),
        ({"runs": [1]}, r"no runs for run-1\. It has: none"),
        ({"space": "T1w"}, "It has: MNI152NLin2009cAsym"),
        ({"filters": {"acquisition": "*"}}, "no acq- entity"),
        ({"filters": {"sesion": "1"}}, "'sesion'"),
        ({"participants": []}, "is empty"),
    ],
)
def test_a_selection_that_matches_nothing_is_named(root, selection, message):
    touch(root, stems(2))
    with pytest.raises(InputError, match=message):
        find_runs(root, **selection)


def test_a_filter_file_in_fmripreps_form(root, tmp_path):
    parts = ["ses-1_task-a_run-01", "ses-1_task-a_acq-b_run-01", "ses-2_task-a_run-01"]
    touch(root, [f"sub-1_{part}" for part in parts])
    bold = {
        "datatype": "func",
        "suffix": "bold",
        "session": "1",
        "acquisition": None,
        "run": [1.0, 7],
    }
    path = tmp_path / "filter.json"
    path.write_text(json.dumps({"t1w": {"session": "2"}, "bold": bold}), encoding="utf-8-sig")
    assert used(root, filters=path) == [f"sub-1_{parts[0]}_{BOLD}"]
    path.write_text("{'bold': {}}")
    with pytest.raises(InputError, match=r"filter\.json is not valid JSON"):
        find_runs(root, filters=path)


def test_hidden_and_misnamed_files_are_not_used(root):
    touch(root, stems(1))
    folder = root / "sub-1" / "func"
    for stem in ("._sub-1_task-b", ".sub-1_task-b", "sub-2_task-a", "sub-1_task-=<b>$x$"):
        (folder / f"{stem}_{BOLD}").touch()
    assert used(root) == [f"sub-1_task-a_{BOLD}"]
    reasons = sorted(find_runs(root)["reason"])
    assert len(reasons) == 3
    assert "does not match its folder" in reasons[1]
    assert "not BIDS" in reasons[2]


@pytest.mark.parametrize("ending", [BOLD, MASK, CONFOUNDS, SIDECAR])
def test_an_unfetched_link_matters_only_if_selected(root, ending):
    touch(root, stems(2))
    link = place(root, f"sub-2_task-a_{ending}")
    link.unlink(missing_ok=True)
    spare = [f"sub-1_task-a_space-T1w_desc-preproc_bold.{kind}" for kind in ("nii.gz", "json")]
    for path in [link, *(place(root, name) for name in spare)]:
        path.symlink_to("../../.git/annex/objects/absent")
    assert used(root) == [f"sub-1_task-a_{BOLD}"]
    with pytest.raises(InputError, match=rf"content: [^,]*{link.name}\. .*datalad get"):
        load_bids(root, atlas=load_atlas(source="bundled"))


@pytest.mark.parametrize("space", ["space-T1w_", "space-anat_", ""])
def test_no_one_atlas_is_laid_over_each_persons_own_space(root, tmp_path, space):
    touch(root, stems(2), [CONFOUNDS, f"{space}desc-preproc_bold.nii.gz"])
    touch(root, stems(2), [f"hemi-{h}_space-fsnative_bold.func.gii" for h in "LR"])
    for options in ({}, {"atlas": small_atlas(tmp_path)}):
        with pytest.raises(InputError, match=r"own space.*--output-spaces") as error:
            find_runs(root, **options)
        assert "--atlas-file" not in str(error.value)


def test_a_persons_own_atlas_serves_that_person(root, tmp_path):
    touch(root, stems(2), [CONFOUNDS, "space-T1w_desc-preproc_bold.nii.gz"])
    small_atlas(tmp_path)
    atlas = (tmp_path / "small.nii.gz").rename(tmp_path / "sub-1_space-T1w_dseg.nii.gz")
    assert len(used(root, atlas=atlas, participants=1)) == 1
    with pytest.raises(InputError, match="own space"):
        find_runs(root, atlas=atlas)


def test_an_atlas_of_no_stated_template_is_not_given_one_of_several(root, tmp_path):
    touch(root, stems(1), [CONFOUNDS, "space-MNI152NLin6Asym_desc-preproc_bold.nii.gz"])
    atlas = small_atlas(tmp_path)
    assert len(used(root, atlas=atlas)) == 1
    touch(root, stems(1))
    with pytest.raises(InputError, match=r"taken to be in MNI152NLin2009cAsym.*--space"):
        find_runs(root, atlas=atlas)


@pytest.mark.parametrize(
    "inner", ["derivatives/fmriprep", "derivatives/prep-23/fmriprep", "fmriprep"]
)
def test_the_derivatives_are_found_within_a_bids_folder(root, inner):
    touch(root, stems(1), ["bold.nii.gz"])
    touch(root / "derivatives" / "xcp_d", stems(1), [BOLD.replace("preproc", "denoised")])
    touch(root / inner, stems(1))
    assert find_runs(root)["path"].tolist() == [place(root / inner, f"sub-1_task-a_{BOLD}")]
    touch(root / "derivatives" / "fmriprep-25", stems(1))
    with pytest.raises(InputError, match=r"several derivatives.*fmriprep-25"):
        find_runs(root)


def test_a_flat_folder_serves(root):
    for ending in (BOLD, "desc-confounds_regressors.tsv", "desc-reducedConfounds_regressors.tsv"):
        (root / f"sub-1_task-a_{ending}").touch()
    assert used(root, "confounds") == ["sub-1_task-a_desc-confounds_regressors.tsv"]


def test_an_empty_or_absent_folder_is_refused(root):
    with pytest.raises(InputError, match="fmriprep has no preprocessed BOLD images"):
        find_runs(root)
    with pytest.raises(InputError, match="typo is not a folder"):
        find_runs(root / "typo")
