import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMCWarning, InputError, load_atlas
from funfmc_neuro._atlas.atlas import subcortex_volume

STEM = "Schaefer2018_200Parcels_17Networks_order"


def write_volume(path, values=(0, 2, 5, 40000)):
    voxels = np.resize(np.array(values, dtype="f4"), (4, 4, 4))
    nib.Nifti1Image(voxels, np.diag([2, 2, 2, 1])).to_filename(path)
    return path


def write_gifti(path, values, names):
    table = nib.gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(nib.gifti.GiftiLabel(key, 1, 0, 0, 1))
        table.labels[-1].label = name
    array = nib.gifti.GiftiDataArray(np.resize(values, 10242).astype("i4"), "label")
    nib.GiftiImage(darrays=[array], labeltable=table).to_filename(path)
    return path


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        (f"{STEM}.dlabel.nii", None),
        (f"{STEM}.dlabel.nii", f"{STEM}.txt"),
        (f"lh.{STEM}.annot", None),
        (f"rh.{STEM}.annot", f"{STEM}.txt"),
        (f"{STEM}_FSLMNI152_2mm.nii.gz", f"{STEM}.txt"),
    ],
)
def test_the_makers_files_give_the_bundled_table(makers, name, labels):
    atlas, bundled = load_atlas(makers / name, labels=labels and makers / labels), load_atlas()
    pd.testing.assert_frame_equal(atlas.parcels, bundled.parcels, check_dtype=False)
    np.testing.assert_array_equal(*(a.surface_labels("fsaverage5") for a in (atlas, bundled)))
    assert atlas.supports("fsLR") == ("dlabel" in name)
    assert atlas.supports("fsaverage5") == ("annot" in name)
    assert atlas.supports("MNI152NLin6Asym") == name.endswith(".gz")


def test_the_other_orders_table_is_refused(makers):
    seven = makers / "Schaefer2018_200Parcels_7Networks_order.txt"
    with pytest.raises(InputError, match="another order"):
        load_atlas(makers / f"{STEM}.dlabel.nii", labels=seven)
    with pytest.raises(InputError, match="another order"):
        load_atlas(makers / f"{STEM}_FSLMNI152_2mm.nii.gz", labels=seven)


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n2\tA_L\n5\tB_R\n40000\tC\n",
        "name,index\r\nC,40000\r\nBackground,0\r\nA_L,2\r\nB_R,5\r\n",
        "My atlas\n\nROIid;ROIabbr;ROIname\n2;a;A_L\n5;b;B_R\n40000;c;C\n",
        "index\tlabel\n2.0\tA_L\n5.0\tB_R\n40000.0\tC\n",
        "#No. Name R G B A\n0 Unknown 0 0 0 0\n2  A_L  1 2 3 0\n5  B_R  1 2 3 0\n40000 C 1 2 3 0\n",
    ],
)
def test_labels_tables_are_joined_by_index(tmp_path, text):
    (tmp_path / "names.txt").write_text(text)
    parcels = load_atlas(write_volume(tmp_path / "a.nii"), labels=tmp_path / "names.txt").parcels
    assert parcels[["index", "name", "hemisphere"]].fillna("").values.tolist() == [
        [2, "A_L", "L"],
        [5, "B_R", "R"],
        [40000, "C", ""],
    ]


