import itertools

import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiLabelsMasker
from numpy.testing import assert_allclose

from funfmc_neuro import load_atlas
from funfmc_neuro._extraction import images
from funfmc_neuro._extraction.parcel_means import Parcellation, read_parcel_means
from tests.extraction.images import AFFINE, LABELS, N_PARCELS, small_atlas, write_nifti

SPACE = "MNI152NLin2009cAsym"


def plain_means(voxels, usable=True):
    parcels = range(1, N_PARCELS + 1)
    return np.transpose([voxels[(parcel == LABELS) & usable].mean(axis=0) for parcel in parcels])


@pytest.fixture(params=[2**21, 1000], ids=["one block", "many blocks"])
def block_size(request, monkeypatch):
    monkeypatch.setattr(images, "BLOCK_BYTES", request.param)


def oblique():
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, :3] @= nib.eulerangles.euler2mat(0.1, -0.05, 0.15)
    affine[:3, 3] = -80, -125, -85
    return affine


@pytest.mark.parametrize("source", ["bundled", "templateflow"])
@pytest.mark.parametrize(
    ("shape", "affine"),
    [
        ((65, 77, 60), nib.affines.from_matvec(np.diag([3, 3, 3.3]), [-96, -132, -78])),
        # Every centre lies midway between two of TemplateFlow's voxels, as in its res-02.
        ((49, 58, 49), nib.affines.from_matvec(np.diag([4, 4, 4]), [-96.5, -132.5, -78.5])),
        ((48, 56, 48), oblique()),
    ],
    ids=["aomic", "ties", "oblique"],
)
def test_means_equal_nilearns(request, tmp_path, shape, affine, source):
    if source == "bundled":
        atlas = load_atlas(source="bundled")
    else:
        folder = request.getfixturevalue("test_data") / "templateflow"
        atlas = load_atlas(next(folder.rglob("*.nii.gz")))
    data = np.random.default_rng(0).normal(100, 10, (*shape, 3))
    path = write_nifti(tmp_path / "bold.nii", data, affine)

    means = read_parcel_means([path], Parcellation.from_atlas(atlas, SPACE))

    masker = NiftiLabelsMasker(atlas.volume(SPACE).image, standardize=None, reports=False)
    assert_allclose(means.values, masker.fit_transform(path), rtol=1e-12)


def test_every_orientation_gives_the_same_means(tmp_path, parcellation, voxels):
    image = nib.Nifti1Image(voxels, AFFINE)
    for axes in itertools.permutations(range(3)):
        for flips in itertools.product([1, -1], repeat=3):
            image.as_reoriented(np.c_[axes, flips]).to_filename(tmp_path / "bold.nii")
            means = read_parcel_means([tmp_path / "bold.nii"], parcellation)
            assert_allclose(means.values, plain_means(voxels))


@pytest.mark.usefixtures("block_size")
@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz"])
@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "<u2", "<i4", "<f4", ">f4", "<f8"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_any_storage_is_averaged_in_floating_point(
    tmp_path, parcellation, voxels, name, dtype, kind
):
    image = kind(voxels, AFFINE, kind.header_class(endianness=">" if ">" in dtype else "<"))
    image.set_data_dtype(dtype)  # nibabel scales the values to fill an integer type
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"before the data"))
    image.to_filename(tmp_path / name)

    means = read_parcel_means([tmp_path / name], parcellation)

    assert_allclose(means.values, plain_means(nib.load(tmp_path / name).get_fdata()), rtol=1e-12)


@pytest.mark.usefixtures("block_size")
@pytest.mark.parametrize(
    ("volumes", "value"),
    [(slice(None), np.nan), (0, np.nan), (7, np.nan), (8, -np.inf), (slice(None), 0), (..., 1e30)],
)
def test_voxels_that_are_not_finite_or_constant_are_left_out(
    tmp_path, parcellation, voxels, volumes, value
):
    usable = np.ones(LABELS.shape, bool)
    usable[tuple(np.argwhere(LABELS == 5)[:3].T)] = False
    voxels[~usable, volumes] = value

    means = read_parcel_means([write_nifti(tmp_path / "bold.nii.gz", voxels)], parcellation)

    assert_allclose(means.values, plain_means(voxels, usable))
    assert_allclose(means.coverage, np.where(np.arange(1, 13) == 5, 0.7, 1))


@pytest.mark.parametrize("form", ["plain", "flipped", "finer", "4-D", "0 and 255"])
def test_voxels_outside_the_mask_are_left_out(tmp_path, parcellation, voxels, form):
    inside = np.random.default_rng(2).random(LABELS.shape) < 0.7
    mask = nib.Nifti1Image(np.uint8(inside), AFFINE)
    {
        "plain": mask,
        "flipped": mask.as_reoriented([[1, -1], [0, 1], [2, -1]]),
        "finer": nib.Nifti1Image(np.uint8(inside).repeat(2, 0), AFFINE @ np.diag([0.5, 1, 1, 1])),
        "4-D": nib.Nifti1Image(np.uint8(inside)[..., None], AFFINE),
        "0 and 255": nib.Nifti1Image(np.uint8(255 * inside), AFFINE),
    }[form].to_filename(tmp_path / "mask.nii.gz")
    path = write_nifti(tmp_path / "bold.nii", voxels)

    means = read_parcel_means([path], parcellation, tmp_path / "mask.nii.gz")

    assert_allclose(means.values, plain_means(voxels, inside))
    assert_allclose(means.coverage, np.bincount(LABELS[inside])[1:] / 10)


def test_the_part_of_a_parcel_outside_the_image_counts_against_coverage(
    tmp_path, parcellation, voxels
):
    means = read_parcel_means([write_nifti(tmp_path / "slab.nii", voxels[:, :, :3])], parcellation)
    assert_allclose(means.coverage, np.bincount(LABELS[:, :, :3].ravel())[1:] / 10)


def test_a_parcel_lost_in_resampling_keeps_its_column(tmp_path, voxels):
    labels = np.full(LABELS.shape, 30)
    labels[:2], labels[3, 1, 1] = 4, 17
    parcellation = Parcellation.from_atlas(small_atlas(tmp_path, labels), "T1w")
    path = write_nifti(tmp_path / "coarse.nii", voxels[::2], AFFINE @ np.diag([2, 1, 1, 1]))

    means = read_parcel_means([path], parcellation)

    lost = np.full(9, np.nan)
    expected = [voxels[0].mean(axis=(0, 1)), lost, voxels[2::2].mean(axis=(0, 1, 2))]
    assert_allclose(means.values.T, expected)
    assert means.coverage.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("unit", "step", "t_r"), [("sec", 0.72, 0.72), ("msec", 720, 0.72), ("sec", 0, None)]
)
def test_the_headers_repetition_time_is_in_seconds(tmp_path, parcellation, voxels, unit, step, t_r):
    image = nib.Nifti1Image(voxels, AFFINE)
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = step
    image.to_filename(tmp_path / "bold.nii")
    assert read_parcel_means([tmp_path / "bold.nii"], parcellation).t_r == t_r
