"""Reading and checking a NIfTI image of labels."""

import gzip
import math
from pathlib import Path

import nibabel as nib
import numpy as np

from .._errors import InputError
from .._limits import MAX_VOXELS
from ._base import AtlasVolume, VolumeSource, hash_arrays


def read_label_image(path: Path) -> nib.Nifti1Image:
    """Read a whole 3-D image of non-negative integers into memory."""
    try:
        image = nib.load(path)
        if not isinstance(image, nib.Nifti1Pair | nib.MGHImage):
            raise ValueError("it is not a volume")
        shape = tuple(int(size) for size in image.shape)
        if len(shape) < 3 or math.prod(shape[3:]) != 1:
            raise ValueError(f"its shape is {shape}, where one volume of labels is needed")
        if math.prod(shape) > MAX_VOXELS:
            raise ValueError(f"its shape {shape} is past the limit of {MAX_VOXELS:,} voxels")
        values = np.asarray(image.dataobj).reshape(shape[:3])
        if path.suffix == ".gz":
            _check_gzip_trailer(path)
        return nib.Nifti1Image(as_labels(values), image.affine)
    except Exception as error:  # nibabel, gzip and zlib share no base class for a damaged file.
        raise InputError(
            f"Could not read {path} as an atlas: {error}. "
            "Give an intact image with one whole number for each parcel."
        ) from error


def as_labels(values: np.ndarray) -> np.ndarray:
    """Turn label values into integers, with 0 for NaN."""
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
        # Scaled storage leaves labels a rounding error away from whole numbers.
        if not np.allclose(values, np.rint(values), rtol=0, atol=0.01):
            raise ValueError("it holds fractions, as a probability map or an interpolated one does")
        values = np.rint(values)
    if values.min() < 0 or values.max() >= 2**31:
        raise ValueError(f"its labels run from {values.min():g} to {values.max():g}")
    return values.astype("<i2" if values.max() < 2**15 else "<i4")


def as_volume(image: nib.Nifti1Image, space: str, source: VolumeSource) -> AtlasVolume:
    """Attach a checksum that depends on the labels and the grid, and not on the file."""
    labels = np.asarray(image.dataobj)
    labels.flags.writeable = False
    return AtlasVolume(image, space, source, hash_arrays(labels.T, image.affine.astype("<f4")))


def parcel_centres(image: nib.Nifti1Image) -> np.ndarray:
    """Give the centre in mm of each label from 1 up, with NaN for one that is absent."""
    labels = np.asarray(image.dataobj)
    voxels = np.nonzero(labels)
    counts = np.bincount(labels[voxels])[1:]
    sums = np.column_stack([np.bincount(labels[voxels], axis)[1:] for axis in voxels])
    return nib.affines.apply_affine(image.affine, sums / np.where(counts, counts, np.nan)[:, None])


def _check_gzip_trailer(path: Path) -> None:
    """Read to the end, since nibabel stops short of the CRC that shows damage."""
    with gzip.open(path) as stream:
        while stream.read(1 << 24):
            pass
