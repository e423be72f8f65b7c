"""The data that come with the package.

Schaefer surfaces and volumes are stored once, in the 17-network order, and renumbered on reading.
"""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from .atlas import MESH_SIZES, Hemispheres
from .label_images import read_label_image, relabel

SCALES = range(100, 1001, 100)
VOLUME_SCALES = (100, 200, 400, 600)
FSLR_SCALES = (100, 200, 300, 400, 600, 1000)
NETWORKS = (17, 7)
BUNDLED_SPACE = "MNI152NLin2009cAsym"
SUBCORTEX_NAMES = ("aseg", "TianS1", "TianS2", "TianS3", "TianS4")
#: The template of a CIFTI file's voxels, and the one that the makers drew the subcortex in.
CIFTI_SPACE = "MNI152NLin6Asym"

# A wheel carries the data here. A checkout has them in atlases/.
_DATA = Path(__file__).with_name("data")
if not _DATA.is_dir():
    _DATA = Path(__file__).parents[2] / "atlases" / "data"


def read_toml(name: str) -> dict[str, Any]:
    """Read one of the files of words and checksums that lie beside this module."""
    return tomllib.loads(Path(__file__).with_name(name).read_text("utf-8"))


@cache
def bundled_table(scale: int, networks: int) -> pd.DataFrame:
    """Give ``index``, ``name``, ``color``, ``former_name`` and ``index_17``."""
    return pd.read_csv(_DATA / f"Schaefer{scale}-{networks}.tsv", sep="\t")


def bundled_surface(scale: int, networks: int, mesh: str) -> Hemispheres:
    """Give the left and right labels on a mesh."""
    with np.load(_DATA / f"Schaefer{scale}_surfaces.npz") as archive:
        labels = archive["fsLR" if mesh == "fsLR" else "fsaverage"][:, : MESH_SIZES[mesh]]
    left, right = _renumber(labels, scale, networks)
    return left, right


def bundled_image(scale: int, networks: int) -> nib.Nifti1Image:
    """Give the volume in `BUNDLED_SPACE`."""
    image = read_label_image(_DATA / f"Schaefer{scale}_{BUNDLED_SPACE}.nii.gz")
    return nib.Nifti1Image(_renumber(np.asarray(image.dataobj), scale, networks), image.affine)


def bundled_centres(scale: int, networks: int) -> np.ndarray:
    """Give about where each parcel lies, as an array of shape (scale, 3) in MNI millimetres."""
    with np.load(_DATA / "Schaefer_centres.npz") as archive:
        return archive[str(scale)][bundled_table(scale, networks)["index_17"] - 1]


@cache
def subcortex_table(name: str) -> pd.DataFrame:
    """Give ``index``, ``name`` and ``color``."""
    return pd.read_csv(_DATA / f"{name}.tsv", sep="\t")


def subcortex_image(name: str, space: str, after: int = 0) -> nib.Nifti1Image:
    """Give the volume in one of the two MNI templates, counted from `after` + 1."""
    image = read_label_image(_DATA / f"{name}_{space}.nii.gz")
    labels = np.asarray(image.dataobj)
    return nib.Nifti1Image(np.where(labels > 0, labels + after, 0), image.affine)


def fslr_surface(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Give both fsLR 32k meshes: points (2, 32492, 3) in mm and faces (2, 64980, 3), left first.

    ``"pial"`` is the folded surface, midway through the grey matter. ``"fsaverage_sphere"`` puts
    each vertex where it lies on fsaverage's sphere.
    """
    with np.load(_DATA / "fsLR_meshes.npz") as archive:
        return archive[kind] / 100, archive["faces"].astype(np.intp)


def _renumber(labels_17: np.ndarray, scale: int, networks: int) -> np.ndarray:
    """Turn indices of the 17-network order into those of the order of `networks`."""
    table = bundled_table(scale, networks)
    return relabel(labels_17, table["index_17"], table["index"])
