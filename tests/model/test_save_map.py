import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from funfmc_neuro import InputError, load_atlas, save_map
from tests.plotting.fits import ATLAS, DROPPED, NAMES, fitted

MNI = "MNI152NLin2009cAsym"


def assert_parcels_hold(values, labels, loadings):
    """Check values of shape (n_places, n_clusters) at the places of each label."""
    assert values.dtype == np.float32
    inside = labels > 0
    np.testing.assert_array_equal(values[inside], loadings[labels[inside] - 1].astype(np.float32))


def test_nifti_has_a_volume_for_each_cluster(tmp_path):
    model, _ = fitted()
    image = nib.load(save_map(model, tmp_path / "maps.nii.gz"))
    atlas = ATLAS.volume(MNI).image
    labels, values = np.asarray(atlas.dataobj).astype(int), np.asarray(image.dataobj)
    assert image.shape == (*atlas.shape, 3)
    assert_parcels_hold(values, labels, model.loadings_)
    assert not values[labels == 0].any()
    assert np.isnan(values[labels == DROPPED + 1]).all()
    np.testing.assert_allclose(image.affine, atlas.affine)
    assert image.header["sform_code"] == 4
    assert b"stable method" in image.header["descrip"].item()


def test_a_right_parcel_is_on_the_right_in_every_format(tmp_path):
    values = np.equal(NAMES, "17Networks_RH_ContA_PFCl_1")
    image = nib.load(save_map(values, tmp_path / "map.nii", atlas=ATLAS))
    x, y, _ = nib.affines.apply_affine(image.affine, np.argwhere(image.dataobj[..., 0])).T
    assert x.min() > 20
    assert y.mean() > 10
    for hemisphere, expected in [("L", 0), ("R", 1)]:
        path = save_map(values, tmp_path / "map.func.gii", atlas=ATLAS, hemisphere=hemisphere)
        assert np.nanmax(nib.load(path).agg_data()) == expected
    cifti = nib.load(save_map(values, tmp_path / "map.dscalar.nii", atlas=ATLAS))
    structures = cifti.header.get_axis(1).name[cifti.get_fdata()[0] == 1]
    assert set(structures) == {"CIFTI_STRUCTURE_CORTEX_RIGHT"}


@pytest.mark.parametrize(("space", "n_vertices"), [(None, 10_242), ("fsLR", 32_492)])
def test_gifti_has_a_named_array_for_each_cluster(tmp_path, space, n_vertices):
    model, _ = fitted()
    image = nib.load(save_map(model, tmp_path / "maps.func.gii", space=space, hemisphere="R"))
    values, labels = (
        np.column_stack(image.agg_data()),
        ATLAS.surface_labels(space or "fsaverage5")[1],
    )
    assert values.shape == (n_vertices, 3)
    assert_parcels_hold(values, labels, model.loadings_)
    assert np.isnan(values[labels == 0]).all()
    assert [array.meta["Name"] for array in image.darrays] == [f"Cluster {k}" for k in (1, 2, 3)]
    assert image.meta["AnatomicalStructurePrimary"] == "CortexRight"
    assert "stable method" in image.meta["GeneratedBy"]


def test_cifti_is_a_dense_scalar_file(tmp_path):
    model, _ = fitted()
    image = nib.load(save_map(model, tmp_path / "maps.dscalar.nii"))
    labels = np.concatenate(ATLAS.surface_labels("fsLR"))
    assert_parcels_hold(np.asarray(image.dataobj).T, labels, model.loadings_)
    assert image.nifti_header["intent_code"] == 3006
    assert list(image.header.get_axis(0).name) == ["Cluster 1", "Cluster 2", "Cluster 3"]
    assert "stable method" in image.header.matrix.metadata["GeneratedBy"]


@pytest.fixture
def own_atlas(tmp_path):
    labels = np.random.default_rng(0).choice([0, 3, 40, 1007], (4, 5, 6)).astype(np.int16)
    nib.Nifti1Image(labels, np.diag([-2.0, 2, 3, 1])).to_filename(tmp_path / "space-Own_dseg.nii")
    return load_atlas(tmp_path / "space-Own_dseg.nii"), labels


def test_an_own_atlas_may_skip_indices_and_gives_the_same_bytes_twice(tmp_path, own_atlas):
    atlas, labels = own_atlas
    first, second = (
        save_map([0.5, -1, 2], tmp_path / name, atlas=atlas, space="Own")
        for name in ("a.nii.gz", "b.nii.gz")
    )
    expected = 0.5 * (labels == 3) - (labels == 40) + 2 * (labels == 1007)
    np.testing.assert_array_equal(nib.load(first).dataobj[..., 0], expected)
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("maps.png", {}, "not a format"),
        ("maps.dtseries.nii", {}, "not a format"),
        ("maps.dscalar.nii.gz", {}, "not a format"),
        ("maps.func.gii", {}, "'L' or 'R'"),
        ("hemi-L_maps.func.gii", {"hemisphere": "R"}, "other hemisphere"),
        ("maps.nii", {"hemisphere": "L"}, "Only GIFTI"),
        ("maps.nii", {"space": "T1w"}, "T1w"),
        ("maps.dscalar.nii", {"space": MNI}, MNI),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        save_map(fitted()[0], tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Connectome Workbench")
@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("maps.dscalar.nii", "cifti", {}),
        ("maps.func.gii", "metric", {"hemisphere": "R"}),
        ("maps.nii.gz", "volume", {}),
    ],
)
def test_workbench_reads_the_same_values(tmp_path, name, kind, options):
    values = np.arange(200.0)[:, None] * [1, 2]
    path = save_map(values, tmp_path / name, atlas=ATLAS, **options)
    # Workbench's own reductions stop at NaN, which marks the medial wall.
    filled = tmp_path / f"filled-{name.removesuffix('.gz')}"
    fill = [f"-{kind}-math", "x", filled, "-fixnan", "0", "-var", "x", path]
    for arguments in (fill, [f"-{kind}-stats", filled, "-reduce", "MAX"]):
        done = subprocess.run(
            ["wb_command", *arguments], capture_output=True, text=True, check=True
        )
        assert not done.stderr
    assert done.stdout.split() == ["199", "398"]


@pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Connectome Workbench")
@pytest.mark.parametrize("name", ["maps.nii", "maps.dscalar.nii"])
def test_workbench_opens_maps_with_subcortex_without_a_warning(tmp_path, name):
    atlas = load_atlas("Schaefer100-7+TianS1", source="bundled")
    path = save_map(np.ones((116, 2)), tmp_path / name, atlas=atlas)
    done = subprocess.run(["wb_command", "-file-information", path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "WARNING" not in done.stdout
