"""Reading and checking a NIfTI image of labels, and the template that it was made in."""

import gzip
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple, Self

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._support.errors import InputError
from .._support.limits import MAX_VOXELS
from .atlas import AtlasVolume, VolumeSource, hash_arrays

# A parcel belongs to the side that holds this share of it. Others straddle the midline.
_ONE_SIDED = 0.75

#: How file names spell a template without BIDS's entities, the most specific first.
_SPELLINGS = {
    "MNI152NLin2009cAsym": r"2009c[_-]?Asym|asym[_-]?09c",
    "MNI152NLin6Asym": r"NLin6Asym|FSL[_-]?MNI",
    **{
        name: name
        for name in (
            *(f"MNI152NLin{kind}" for kind in ("2009aAsym", "2009bAsym", "6Sym")),
            *(f"MNI152NLin2009{version}Sym" for version in "abc"),
            *("MNI152Lin", "MNI305", "MNIInfant", "MNIPediatricAsym", "UNCInfant", "Talairach"),
        )
    },
    "MNIColin27": "Colin27",
}
#: The shapes of the two usual templates at 1 and at 2 mm.
_GRIDS = {
    "MNI152NLin2009cAsym": [(193, 229, 193, 1), (97, 115, 97, 2)],
    "MNI152NLin6Asym": [(182, 218, 182, 1), (91, 109, 91, 2)],
}


# Reading and checking a NIfTI image of labels.


class PackedLabels(NamedTuple):
    """An image of labels, small enough to travel with a cohort and to be saved with a model."""

    shape: tuple[int, ...]
    affine: tuple[float, ...]
    dtype: str
    content: bytes

    @classmethod
    def of(cls, image: nib.Nifti1Image) -> Self:
        """Compress an image."""
        labels = np.asarray(image.dataobj)
        content = zlib.compress(labels.tobytes(order="F"), level=3)
        return cls(labels.shape, tuple(image.affine.ravel().tolist()), labels.dtype.str, content)

    def image(self) -> nib.Nifti1Image:
        """Unpack the image, and no more than its shape holds."""
        if not 0 < math.prod(self.shape) <= MAX_VOXELS or self.dtype not in ("<i2", "<i4"):
            raise ValueError(f"an atlas has the shape {self.shape} and the type {self.dtype}")
        n_bytes = math.prod(self.shape) * np.dtype(self.dtype).itemsize
        labels = np.frombuffer(zlib.decompressobj().decompress(self.content, n_bytes), self.dtype)
        affine = np.reshape(self.affine, (4, 4))
        return nib.Nifti1Image(labels.reshape(self.shape, order="F"), affine)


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


def parcel_sides(image: nib.Nifti1Image) -> dict[int, str]:
    """Give ``"L"`` or ``"R"`` for each label that lies on one side of the midline.

    The result is empty unless the labels are centred on x = 0, as they are in a template.
    """
    labels = np.asarray(image.dataobj)
    voxels = np.nonzero(labels)
    x = image.affine[0, :3] @ voxels + image.affine[0, 3]
    if len(x) == 0 or abs(x.min() + x.max()) > np.ptp(x) / 4:
        return {}
    keys, parcel = np.unique(labels[voxels], return_inverse=True)
    left, right = (np.bincount(parcel, side) for side in (x < 0, x > 0))
    return {
        int(key): "L" if on_left > on_right else "R"
        for key, on_left, on_right in zip(keys, left, right, strict=True)
        if max(on_left, on_right) > _ONE_SIDED * (on_left + on_right)
    }


def values_at(image: nib.Nifti1Image, points: np.ndarray) -> np.ndarray:
    """Read the voxel nearest to each of `points` (..., 3) in mm, or 0 outside the image."""
    data = np.asarray(image.dataobj)
    voxels = np.floor(nib.affines.apply_affine(np.linalg.inv(image.affine), points) + 0.5)
    inside = ((voxels >= 0) & (voxels < data.shape)).all(axis=-1)
    values = np.zeros(inside.shape, data.dtype)
    values[inside] = data[tuple(voxels[inside].astype(np.intp).T)]
    return values


def relabelled(image: nib.Nifti1Image, old: ArrayLike, new: ArrayLike) -> nib.Nifti1Image:
    """Replace the `old` labels by the `new` ones, and clear the others."""
    labels = np.asarray(image.dataobj)
    voxels, replaced = np.nonzero(labels), np.zeros(labels.shape, "<i4")
    replaced[voxels] = np.append(new, 0)[pd.Index(np.asarray(old)).get_indexer(labels[voxels])]
    return nib.Nifti1Image(as_labels(replaced), image.affine)


def _check_orientation(image: nib.Nifti1Pair | nib.MGHImage) -> None:
    header = image.header
    if isinstance(header, nib.Nifti1Header) and not (header["sform_code"] or header["qform_code"]):
        raise ValueError("its sform and qform codes are 0, so left cannot be told from right")
    if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine[:3, :3]) < 3:
        raise ValueError("its affine is singular, so it has no orientation")


def _check_gzip_trailer(path: Path) -> None:
    """Read to the end, since nibabel stops short of the CRC that shows damage."""
    with gzip.open(path) as stream:
        while stream.read(1 << 24):
            pass


# Which template a user's volume was made in, and on what evidence.


class Template(NamedTuple):
    """A volume's template, as far as it is known. Only a BIDS entity makes that certain."""

    space: str | None = None
    cohort: str | None = None
    is_certain: bool = False
    evidence: str = ""


def find_template(file_name: str, image: nib.Nifti1Image) -> Template:
    """Read the template off the file's entities, or else its name, or else its grid."""
    entities = dict(re.findall(r"(?:^|_)(space|tpl|cohort)-([a-zA-Z0-9+]+)", file_name))
    stated, _, cohort = entities.get("space", entities.get("tpl", "")).partition("+")
    cohort = cohort or entities.get("cohort")
    if stated:
        return Template(stated, cohort, True, "its name")
    for space, spelling in _SPELLINGS.items():
        if re.search(spelling, file_name, re.IGNORECASE):
            return Template(space, cohort, False, "its name")
    sizes = nib.affines.voxel_sizes(image.affine)
    for space, grids in _GRIDS.items():
        if any(image.shape == grid[:3] and np.allclose(sizes, grid[3]) for grid in grids):
            return Template(space, cohort, False, "its grid")
    return Template(cohort=cohort)
