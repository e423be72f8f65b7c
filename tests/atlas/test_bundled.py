import hashlib
import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.datasets import load_fsaverage, load_fsaverage_data
from nilearn.image import resample_to_img
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from funfmc_neuro import InputError, load_atlas
from funfmc_neuro._atlas.atlas import MESH_SIZES, checksum_of, template_of
from funfmc_neuro._atlas.bundled import _DATA, SCALES, bundled_centres, bundled_table, fslr_surface
from funfmc_neuro._atlas.label_images import parcel_centres
from funfmc_neuro._atlas.load import atlas_from_table
from funfmc_neuro._atlas.schaefer import ATLAS_NAMES
from funfmc_neuro._atlas.subcortex import match_atlas

SPACE = "MNI152NLin2009cAsym"
RELEASED = {
    "Schaefer100-7": ["84d8cbd6", "de148a29", "2e5bee7c"],
    "Schaefer100-17": ["361c1000", "964a8c29", "39d690f2"],
    "Schaefer200-7": ["9e9dda5f", "fe074191", "af187d38"],
    "Schaefer200-17": ["dba63375", "2bcf3bf2", "0377471c"],
    "Schaefer400-7": ["f326e066", "07720be9", "070b39fa"],
    "Schaefer400-17": ["2f04fb27", "9afc737d", "9cbb3eb2"],
}


def test_the_data_have_their_recorded_checksums():
    recorded = dict(line.split()[::-1] for line in (_DATA / "SHA256SUMS").read_text().splitlines())
    files = [path for path in _DATA.iterdir() if path.suffix in (".tsv", ".npz", ".gz")]
    assert recorded == {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


@pytest.mark.parametrize("networks", [7, 17])
def test_tables_and_fsaverage5_labels_equal_the_makers(makers, networks):
    atlas, stem = (
        load_atlas(f"Schaefer200-{networks}"),
        f"Schaefer2018_200Parcels_{networks}Networks_order",
    )
    table = pd.read_csv(makers / f"{stem}.txt", sep="\t", header=None)
    assert list(atlas.parcels["index"]) == list(table[0])
    assert list(atlas.parcels["name"]) == list(table[1])
    assert list(atlas.parcels["color"]) == [
        "#" + bytes(rgb).hex() for rgb in table[[2, 3, 4]].values.tolist()
    ]
    left, right = (nib.freesurfer.read_annot(makers / f"{h}.{stem}.annot")[0] for h in ("lh", "rh"))
    expected = np.array([left, np.where(right > 0, right + 100, 0)])
    np.testing.assert_array_equal(atlas.surface_labels("fsaverage5"), expected)


def test_fslr_labels_agree_with_the_makers(makers):
    with (makers / "Schaefer2018_200Parcels_17Networks_order.dlabel.nii").open("rb") as file:
        theirs = nib.Nifti2Header.from_fileobj(file, check=False).data_from_fileobj(file).ravel()
    assert np.mean(np.concatenate(load_atlas().surface_labels("fsLR")) == theirs) > 0.99


def test_the_bundled_volume_overlaps_templateflows(test_data):
    theirs = nib.load(next(test_data.glob("templateflow/*/*.nii.gz")))
    ours = resample_to_img(load_atlas(source="bundled").volume(SPACE).image, theirs, "nearest")
    a, b = np.asarray(ours.dataobj).ravel(), np.asarray(theirs.dataobj).ravel()
    dice = (2 * np.bincount(a[a == b]) / (np.bincount(a) + np.bincount(b)))[1:]
    assert np.median(dice) > 0.83
    assert dice.min() > 0.5


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (scale > 400))
        for name, (scale, _) in ATLAS_NAMES.items()
    ],
)
def test_table_surfaces_and_volume_share_one_order(name):
    atlas, (scale, networks) = load_atlas(name, source="bundled"), ATLAS_NAMES[name]
    parcels = atlas.parcels
    assert (len(parcels), parcels["network"].nunique()) == (scale, networks)
    for mesh in filter(atlas.supports, MESH_SIZES):
        for side, labels in zip("LR", atlas.surface_labels(mesh), strict=True):
            own = set(parcels["index"][parcels["hemisphere"] == side])
            assert set(labels) - {0} <= own
            assert len(own - set(labels)) == ((scale, mesh, side) == (1000, "fsLR", "R"))

    pial = load_fsaverage("fsaverage5")["pial"].parts
    points = pd.DataFrame(np.vstack([pial["left"].coordinates, pial["right"].coordinates]))
    on_surface = points.groupby(np.concatenate(atlas.surface_labels("fsaverage5"))).mean()[1:]
    assert np.linalg.norm(bundled_centres(scale, networks) - on_surface, axis=1).max() < 15
    if template_of(atlas).space:
        in_volume = parcel_centres(atlas.volume(SPACE).image)
        _, nearest = linear_sum_assignment(cdist(in_volume, on_surface, "sqeuclidean"))
        np.testing.assert_array_equal(nearest, np.arange(scale))


