"""Writers of small images in every format, and a small atlas to read them with."""

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis

from funfmc_neuro import load_atlas

SHAPE = (6, 5, 4)
AFFINE = np.array([[3.0, 0, 0, -9], [0, 3, 0, -6], [0, 0, 3, -3], [0, 0, 0, 1]])
N_PARCELS = 12
# Ten voxels a parcel, in no symmetric pattern, so that any flip or transposition shows.
LABELS = np.random.default_rng(0).permutation(np.arange(120) % N_PARCELS + 1).reshape(SHAPE)


def small_atlas(folder, labels=LABELS, names=None):
    path = write_nifti(folder / "small.nii.gz", labels.astype(np.int16))
    indices = np.unique(labels[labels > 0])
    names = names or [f"parcel{index}" for index in indices]
    rows = "".join(f"{index}\t{name}\n" for index, name in zip(indices, names, strict=True))
    (folder / "small.tsv").write_text("index\tname\n" + rows)
    return load_atlas(path)


def paint(series, labels=LABELS):
    """Give each voxel or vertex its parcel's series, with time last, and 0 outside parcels."""
    return np.vstack([np.zeros(len(series)), series.T])[labels]


def write_nifti(path, data, affine=AFFINE, t_r=2.0, kind=nib.Nifti1Image):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = kind(data, affine, dtype=data.dtype)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = t_r
    image.to_filename(path)
    return path


def write_gifti(path, data, **options):
    """Write (n_vertices, n_times) as fMRIPrep does, with one array for each volume."""
    arrays = [nib.gifti.GiftiDataArray(volume, **options) for volume in np.float32(data.T)]
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.GiftiImage(darrays=arrays).to_filename(path)
    return path


def write_cifti(path, left, right, present, t_r=2.0):
    """Write the `present` vertices of each hemisphere, the right first, after some subcortex."""
    thalamus = BrainModelAxis.from_mask(np.ones((2, 2, 2)), "ThalamusLeft", np.eye(4))
    cortex = [
        BrainModelAxis.from_mask(mask, name)
        for mask, name in zip(present, ("CortexLeft", "CortexRight"), strict=True)
    ]
    noise = np.random.default_rng(0).normal(size=(len(thalamus), left.shape[1]))
    data = np.float32(np.vstack([noise, right[present[1]], left[present[0]]]).T)
    axes = SeriesAxis(0, t_r, len(data)), thalamus + cortex[1] + cortex[0]
    path.parent.mkdir(parents=True, exist_ok=True)
    Cifti2Image(data, axes).to_filename(path)
    return path
