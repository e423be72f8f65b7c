"""Whose each file is, which run it is, and what is no series at all."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from funfmc_neuro import FunFMCWarning, InputError, find_runs
from funfmc_neuro._discovery.series_files import holds_series
from funfmc_neuro._timeseries.load_timeseries import SeriesFiles
from tests.timeseries.planted import answers, at, plant, read, save_all

SERIES = plant()
HALVES = [half for values in SERIES for half in np.split(values, 2)]


def draft_for(source, drafts):
    with pytest.raises(InputError, match="do not settle who is who") as error:
        SeriesFiles([source], drafts=drafts).cohort()
    return Path(re.search(r"saved as (.*\.tsv)", str(error.value))[1])


@pytest.mark.parametrize(
    ("name", "subject"),
    [
        ("sub-NDAR_INV{}.txt", "sub-NDAR_INV0"),
        ("sub-NDAR_INV0A{}_timeseries.txt", "sub-NDAR_INV0A0"),
        ("sub-NDAR_INV{}_task-rest_run-1_timeseries.txt", "sub-NDAR_INV0"),
        ("sub-NDAR_INV{}/func/series.txt", "sub-NDAR_INV0"),
        ("sub-002_S_029{}_cc200.txt", "sub-002_S_0290"),
        ("sub-site1_00{}.txt", "sub-site1_000"),
        ("sub-0{}_rest_cc200.txt", "sub-00"),
        ("sub-0{0}/sub-0{0}_scan7{0}.txt", "sub-00"),
        ("UM_1_005027{}_rois_cc200.1D", "UM_1_0050270_rois_cc200"),
    ],
)
def test_ids_survive(tmp_path, name, subject):
    cohort = read(save_all(tmp_path, map(name.format, range(4)), SERIES))
    assert cohort.subjects[0] == subject
    assert_array_equal(cohort.timeseries, SERIES)


@pytest.mark.parametrize(
    ("name", "runs", "subject"),
    [
        ("10030{}_rfMRI_{}.txt", ["REST1_RL", "REST2_LR"], "100300"),
        ("10030{}_rfMRI_{}_Atlas_hp2000_clean.txt", ["REST1_LR", "REST1_RL"], "100300"),
        ("10030{}.tfMRI_{}.txt", ["MOVIE1_7T_AP", "MOVIE2_7T_PA"], "100300"),
        ("10030{0}/Results/rfMRI_{1}/rfMRI_{1}.txt", ["REST1_LR", "REST1_RL"], "100300"),
        ("s{}_{}.txt", ["run2", "run10"], "s0"),
        ("s{}-{}.txt", ["Run_01", "Run_02"], "s0"),
        ("s{}_{}_aal.txt", ["run-1", "run-2"], "s0"),
        ("{1}_{0}x.txt", ["run1", "run2"], "0x"),
        ("sub-{}_{}.txt", ["run1", "run2"], "sub-0"),
        ("sub-NDAR_A{}_{}.txt", ["run-1", "run-2"], "sub-NDAR_A0"),
    ],
)
def test_well_known_names_of_runs_are_joined_in_order(tmp_path, name, runs, subject):
    names = [name.format(i, run) for i in range(4) for run in runs]
    save_all(tmp_path, names, HALVES)
    cohort = read([tmp_path / name for name in names])
    assert (cohort.subjects[0], cohort.run_lengths) == (subject, (20, 20))
    assert_array_equal(cohort.timeseries, SERIES)


@pytest.mark.parametrize(
    "endings",
    [
        ("a", "b"),
        ("", "_gsr"),
        ("", " copy"),
        ("_1", "_2"),
        (".r01", ".r02"),
        ("V1", "V2"),
        ("_drug", "_placebo"),
        ("_20190131", "_20200228"),
    ],
)
def test_names_that_may_be_one_persons_give_a_draft_to_correct(tmp_path, endings):
    names = [f"s{i}{ending}.txt" for i in range(4) for ending in endings]
    draft = draft_for(save_all(tmp_path / "in", names, HALVES), tmp_path / "out")
    assert len(read(draft)) == 8
    rows = pd.read_csv(draft, sep="\t")
    rows["run"] = [endings.index(subject[2:]) for subject in rows["subject"]]
    rows.assign(subject=rows["subject"].str[:2]).to_csv(draft, sep="\t", index=False)
    assert draft_for(tmp_path / "in", tmp_path / "out") == draft  # and the corrections stay
    assert_array_equal(read(draft).timeseries, SERIES)


@pytest.mark.parametrize(
    ("name", "words", "options"),
    [
        ("s{}_{}.txt", ["rest1", "rest2"], {}),
        ("sub-{}_{}.txt", ["AP", "PA"], {}),
        ("{1}_s{0}.txt", ["baseline", "followup"], {"sessions": ["baseline", "followup"]}),
    ],
)
def test_a_draft_of_the_usual_words_only_needs_confirming(tmp_path, name, words, options):
    names = [name.format(i, word) for i in range(4) for word in words]
    draft = draft_for(save_all(tmp_path / "in", names, HALVES), tmp_path)
    assert_array_equal(read(draft, **options).timeseries, SERIES)


def test_the_user_can_say_that_each_name_is_a_person(tmp_path):
    save_all(tmp_path, [f"{city}_s{i}.txt" for city in ("bern", "oslo") for i in range(4)], HALVES)
    with pytest.warns(FunFMCWarning, match="bern_s0 and oslo_s0"):
        cohort = read(tmp_path, accept="assumed")
    assert_array_equal(cohort.timeseries, HALVES)
    assert "bern_s0" in cohort.provenance["accepted"]["assumed"]


@pytest.mark.parametrize(
    "names",
    [
        [f"{group}_rest{i}" for group in ("A", "B") for i in range(4)],
        [f"site{site}_rest{i}" for site in (1, 2) for i in range(4)],
        [f"site{site}_rest_0{i}" for site in (1, 2) for i in range(4)],
        [f"{name}_{task}" for name in ("w", "x", "y", "z") for task in ("film", "story")],
        [f"{when}0{i}" for when in ("pre", "post") for i in range(4)],
        [f"study_run{i}" for i in range(8)],
        [f"site{site}_run{i}" for site in (1, 2) for i in range(4)],
        [f"OAS300{i // 2}_MR_d{i}0" for i in range(8)],
        [f"s{i}_{arm}_aal" for i in range(4) for arm in ("control", "drug")],
        [f"sub-{i}_{part}" for i in range(4) for part in ("run-1", "all")],
        [f"{when}_s{i}" for when in ("pre", "post") for i in range(4)],
        [f"{arm}_0{i}" for arm in ("lsd", "saline") for i in range(4)],
        [f"sub-0{i}{when}" for i in range(4) for when in ("pre", "post")],
        [f"{name}_{i}" for name in "wxyz" for i in (1, 2)],
        [f"s0{i // 2}_{1234 + 77 * i}" for i in range(8)],
        [f"s0{i // 2}_2019-0{i + 1}-11" for i in range(8)],
        *[
            [*(f"{start}0{i}" for i in range(7)), odd.format(start)]
            for start in ("s", "sub-")
            for odd in ("test2", "{}00_fixed")
        ],
    ],
)
def test_nobody_is_joined_or_left_out_on_a_guess(tmp_path, names):
    folder = save_all(tmp_path / "in", [f"{name}.txt" for name in names], HALVES)
    paths = pd.read_csv(draft_for(folder, tmp_path), sep="\t")["path"]
    assert sorted(Path(path).stem for path in paths) == sorted(names)


def test_two_files_of_one_name_cannot_be_accepted_as_two_people(tmp_path):
    names = [f"{when}/sub-{i}.txt" for when in ("pre", "post") for i in range(4)]
    save_all(tmp_path, names, HALVES)
    with pytest.raises(InputError, match=r"same run of sub-0.*in place of the files\.$"):
        read([tmp_path / name for name in names], accept="assumed")
    np.save(tmp_path / "all.npy", SERIES)
    np.savez(tmp_path / "all.npz", SERIES)
    with pytest.raises(InputError, match="same run"), pytest.warns(FunFMCWarning):
        read([tmp_path / "all.npy", tmp_path / "all.npz"], accept="assumed")


def test_a_file_that_may_join_a_persons_runs_is_not_read_beside_them(tmp_path):
    save_all(tmp_path, [f"sub-{i}_run-{n}.txt" for i in range(4) for n in (1, 2)], HALVES)
    save_all(tmp_path, [f"sub-{i}.txt" for i in range(4)], plant(seed=1))
    with pytest.raises(InputError, match=r"sub-0.txt is taken to be a run.*--run-id"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, runs=[1, 2]).timeseries, SERIES)


def test_sessions_in_names_are_read_on_request(tmp_path):
    save_all(tmp_path, [f"s{i}_visit{n}.txt" for i in range(4) for n in (1, 2)], HALVES)
    with pytest.raises(InputError, match=r"several sessions.*--split-sessions"):
        read(tmp_path)
    second = read(tmp_path, sessions=2)
    assert_array_equal(second.timeseries, SERIES[:, 20:])
    assert second.provenance["entities"] == {"ses": "2"}
    assert read(tmp_path, split_sessions=True).subjects[:2] == ["s0_ses-1", "s0_ses-2"]


@pytest.mark.parametrize(
    "names",
    [
        [f"control{i:02}" for i in range(7)] + ["patient00"],
        [f"sub-{i}" for i in range(5)] + [f"vip{i}" for i in range(3)],
        [f"site{site}_0{i}" for site in (1, 2) for i in range(4)],
        [f"{site}_0{4 * n + i}" for n, site in enumerate(["NYU", "UCLA"]) for i in range(4)],
        [f"sub-{group}0{i}" for group in ("control", "tp") for i in range(4)],
        [f"ts_{group}-{i}_aal" for group in ("old", "young") for i in range(4)],
        [f"00{site}_S_000{4 * site + i - 8}" for site in (2, 3) for i in range(4)],
        [f"s{i}" for i in range(7, 15)],
        [f"{group}_0{i}" for group in ("control", "patient") for i in range(4)],
        [f"UM_{site}_005{site}{i}_rois_cc200" for site in (1, 2) for i in range(4)],
        [f"NDARAA306{end}" for end in ("AB1", "AB2", "CD1", "CD2", "EF1", "EFG", "HI1", "JKL")],
        [f"scan{i}" for i in range(8)],
        [f"cc200_{name}" for name in "abcdefgh"],
        [f"{name}_control" for name in "abcdefgh"],
        [f"sub-{i}_confounds_removed" for i in range(8)],
        [f"sub-{i}{'_extraconfounds' * (i < 2)}" for i in range(8)],
        [f"sub-{i}_task-motion" for i in range(8)],
    ],
)
def test_ordinary_names_stay_different_people_in_silence(tmp_path, names):
    save_all(tmp_path, [f"{name}.txt" for name in names], HALVES)
    assert_array_equal(read(tmp_path).timeseries, HALVES)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("sub-{}_task-a_atlas-Yeo_reg-{}_desc-Mean_timeseries.1D", "reg"),
        ("sub-{0}/func/task-a/sub-{0}_task-a_feature-{1}_atlas-Own_timeseries.tsv", "feature"),
        ("sub-{0}/func/sub-{0}_hash-{1}_task-a_seg-Own_timeseries.tsv", "hash"),
        ("sub-{0}/func/sub-{0}_task-a_seg-Own_desc-{1}_timeseries.tsv", "desc"),
        ("sub-{}_smooth-{}.txt", "smooth"),
    ],
)
def test_versions_of_one_run_are_chosen_between_by_name(tmp_path, name, key):
    save_all(tmp_path, [name.format(i, version) for i in range(4) for version in "ab"], HALVES)
    with pytest.raises(InputError, match=f'--bids-filter-file .*"{key}": "b"'):
        read(tmp_path)
    assert_array_equal(read(tmp_path, filters={key: "b"}).timeseries, SERIES[:, 20:])


def test_versions_without_entities_are_not_taken_for_people(tmp_path):
    save_all(tmp_path, [f"sub-{i}_{v}.txt" for i in range(4) for v in ("gsr", "raw")], HALVES)
    with pytest.raises(InputError, match=r"sub-0_gsr and sub-0_raw.*table of runs"):
        read(tmp_path)


def test_people_of_different_versions_are_not_pooled_unasked(tmp_path):
    save_all(tmp_path, [f"sub-{i}_reg-{reg}.txt" for i, reg in enumerate("aaab")], SERIES)
    with pytest.raises(InputError, match=r"differ in reg- \(a, b\).*--accept assumed"):
        read(tmp_path)


@pytest.mark.parametrize("usual", ["sub-0{}", "s0{}"])
@pytest.mark.parametrize(
    ("stray", "values"),
    [
        *[
            (name, SERIES[0, :, :6])
            for name in ("rp_{}.txt", "{}_motion_params.txt", "dfile.r01.1D")
        ],
        ("Movement_Regressors.txt", SERIES[0, :, :12]),
        *[(name, np.corrcoef(SERIES[0].T)) for name in ("{}_r.txt", "s09.txt")],
        *[(name, SERIES[0]) for name in ("{}_confounds.tsv", "{}9.xlsx", "mean.txt")],
    ],
)
def test_what_is_no_subjects_series_is_left_out_by_name(tmp_path, usual, stray, values):
    stray = stray.format(usual.format(0))
    save_all(tmp_path, [*map(f"{usual}.txt".format, range(4)), stray], [*SERIES, values])
    with pytest.warns(FunFMCWarning, match="Left out") as said:
        cohort = read(tmp_path)
    assert stray in str(said[0].message)
    assert cohort.exclusions[["kind", "name"]].to_numpy().tolist() == [["file", stray]]
    assert_array_equal(cohort.timeseries, SERIES)


def test_matrices_alone_are_refused(tmp_path):
    matrices = np.array([np.corrcoef(values.T) for values in SERIES])
    np.save(tmp_path / "all.npy", matrices)
    for source in (tmp_path / "all.npy", save_all(tmp_path / "in", ["a.txt"], matrices[:1])):
        with pytest.raises(InputError, match="square, symmetric matrix"):
            read(source)


@pytest.mark.parametrize(
    ("image", "beside"),
    [
        ("sub-{0}/func/swausub-{0}_task-a_bold.nii", "sub-{0}/func/rp_sub-{0}_task-a_bold.txt"),
        ("sub-{0}/wrest.nii", "sub-{0}/head.txt"),
        ("errts.s{0}+tlrc.HEAD", "motion_s{0}.1D"),
        ("s{0}/rest.feat/filtered_func_data.nii.gz", "s{0}/rest.feat/mc/data_mcf.par"),
    ],
)
def test_images_that_we_cannot_place_are_named_with_the_table_of_runs(tmp_path, image, beside):
    save_all(tmp_path, map(beside.format, range(4)), SERIES[..., :6])
    for i in range(4):
        at(tmp_path / image.format(i)).touch()
    assert not holds_series(tmp_path)
    for load in (read, find_runs):
        with pytest.raises(InputError, match="table of runs") as error:
            load(tmp_path)
        assert image.format(0).rpartition("/")[2] in str(error.value)


def test_an_image_given_as_series_is_sent_to_the_other_loader(tmp_path):
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 2), "f4"), np.eye(4)), tmp_path / "a.nii.gz")
    with pytest.raises(InputError, match=r"is an image.*load_bids"):
        read(tmp_path / "a.nii.gz")


def test_files_with_the_same_subjects_are_sessions(tmp_path):
    paths = [tmp_path / f"task-{name}.npz" for name in ("a", "b")]
    for path, half in zip(paths, np.split(SERIES, 2, axis=1), strict=True):
        np.savez(path, timeseries=half, subjects=list("wxyz"))
    assert read(paths, split_sessions=True).subjects[:2] == ["w_ses-task-a", "w_ses-task-b"]
    paths = [path.rename(path.with_name(path.name[5:])) for path in paths]
    with pytest.raises(InputError, match=r"joined in time.*--split-sessions"):
        read(paths)
    with pytest.warns(FunFMCWarning, match="joined in time"):
        assert_array_equal(read(paths, accept="assumed").timeseries, SERIES)


@pytest.mark.parametrize(
    ("names", "sessions"),
    [
        (
            ["study_rest1", "study_rest2", "study_film"],
            ["study_rest1", "study_rest2", "study_film"],
        ),
        (["rest_run1", "rest_run2", "film_run1"], ["rest", "film"]),
    ],
)
def test_every_file_of_a_cohort_has_its_session(tmp_path, names, sessions):
    for seed, name in enumerate(names):
        np.savez(tmp_path / name, timeseries=plant(seed=seed), subjects=list("wxyz"))
    paths = [tmp_path / f"{name}.npz" for name in names]
    cohort = read(paths, split_sessions=True, timing="free")
    assert list(cohort.participants["session"]) == sessions * 4


def test_gifts_time_courses_are_refused_with_a_way_that_works(tmp_path):
    path = tmp_path / "study_sub01_timecourses_ica_s1_.nii"
    nib.save(nib.Nifti1Image(SERIES[0], np.eye(4)), path)
    for load, source in [(read, path), (read, tmp_path), (find_runs, tmp_path)]:
        with pytest.raises(InputError, match=r"2-D image.*numpy.save"):
            load(source)
    np.save(tmp_path / "s01", nib.load(path).get_fdata())
    assert_array_equal(read(tmp_path / "s01.npy").timeseries, SERIES[:1])


def test_a_table_of_runs_overrules_every_name(tmp_path):
    names = ["rp_x.txt", "sub-9.txt", "a copy.txt", "b/a.txt"]
    save_all(tmp_path, names, HALVES[:4])
    rows = [f"{subject},{name},0.8" for subject, name in zip(["A_1"] * 2 + ["02"] * 2, names)]  # noqa: B905
    (tmp_path / "runs.csv").write_text("\n".join(["Subject,Path,TR", *rows]))
    cohort = read(tmp_path / "runs.csv")
    assert (cohort.subjects, cohort.t_r) == (["sub-A_1", "sub-02"], 0.8)
    assert answers(cohort, "person") == ["option"]
    assert_array_equal(cohort.timeseries, SERIES[:2])
    assert read(tmp_path / "runs.csv", participants="A_1", runs=2).shape == (1, 20, 14)


def list_runs(folder, **columns):
    names = [f"sub-{i}_task-rest_series.txt" for i in range(4)]
    save_all(folder, names, SERIES)
    pd.DataFrame({"path": names, **columns}).to_csv(folder / "runs.csv", index=False)
    return folder / "runs.csv"


@pytest.mark.parametrize(
    ("subjects", "n_people"),
    [
        (["\u041a01", "\u041f01", "1_11", "11_1"], 4),
        (["Jos\u00e9", "Jose\u0301", "Zoe\u0308", "Zo\u00eb"], 2),
    ],
)
def test_a_table_names_people_in_any_script(tmp_path, subjects, n_people):
    cohort = read(list_runs(tmp_path, subject=subjects))
    assert_array_equal(cohort.timeseries, SERIES.reshape(n_people, -1, 14))


@pytest.mark.parametrize("subjects", [["s1", "S1", "s2", "s3"], ["01", "1", "2", "3"]])
def test_two_spellings_in_a_table_are_not_taken_for_two_people(tmp_path, subjects):
    with pytest.raises(InputError, match="look alike"):
        read(list_runs(tmp_path, subject=subjects))


def test_a_table_and_a_folder_know_the_same_of_a_run(tmp_path):
    table = list_runs(tmp_path, subject=range(4))
    for path in tmp_path.glob("*.txt"):
        path.with_suffix(".json").write_text('{"RepetitionTime": 0.8}')
    for source in (table, sorted(tmp_path.glob("*.txt"))):
        cohort = read(source)
        assert (cohort.t_r, cohort.timing, cohort.provenance["task"]) == (0.8, "free", "rest")


def test_a_session_that_is_chosen_alone_keeps_its_task(tmp_path):
    table = list_runs(tmp_path, subject=[1, 1, 2, 2], session=[1, 2] * 2, task=["rest", "film"] * 2)
    cohort = read(table, sessions=1)
    assert (cohort.provenance["task"], cohort.timing) == ("rest", "free")


def test_a_repetition_time_serves_only_the_runs_that_state_none(tmp_path):
    cohort = read(list_runs(tmp_path, subject=range(4), t_r=[0.8, None, 0.8, None]), t_r=2)
    assert list(cohort.runs["t_r"]) == [0.8, 2, 0.8, 2]
    for t_r, message in [(2, "states a repetition time of 0.8"), (800, "in seconds")]:
        with pytest.raises(InputError, match=message):
            read(list_runs(tmp_path, subject=range(4), t_r=0.8), t_r=t_r)


def test_a_table_names_the_volumes_to_censor(tmp_path):
    np.savetxt(tmp_path / "flags.dat", np.arange(40) == 7, "%d")
    cohort = read(list_runs(tmp_path, subject=range(4), outliers=["flags.dat", *[None] * 3]))
    assert np.argwhere(np.isnan(cohort.timeseries).any(axis=2)).tolist() == [[0, 7]]