@pytest.mark.parametrize("scale", SCALES)
def test_the_order_map_pairs_parcels_on_the_same_vertices(scale):
    seven, seventeen = load_atlas(f"Schaefer{scale}-7"), load_atlas(f"Schaefer{scale}-17")
    lookup = np.r_[0, seven.positions_in(seventeen) + 1]
    mapped = lookup[np.array(seven.surface_labels("fsaverage"))]
    np.testing.assert_array_equal(mapped, seventeen.surface_labels("fsaverage"))


@pytest.mark.parametrize("name", ATLAS_NAMES)
@pytest.mark.parametrize("column", ["name", "former_name"])
@pytest.mark.parametrize("prefix", [True, False])
def test_shuffled_names_find_their_atlas_and_place(name, column, prefix):
    names = list(bundled_table(*ATLAS_NAMES[name])[column])
    names = names if prefix else [label.partition("_")[2] for label in names]
    shuffled = np.random.default_rng(0).permutation([*names, "LH_Hippocampus"]).tolist()
    atlas, positions = match_atlas(shuffled)
    assert atlas.name == name
    assert [shuffled[i] for i in positions] == names


def test_names_that_recur_in_another_scale_or_version_match_nothing():
    names, former = (list(bundled_table(400, 7)[column]) for column in ("name", "former_name"))
    assert match_atlas([*names, "7Networks_LH_Vis_99"]) is None
    assert match_atlas(names[:200]) is None
    assert match_atlas(names[:200] + former[200:]) is None
    assert match_atlas(names[:-1] + names[:1]) is None


def test_the_fslr_meshes_follow_fsaverages_anatomy():
    sphere, pial = (load_fsaverage("fsaverage5")[kind].parts for kind in ("sphere", "pial"))
    with np.load(_DATA / "fsLR_meshes.npz") as archive:
        ours = archive["depth"]
    depth = load_fsaverage_data("fsaverage5", data_type="sulcal").data.parts
    labels = [load_atlas().surface_labels(mesh) for mesh in ("fsaverage5", "fsLR")]
    for i, side in enumerate(["left", "right"]):
        nearest = KDTree(sphere[side].coordinates).query(fslr_surface("fsaverage_sphere")[0][i])[1]
        assert np.mean(labels[0][i][nearest] == labels[1][i]) > 0.8
        assert np.corrcoef(depth[side][nearest], ours[i])[0, 1] > 0.9
        assert np.abs(pial[side].coordinates[nearest] - fslr_surface("pial")[0][i]).mean() < 2


@pytest.mark.parametrize(("name", "checksums"), RELEASED.items())
def test_the_released_atlases_keep_their_checksums(name, checksums):
    atlas = load_atlas(name, source="bundled")
    assert [checksum_of(atlas, space)[:8] for space in (SPACE, "fsLR", "fsaverage")] == checksums


def test_no_volume_stands_in_for_another_space():
    atlas = load_atlas(source="bundled")
    assert not atlas.supports("MNI152NLin6Asym")
    assert not load_atlas().supports("T1w")
    with pytest.raises(InputError, match="no bundled volume in MNI152NLin6Asym"):
        atlas.volume("MNI152NLin6Asym")


def test_an_atlas_travels_to_workers_without_its_image():
    atlas = load_atlas("Schaefer100-7", source="bundled")
    checksum, message = checksum_of(atlas, SPACE), pickle.dumps(atlas)
    assert len(message) < 50_000
    assert checksum_of(pickle.loads(message), SPACE) == checksum
    assert checksum_of(load_atlas("Schaefer100-17", source="bundled"), SPACE) != checksum


def test_a_saved_table_restores_the_bundled_atlas_only_if_it_is_the_same():
    parcels = load_atlas().parcels
    assert atlas_from_table("Schaefer200-17", parcels).is_bundled
    renamed = atlas_from_table("Schaefer200-17", parcels.assign(name=parcels["index"].astype(str)))
    assert not (renamed.is_bundled or renamed.has_surface or renamed.supports(SPACE))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"atlas": "Schaefer350-17"}, "Schaefer400-7"),
        ({"atlas": "Schaefer300-17+TianS5"}, "TianS4"),
        ({"source": "web"}, "templateflow"),
        ({"labels": "names.tsv"}, "--atlas-file"),
    ],
)
def test_bad_choices_name_the_good_ones(arguments, message):
    with pytest.raises(InputError, match=message):
        load_atlas(**arguments)
