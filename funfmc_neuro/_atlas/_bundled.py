"""The Schaefer data that come with the package.

Surfaces and volumes are stored once, in the 17-network order, and renumbered on reading.
"""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from ._base import MESH_SIZES, Hemispheres
from ._volumes import read_label_image

SCALES = (100, 200, 400)
NETWORKS = (17, 7)
BUNDLED_SPACE = "MNI152NLin2009cAsym"

# A wheel carries the data here. A checkout has them in atlases/.
_DATA = Path(__file__).with_name("data")
if not _DATA.is_dir():
    _DATA = Path(__file__).parents[2] / "atlases" / "data"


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


def _renumber(labels_17: np.ndarray, scale: int, networks: int) -> np.ndarray:
    table = bundled_table(scale, networks)
    lookup = np.zeros(scale + 1, dtype="<i2")
    lookup[table["index_17"]] = table["index"]
    return lookup[labels_17]
