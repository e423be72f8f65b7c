"""The bundled atlases of what lies outside the cortex, and the names that their parcels go by."""

import re
from collections.abc import Sequence
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis

from ._base import PARCEL_COLUMNS, Atlas
from ._bundled import subcortex_image, subcortex_table
from ._structures import side_of, structure_of
from ._volumes import values_at

SUBCORTEX_NAMES = ("aseg", "TianS1", "TianS2", "TianS3", "TianS4")

#: The template of a CIFTI file's voxels, and the one that the makers drew these atlases in.
CIFTI_SPACE = "MNI152NLin6Asym"

#: What CIFTI and FreeSurfer add to the name of a whole structure.
_FILLERS = {"cifti", "structure", "proper", "area", "cortex"}
_SIDE_WORDS = {"lh": "left", "rh": "right"}


@cache
def subcortex_parcels(name: str) -> pd.DataFrame:
    """Give the parcel table, counted from 1."""
    table = subcortex_table(name)
    sides, structures = table["name"].map(side_of), table["name"].map(structure_of)
    return table.assign(hemisphere=sides.fillna(np.nan), network=structures)[PARCEL_COLUMNS]


def match_subcortex(labels: Sequence[str], max_absent: float = 0) -> tuple[str, list[int]] | None:
    """Find the one atlas that `labels` name, and its parcels' positions, or -1 for absent ones."""
    keys = [_key(label) for label in labels]
    matches = []
    for name in SUBCORTEX_NAMES:
        counts = {key: keys.count(key) for key in map(_key, subcortex_table(name)["name"])}
        n_absent = list(counts.values()).count(0)
        if n_absent <= max_absent * len(counts) and max(counts.values()) == 1:
            positions = [keys.index(key) if n else -1 for key, n in counts.items()]
            matches.append((n_absent, name, positions))
    # Tian's two finest scales share most of their names, so the one that lacks fewest wins.
    return min(matches)[1:] if matches else None


def grayordinates(atlas: Atlas) -> tuple[BrainModelAxis, np.ndarray] | None:
    """Give the voxels that a CIFTI map of this atlas holds, by structure, and their labels.

    They are the standard ones for a bundled atlas, and the parcels' own for any other.
    """
    image = atlas.subcortex_volume()
    if image is None:
        return None
    standard = subcortex_image("aseg", CIFTI_SPACE)
    grid = standard if atlas.is_bundled else image
    voxels = np.argwhere(np.asarray(grid.dataobj).T)[:, ::-1]
    points = nib.affines.apply_affine(grid.affine, voxels)
    structures = np.array(["OTHER", *subcortex_table("aseg")["name"]])[values_at(standard, points)]
    order = np.argsort(structures, kind="stable")
    names = np.char.add("CIFTI_STRUCTURE_", structures[order])
    axis = BrainModelAxis(names, voxels[order], affine=grid.affine, volume_shape=grid.shape)
    return axis, values_at(image, points[order])


def _key(label: str) -> frozenset[str]:
    """Reduce a name to its words, so that CIFTI's, FreeSurfer's and R's spellings agree."""
    label = re.sub(r"ventral[\W_]?dc", "ventral diencephalon", label.lower())
    words = re.findall("[a-z0-9]+", label.replace("brainstem", "brain stem"))
    return frozenset(_SIDE_WORDS.get(word, word) for word in words) - _FILLERS