def test_a_bare_list_of_names_counts_from_one(tmp_path):
    (tmp_path / "a.tsv").write_text("Background\nFrontal pole\nInsula\n=cmd|$x$ <b>\n")
    parcels = load_atlas(write_volume(tmp_path / "a.nii.gz", [0, 3, 1, 2])).parcels
    assert list(parcels["name"]) == ["Frontal pole", "Insula", "=cmd|$x$ <b>"]
    assert list(parcels["index"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("values", "text", "message"),
    [
        ([1, 2], "index\tname\n0\ta\n1\tb\n", "no name for 1 of the atlas's labels, such as 2"),
        ([1, 2], "index\tname\n1\ta\n2\ta\n", "the name 'a' more than once"),
        ([1, 2], "index\tname\n1\ta\n2\tb\n2\tc\n", "the index 2 more than once"),
        ([1, 2], "index\tname\none\ta\n2\tb\n", "the index 'one'"),
        ([1, 2], "index\tname\n", "no name for 2"),
        ([1, 2], "x\ty\n1\ta\n2\tb\n", "Head two columns"),
        ([1, 3], "a\nb\n", "Add a column headed `index`"),
        ([0.5, 1], "a\n", "fractions"),
        ([0], "a\n", "no parcel"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, values, text, message):
    (tmp_path / "a.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_atlas(write_volume(tmp_path / "a.nii", values))


def test_names_without_voxels_are_left_out_with_a_warning(tmp_path):
    (tmp_path / "a.tsv").write_text("index\tname\n1\ta\n2\tb\n3\tc\n")
    with pytest.warns(FunFMCWarning, match=r"does not hold \(1\)"):
        atlas = load_atlas(write_volume(tmp_path / "a.nii", [1, 3]))
    assert list(atlas.parcels["name"]) == ["a", "c"]


def test_an_enormous_header_is_refused_unread(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(InputError, match="past the limit"):
        load_atlas(tmp_path / "a.nii")


def test_a_file_name_gives_the_space_and_a_safe_label(tmp_path):
    atlas = load_atlas(write_volume(tmp_path / "atlas-My $(x)..._space-T1w_scale-3_dseg.nii"))
    assert atlas.entities == {"atlas": "Myx3"}
    assert atlas.supports("T1w") and not atlas.supports("MNI152NLin2009cAsym")
    assert np.max(atlas.volume("T1w").image.dataobj) == 40000
    assert not atlas.has_surface


def test_hemispheres_that_share_numbers_and_names_stay_apart(tmp_path):
    names = {0: "???", 1: "visual", 2: "motor", 3: "Medial_Wall"}
    left = write_gifti(tmp_path / "a_hemi-L.label.gii", [0, 1, 2, 3], names)
    right = write_gifti(tmp_path / "a_hemi-R.label.gii", [2, 2, 1, 3], names)
    for given in (left, right, (left, right), (right, left)):
        atlas = load_atlas(given)
        assert list(atlas.parcels["name"]) == ["L_visual", "L_motor", "R_visual", "R_motor"]
        labels = [side[:4].tolist() for side in atlas.surface_labels("fsaverage5")]
        assert labels == [[0, 1, 2, 0], [4, 4, 3, 0]]
        assert not atlas.supports("fsaverage")
    right.unlink()
    with pytest.raises(InputError, match="one hemisphere"):
        load_atlas(left)


def test_a_dlabel_is_placed_by_vertex_index(tmp_path):
    axis = nib.cifti2.BrainModelAxis
    models = (
        axis.from_surface([7, 3], 32492, "CortexRight")
        + axis.from_mask(np.ones((1, 1, 1)), "ThalamusLeft", np.eye(4))
        + axis.from_surface([10], 32492, "CortexLeft")
    )
    legend = {i: (name, (0, 0, 1, 1)) for i, name in enumerate(["???", "a", "b", "deep", "c"])}
    image = nib.Cifti2Image(
        np.array([[1.0, 2, 3, 4]]), (nib.cifti2.LabelAxis(["x"], legend), models)
    )
    image.to_filename(tmp_path / "a.dlabel.nii")
    atlas = load_atlas(tmp_path / "a.dlabel.nii")
    left, right = atlas.surface_labels("fsLR")
    assert (left[10], right[7], right[3], left.sum() + right.sum()) == (4, 1, 2, 7)
    assert list(atlas.parcels["hemisphere"].fillna("")) == ["R", "R", "", "L"]
    assert list(atlas.is_subcortical) == [False, False, True, False]
    assert np.ravel(subcortex_volume(atlas).dataobj).tolist() == [3]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.dlabel.nii", "lh.a.annot", "lh.a.label.gii"])
def test_a_damaged_file_is_named(tmp_path, name):
    for path in (tmp_path / name, tmp_path / name.replace("lh", "rh")):
        path.write_bytes(b"\0\0\0\1 not an atlas")
    with pytest.raises(InputError, match=f"Could not read .*{name}"):
        load_atlas(tmp_path / name)


def test_networks_that_look_alike_are_warned_of(tmp_path):
    (tmp_path / "mine.tsv").write_text("index\tname\tnetwork\n1\ta\tVis\n2\tb\tvis\n")
    with pytest.warns(FunFMCWarning, match="network of mine.tsv has labels that look alike"):
        load_atlas(write_volume(tmp_path / "mine.nii", (0, 1, 2)))
