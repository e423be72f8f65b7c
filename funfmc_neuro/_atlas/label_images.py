"""Volumes of labels: reading, packing, resampling and measuring them."""

import gzip
import hashlib
import math
import os
import zlib
from pathlib import Path
from typing import Literal, NamedTuple, Self

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._support.errors import InputError
from .._support.limits import MAX_VOXELS

VolumeSource = Literal["templateflow", "bundled", "file"]

# A parcel belongs to the side that holds this share of it. Others straddle the midline.
_ONE_SIDED = 0.75

_TIE = 1e-9  # a point midway between two voxels takes the same one in every orientation
_ROUND_OFF = 1e-3  # of a voxel, from an affine that is stored as float32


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
            with gzip.open(path) as stream:  # nibabel stops short of the CRC that shows damage.
                stream.seek(0, os.SEEK_END)
        _check_orientation(image)
        return nib.Nifti1Image(as_labels(values), image.affine)
    except Exception as error:  # nibabel, gzip and zlib share no base class for a damaged file.
        raise InputError(
            f"Could not read {path} as an atlas: {error}. "
            "Give an intact image, with its original header and one whole number for each parcel."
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


def _check_orientation(image: nib.Nifti1Pair | nib.MGHImage) -> None:
    header = image.header
    if isinstance(header, nib.Nifti1Header) and not (header["sform_code"] or header["qform_code"]):
        raise ValueError("its sform and qform codes are 0, so left cannot be told from right")
    if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine[:3, :3]) < 3:
        raise ValueError("its affine is singular, so it has no orientation")


# The forms in which labels are kept.


class AtlasVolume(NamedTuple):
    """An image of atlas indices, and where it came from."""

    image: nib.Nifti1Image
    space: str
    source: VolumeSource
    checksum: str


def as_volume(image: nib.Nifti1Image, space: str, source: VolumeSource) -> AtlasVolume:
    """Attach a checksum that depends on the labels and the grid, and not on the file."""
    labels = np.asarray(image.dataobj)
    labels.flags.writeable = False
    return AtlasVolume(image, space, source, hash_arrays(labels.T, image.affine.astype("<f4")))


def hash_arrays(*arrays: np.ndarray) -> str:
    """Give the SHA-256 of some arrays' shapes and values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Grid(NamedTuple):
    """A volume's shape, and its affine row by row."""

    shape: tuple[int, ...]
    affine: tuple[float, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: np.ndarray) -> Self:
        """Make a grid, which unlike an array can be hashed and compared."""
        return cls(shape, tuple(affine.ravel().tolist()))

    def to(self, other: "Grid") -> np.ndarray:
        """Give the affine from this grid's voxel indices to the other's."""
        return np.linalg.solve(np.reshape(other.affine, (4, 4)), np.reshape(self.affine, (4, 4)))


class PackedLabels(NamedTuple):
    """Labels that are small enough to travel to workers and to be saved with a model."""

    grid: Grid
    dtype: str
    content: bytes

    @classmethod
    def of(cls, labels: np.ndarray, affine: np.ndarray) -> Self:
        """Compress labels."""
        content = zlib.compress(labels.tobytes(order="F"), level=1)
        return cls(Grid.of(labels.shape, affine), labels.dtype.str, content)

    def array(self) -> np.ndarray:
        """Unpack the labels, and no more than their shape holds."""
        shape = self.grid.shape
        if not 0 < math.prod(shape) <= MAX_VOXELS or self.dtype not in ("<i2", "<i4"):
            raise ValueError(f"an atlas has the shape {shape} and the type {self.dtype}")
        n_bytes = math.prod(shape) * np.dtype(self.dtype).itemsize
        labels = np.frombuffer(zlib.decompressobj().decompress(self.content, n_bytes), self.dtype)
        return labels.reshape(shape, order="F")

    def image(self) -> nib.Nifti1Image:
        """Unpack the labels as an image."""
        return nib.Nifti1Image(self.array(), np.reshape(self.grid.affine, (4, 4)))


