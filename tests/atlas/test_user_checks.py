"""A user's atlas gets the checks that a BOLD image gets."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import FunFMCWarning, InputError, find_runs, load_atlas, load_bids
from funfmc_neuro._atlas.atlas import template_of
from funfmc_neuro._atlas.label_tables import read_parcel_table

MNI, FSL = "MNI152NLin2009cAsym", "MNI152NLin6Asym"
# From left to right, with the second parcel across the midline.
LABELS = np.repeat([1, 2, 3], 8).reshape(6, 2, 2).astype("i2")
AFFINE = nib.affines.from_matvec(2 * np.eye(3), [-5, 0, 0])


def write(path, labels=LABELS, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(labels, affine).to_filename(path)
    return path


def sides(atlas):
    return [side if isinstance(side, str) else "" for side in atlas.parcels["hemisphere"]]


@pytest.mark.parametrize("axes", ["RAS", "LAS", "PSL"])
def test_hemispheres_are_worked_out_from_the_volume(tmp_path, axes):
    turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", axes)))
    nib.Nifti1Image(LABELS, AFFINE).as_reoriented(turn).to_filename(tmp_path / "a.nii")
    assert sides(load_atlas(tmp_path / "a.nii")) == ["L", "", "R"]


def test_a_volume_that_is_not_centred_tells_no_sides(tmp_path):
    assert sides(load_atlas(write(tmp_path / "a.nii", affine=np.eye(4)))) == ["", "", ""]


def test_cc200_has_the_sides_of_its_centres(makers):
    image = nib.load(makers / "cc200_atlas_2mm.nii.gz")
    atlas = load_atlas(image.get_filename())
    labels = np.asarray(image.dataobj)
    for index, side in zip(atlas.parcels["index"], sides(atlas), strict=True):
        x = nib.affines.apply_affine(image.affine, np.argwhere(labels == index).mean(axis=0))[0]
        assert {"L": x < 0, "R": x > 0, "": abs(x) < 8}[side]


@pytest.mark.parametrize(
    "table",
    [
        "index\tname\n1\ta_R\n2\tb\n3\ta_L\n",
        "index\tname\n1\tRight-a\n2\tb\n3\tc\n",
        "index\tname\themisphere\n1\ta\tright\n2\tb\tn/a\n3\tc\tleft\n",
    ],
)
def test_an_atlas_on_the_other_side_than_stated_is_refused(tmp_path, table):
    (tmp_path / "a.tsv").write_text(table)
    with pytest.raises(InputError, match=r"such as (Right-)?a.* flipped.* --accept flipped_atlas"):
        load_atlas(write(tmp_path / "a.nii"))
    with pytest.warns(FunFMCWarning, match="other hemisphere"):
        assert sides(load_atlas(tmp_path / "a.nii", accept="flipped_atlas"))[0] == "R"
    assert sides(load_atlas(write(tmp_path / "a.nii", LABELS[::-1]))) == ["R", "", "L"]


def test_one_misnamed_parcel_is_counted_where_it_lies(tmp_path):
    names = [f"a{index}_{'LR'[index > 10 or index == 3]}" for index in range(1, 21)]
    (tmp_path / "a.tsv").write_text("\n".join(names))
    affine = nib.affines.from_matvec(2 * np.eye(3), [-19, 0, 0])
    path = write(tmp_path / "a.nii", np.arange(1, 21, dtype="i2").reshape(20, 1, 1), affine)
    with pytest.warns(FunFMCWarning, match="1 parcel .* such as a3_R.* where it lies"):
        assert sides(load_atlas(path)) == list("L" * 10 + "R" * 10)


def test_a_volume_without_an_orientation_is_refused(tmp_path):
    with pytest.raises(InputError, match="left cannot be told from right"):
        load_atlas(write(tmp_path / "a.nii", affine=None))


@pytest.mark.parametrize(
    ("name", "shape", "own", "evidence"),
    [
        (f"a_{FSL}_2mm", LABELS.shape, FSL, "name"),
        ("a_3T_2009cAsym", LABELS.shape, MNI, "name"),
        ("a_colin27", LABELS.shape, "MNIColin27", "name"),
        ("a", (91, 109, 91), FSL, "grid"),
        ("a", (97, 115, 97), MNI, "grid"),
    ],
)
def test_a_template_is_read_off_the_name_or_the_grid(tmp_path, name, shape, own, evidence):
    atlas = load_atlas(write(tmp_path / f"{name}.nii.gz", np.resize(LABELS, shape)))
    assert template_of(atlas) == (own, None, False, f"its {evidence}")


def test_a_stated_space_settles_it(tmp_path):
    atlas = load_atlas(write(tmp_path / f"space-{MNI}_a.nii.gz", np.resize(LABELS, (91, 109, 91))))
    assert atlas.volume(MNI).space == MNI
    assert not atlas.supports(FSL)


@pytest.mark.parametrize("spelling", ["MNIInfant_cohort-{}", "MNIInfant+{}"])
def test_an_atlas_is_used_only_in_its_own_age_cohort(tmp_path, spelling):
    for subject, cohort in [(1, 2), (1, 8), (2, 8), (3, 2)]:
        name = f"sub-{subject}_task-a_space-{spelling.format(cohort)}_desc-preproc_bold.nii"
        path = write(tmp_path / f"in/sub-{subject}/func" / name, np.ones((6, 2, 2, 3), "f4"))
        path.with_suffix(".json").write_text('{"RepetitionTime": 2}')
        (path.parent / f"sub-{subject}_task-a_desc-confounds_timeseries.tsv").write_text("a\n1\n")

    runs = find_runs(tmp_path / "in", atlas=write(tmp_path / "tpl-MNIInfant_cohort-8_dseg.nii"))
    assert "is for cohort-8, not cohort-2" in runs["reason"].iloc[-1]
    assert [spelling.format(8) in str(path) for path in runs["path"][runs["used"]]] == [True] * 2
    with pytest.raises(InputError, match="is for cohort-5"):
        find_runs(tmp_path / "in", atlas=write(tmp_path / "tpl-MNIInfant+5_dseg.nii"))
    if "cohort" in spelling:
        with pytest.raises(InputError, match="cohort-2, cohort-8"):
            find_runs(tmp_path / "in", atlas=write(tmp_path / "tpl-MNIInfant_dseg.nii"))


@pytest.mark.filterwarnings("ignore:.*No brain mask")
@pytest.mark.parametrize("spelling", ["MNIInfant:cohort-{}", "MNIInfant+{}"])
def test_a_table_of_runs_is_held_to_the_age_cohort_too(tmp_path, spelling):
    rows = ["subject,path,space"]
    for subject, cohort in [(1, 8), (2, 8), (3, 2)]:
        write(tmp_path / f"{subject}.nii", np.random.default_rng(subject).normal(size=(6, 2, 2, 8)))
        rows.append(f"{subject},{subject}.nii,{spelling.format(cohort)}")
    (table := tmp_path / "runs.csv").write_text("\n".join(rows))

    def load(name):
        return load_bids(table, atlas=write(tmp_path / name), denoise_strategy="none")

    with pytest.warns(FunFMCWarning, match="sub-3"):
        cohort = load("tpl-MNIInfant_cohort-8_dseg.nii")
    assert cohort.subjects == ["sub-1", "sub-2"]
    assert "is for cohort-8, not cohort-2" in cohort.exclusions["reason"].item()
    with pytest.raises(InputError, match="is for cohort-5"):
        load("tpl-MNIInfant+5_dseg.nii")
    if "cohort" in spelling:
        with pytest.raises(InputError, match=r"cohort-2, cohort-8|cohort-8, cohort-2"):
            load("tpl-MNIInfant_dseg.nii")


NAMES = st.text("abc XYZ-_,é7", min_size=1).map(lambda text: f"a{text}z")


@given(st.dictionaries(st.integers(1, 9999), NAMES, min_size=1), st.sampled_from(["\n", "\r\n"]))
def test_workbenchs_label_list_is_read(tmp_path_factory, names, ending):
    path = tmp_path_factory.getbasetemp() / "labels.txt"
    text = "".join(f"{name}\n{index} 255 0 16 255\n" for index, name in names.items())
    path.write_text(text, "utf-8-sig", newline=ending)
    assert read_parcel_table(path).values.tolist() == [[*item, "#ff0010"] for item in names.items()]


def test_a_label_list_that_breaks_off_is_refused(tmp_path):
    (tmp_path / "a_label.txt").write_text("a\n1 0 0 0 255\nb\nc\n3 0 0 0 255\n")
    with pytest.raises(InputError, match="starts as a Workbench label list"):
        load_atlas(write(tmp_path / "a.nii"))
