"""The subcortex in CIFTI files, and recognising the bundled atlases by their parcels' names."""

import re
from collections.abc import Sequence
from functools import lru_cache

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis

from .atlas import Atlas, subcortex_volume
from .bundled import CIFTI_SPACE, SUBCORTEX_NAMES, bundled_table, subcortex_image, subcortex_table
from .label_images import values_at
from .naming import SCHAEFER_NAME, words_of
from .schaefer import ATLAS_NAMES, Schaefer


def cifti_structures(atlas: Atlas) -> dict[str, int]:
    """Give the ``index`` of each parcel that is a whole structure of a CIFTI file, by its name."""
    if not isinstance(atlas, Schaefer) or atlas.subcortex != "aseg":
        return {}
    added = atlas.parcels.iloc[atlas.scale :]
    return dict(zip("CIFTI_STRUCTURE_" + added["name"], added["index"], strict=True))


def grayordinates(atlas: Atlas) -> tuple[BrainModelAxis, np.ndarray] | None:
    """Give the voxels that a CIFTI map of this atlas holds, by structure, and their labels.

    They are the standard ones for a bundled atlas, and the parcels' own for any other.
    """
    image = subcortex_volume(atlas)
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


# Recognising a bundled atlas by its parcels' names.


def match_atlas(labels: Sequence[str], max_absent: float = 0) -> tuple[Schaefer, np.ndarray] | None:
    """Find the bundled atlas that `labels` name, and the position of each parcel among them.

    Up to `max_absent` of the parcels may be absent, at position -1. Other labels may stand beside
    them, as long as none is named like a Schaefer parcel. If those name a subcortical atlas, the
    result has both.
    """
    cortex = _match_names(tuple(labels), max_absent)
    if cortex is None:
        return None
    order, positions = cortex
    others = np.setdiff1d(np.arange(len(labels)), positions)
    if subcortex := match_subcortex([labels[i] for i in others], max_absent):
        name, among_others = subcortex
        found = np.r_[positions, np.append(others, -1)[among_others]]
        return Schaefer(*order, subcortex=name), found
    return Schaefer(*order), np.array(positions)


def match_subcortex(labels: Sequence[str], max_absent: float = 0) -> tuple[str, list[int]] | None:
    """Find the one atlas that `labels` name, and its parcels' positions, or -1 for absent ones."""
    keys = [words_of(label) for label in labels]
    matches = []
    for name in SUBCORTEX_NAMES:
        counts = {key: keys.count(key) for key in map(words_of, subcortex_table(name)["name"])}
        n_absent = list(counts.values()).count(0)
        if n_absent <= max_absent * len(counts) and max(counts.values()) == 1:
            positions = [keys.index(key) if n else -1 for key, n in counts.items()]
            matches.append((n_absent, name, positions))
    # Tian's two finest scales share most of their names, so the one that lacks fewest wins.
    return min(matches)[1:] if matches else None


def resembles_schaefer(labels: Sequence[str]) -> bool:
    """Tell whether most `labels` are named as Schaefer parcels are."""
    return 2 * sum(bool(SCHAEFER_NAME.fullmatch(x.strip())) for x in labels) > len(labels)


@lru_cache(maxsize=16)
def _match_names(
    labels: tuple[str, ...], max_absent: float
) -> tuple[tuple[int, int], tuple[int, ...]] | None:
    short = [_without_prefix(label) for label in labels]
    cortical = [(name, i) for i, name in enumerate(short) if SCHAEFER_NAME.fullmatch(name)]
    positions = dict(cortical)
    # Names recur at other scales, and the makers gave many of them to another parcel in 2019.
    # So they count only as a set: one scale's, and either all current or all former.
    matches = set()
    for scale, networks in ATLAS_NAMES.values():
        if (1 - max_absent) * scale <= len(positions) == len(cortical) <= scale:
            for column in ("name", "former_name"):
                names = [_without_prefix(name) for name in bundled_table(scale, networks)[column]]
                if positions.keys() <= set(names):
                    matches.add(((scale, networks), tuple(positions.get(n, -1) for n in names)))
    return matches.pop() if len(matches) == 1 else None


def _without_prefix(label: str) -> str:
    # R and MATLAB put a letter before a column name that starts with a digit.
    return re.sub(r"^[Xx]?(7|17)Networks_", "", label.strip())