# Moving labels to other numbers, and to other places.


def relabel(labels: np.ndarray, old: ArrayLike, new: ArrayLike) -> np.ndarray:
    """Replace the `old` labels by the `new` ones, and clear the others."""
    flat, lookup = labels.ravel(order="F"), as_labels(np.append(new, 0))
    labelled, replaced = np.flatnonzero(flat), np.zeros(flat.size, lookup.dtype)
    replaced[labelled] = lookup[pd.Index(np.asarray(old)).get_indexer(pd.Index(flat[labelled]))]
    return replaced.reshape(labels.shape, order="F")


def relabel_image(image: nib.Nifti1Image, old: ArrayLike, new: ArrayLike) -> nib.Nifti1Image:
    """Do as `relabel`, to an image."""
    return nib.Nifti1Image(relabel(np.asarray(image.dataobj), old, new), image.affine)


def resample(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Give each of the target's voxels the nearest value.

    As in nilearn, a voxel that lies beyond the source's outermost centres gets 0.
    """
    if source == target:
        return values
    transform = target.to(source)
    plane = transform[:3, :2] @ np.indices(target.shape[:2]).reshape(2, -1) + transform[:3, 3:]
    resampled = np.zeros(target.shape, values.dtype, order="F")
    for z in range(target.shape[2]):
        found = _nearest(values, plane + z * transform[:3, 2:3], margin=_ROUND_OFF)
        resampled[:, :, z] = found.reshape(target.shape[:2])
    return resampled


def values_at(image: nib.Nifti1Image, points: np.ndarray) -> np.ndarray:
    """Read the voxel that holds each of `points` (..., 3) in mm, or 0 outside the image."""
    positions = nib.affines.apply_affine(np.linalg.inv(image.affine), points).reshape(-1, 3).T
    return _nearest(np.asarray(image.dataobj), positions, margin=0.5).reshape(points.shape[:-1])


def _nearest(values: np.ndarray, positions: np.ndarray, margin: float) -> np.ndarray:
    """Sample at `positions` (3, n) in voxels, as far as `margin` beyond the outermost centres."""
    positions, last = positions + _TIE, np.array(values.shape)[:, None] - 1
    inside = ((positions >= -margin) & (positions < last + margin)).all(axis=0)
    found = np.zeros(len(inside), values.dtype)
    found[inside] = values[tuple((positions[:, inside] + 0.5).astype(np.intp))]
    return found


# Where the parcels of a volume lie.


def labelled_points(image: nib.Nifti1Image) -> tuple[np.ndarray, np.ndarray]:
    """Give the centre in millimetres, and the label, of each voxel that has one."""
    labels = np.asarray(image.dataobj)
    voxels = np.argwhere(labels)
    return nib.affines.apply_affine(image.affine, voxels), labels[tuple(voxels.T)]


def parcel_centres(image: nib.Nifti1Image) -> np.ndarray:
    """Give the centre in mm of each label from 1 up, with NaN for one that is absent."""
    points, labels = labelled_points(image)
    centres = pd.DataFrame(points).groupby(labels).mean()
    return centres.reindex(range(1, labels.max() + 1)).to_numpy()


def parcel_sides(image: nib.Nifti1Image) -> dict[int, str]:
    """Give ``"L"`` or ``"R"`` for each label that lies on one side of the midline.

    The result is empty unless the labels are centred on x = 0, as they are in a template.
    """
    points, labels = labelled_points(image)
    x = points[:, 0]
    if len(x) == 0 or abs(x.min() + x.max()) > np.ptp(x) / 4:
        return {}
    counts = pd.DataFrame({"L": x < 0, "R": x > 0}).groupby(labels).sum()
    is_sided = counts.max(axis=1) > _ONE_SIDED * counts.sum(axis=1)
    return dict(zip(counts.index[is_sided], map(str, counts.idxmax(axis=1)[is_sided]), strict=True))
