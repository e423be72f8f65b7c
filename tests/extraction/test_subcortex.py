"""A signal in the left thalamus arrives under that name, and at that place in the maps."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis

from funfmc_neuro import InputError, load_atlas
from funfmc_neuro._app import commands
from funfmc_neuro._atlas.atlas import offline_volume
from funfmc_neuro._atlas.label_images import values_at
from funfmc_neuro._atlas.subcortex import grayordinates
from funfmc_neuro._extraction.parcel_means import Parcellation, read_parcel_means
from tests.extraction.images import paint, write_nifti

SPACE = "MNI152NLin2009cAsym"
THALAMUS = np.array([-11, -18, 8])
GRID = nib.affines.from_matvec(np.diag([-4.0, 4, 4]), [76, -110, -70]), (39, 46, 39)


def write_dense(path, values, models):
    path.parent.mkdir(parents=True, exist_ok=True)
    axes = SeriesAxis(0, 2, values.shape[1]), models
    Cifti2Image(np.float32(values.T), axes).to_filename(path)
    return path


def test_aseg_goes_by_the_names_in_the_file_and_tian_by_the_place(tmp_path):
    affine = nib.affines.from_matvec(np.eye(3), THALAMUS)
    models = BrainModelAxis.from_surface([0, 1], 32492, "CortexLeft")
    models += BrainModelAxis.from_mask(np.ones((1, 1, 2)), "PutamenRight", affine)
    values = np.random.default_rng(0).normal(size=(4, 5))
    path = write_dense(tmp_path / "a.dtseries.nii", values, models)
    for name, expected in [("aseg", "PUTAMEN_RIGHT"), ("TianS1", "THA-lh")]:
        atlas = load_atlas(f"Schaefer100-7+{name}")
        means = read_parcel_means([path], Parcellation.from_atlas(atlas, "fsLR"))
        (column,) = 100 + np.flatnonzero(means.coverage[100:] == 1)
        assert atlas.parcels["name"][column].endswith(expected)
        np.testing.assert_allclose(means.values[:, column], values[2:].mean(axis=0), atol=1e-6)


def test_gifti_files_are_refused_for_lack_of_a_subcortex(tmp_path):
    parcellation = Parcellation.from_atlas(load_atlas("Schaefer100-7+TianS1"), "fsLR")
    with pytest.raises(InputError, match="holds only cortex"):
        read_parcel_means([tmp_path / "L.func.gii", tmp_path / "R.func.gii"], parcellation)


@pytest.mark.slow
def test_cifti_means_are_those_of_the_makers_dlabel(test_data, tmp_path):
    dlabel = next(test_data.glob("atlases/tian/Gordon*"))
    image = nib.load(dlabel)
    keys = image.get_fdata()[0]
    values = np.random.default_rng(0).normal(size=(len(keys), 3))
    path = write_dense(tmp_path / "a.dtseries.nii", values, image.header.get_axis(1))
    expected = pd.DataFrame(values).groupby(keys).mean()[1:].to_numpy().T
    for atlas, ours, theirs in [
        (dlabel, np.s_[:], np.s_[:]),
        ("Schaefer100-7+TianS1", np.s_[100:], np.s_[:16]),
    ]:
        means = read_parcel_means([path], Parcellation.from_atlas(load_atlas(atlas), "fsLR"))
        np.testing.assert_allclose(means.values[:, ours], expected[:, theirs], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nifti", "cifti"])
@pytest.mark.parametrize("subcortex", ["aseg", "TianS1"])
def test_a_planted_signal_arrives_by_name_and_place(tmp_path, kind, subcortex):
    name = f"Schaefer100-7+{subcortex}"
    atlas, rng = load_atlas(name), np.random.default_rng(0)
    if kind == "nifti":
        affine, shape = GRID
        points = nib.affines.apply_affine(affine, np.argwhere(np.ones(shape)))
        labels = values_at(offline_volume(load_atlas("Schaefer100-7")), points)
    else:
        voxels = grayordinates(atlas)[0]
        cortex = [BrainModelAxis.from_mask(np.ones(32492), f"Cortex{s}") for s in ("Left", "Right")]
        models = cortex[0] + cortex[1] + voxels
        labels = np.r_[*atlas.surface_labels("fsLR"), np.zeros(len(voxels), int)]
        points = np.vstack(
            [np.zeros((64984, 3)), nib.affines.apply_affine(voxels.affine, voxels.voxel)]
        )
    planted = np.linalg.norm(points - THALAMUS, axis=1) < 8
    for subject in range(1, 7):
        # Odd cortical parcels follow the planted signal, and even ones another.
        signals = rng.normal(size=(30, 2)).cumsum(axis=0)
        values = paint(np.tile(signals, 50), labels) + 3 * rng.normal(size=(len(labels), 30))
        values[planted] += signals[:, 0]
        stem = f"in/sub-{subject}/func/sub-{subject}_task-a_space"
        if kind == "nifti":
            path = tmp_path / f"{stem}-{SPACE}_desc-preproc_bold.nii"
            write_nifti(path, np.float32(values.reshape(*shape, 30)), affine)
        else:
            write_dense(tmp_path / f"{stem}-fsLR_den-91k_bold.dtseries.nii", values, models)

    out = tmp_path / "out"
    options = f"--atlas {name} --atlas-source bundled --denoise-strategy none --n-clusters 2"
    arguments = [str(tmp_path / "in"), str(out), "group", *options.split(), "--nprocs", "1"]
    assert commands.run_bids_app(arguments) == 0

    table = pd.read_csv(next(out.glob("group/*_loadings.tsv")), sep="\t")
    loadings = table.filter(regex=r"^cluster_\d")
    cluster = loadings.iloc[0].argmax()
    deep = loadings.iloc[100:, cluster]
    assert set(table["name"][100:][deep > 0.5]) == (
        {"THALAMUS_LEFT"} if subcortex == "aseg" else {"aTHA-lh", "pTHA-lh"}
    )

    volume = nib.load(next(out.glob("tpl-MNI*/*.nii.gz"))).slicer[..., cluster]
    scalars = nib.load(next(out.glob("tpl-fsLR/*.nii")))
    axis = scalars.header.get_axis(1)
    assert axis.volume_mask.sum() == 31870
    on_grid = np.zeros(axis.volume_shape, "f4")
    on_grid[tuple(axis.voxel[axis.volume_mask].T)] = scalars.dataobj[cluster][axis.volume_mask]
    for image in (volume, nib.Nifti1Image(on_grid, axis.affine)):
        left, right = values_at(image, np.array([THALAMUS, THALAMUS * [-1, 1, 1]]))
        assert left > 0.5 > abs(right)
