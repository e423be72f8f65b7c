"""The bundled subcortex, alone or after a Schaefer atlas, and recognising those by name."""

import re
from collections.abc import Sequence
from functools import lru_cache

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis

from .atlas import MESH_SIZES, PARCEL_COLUMNS, Atlas, side_of, structure_of, subcortex_volume
from .bundled import bundled_table, subcortex_image, subcortex_table
from .label_images import AtlasVolume, Grid, as_volume, resample, values_at
from .schaefer import ATLAS_NAMES, Schaefer

SUBCORTEX_NAMES = ("aseg", "TianS1", "TianS2", "TianS3", "TianS4")

#: The template of a CIFTI file's voxels, and the one that the makers drew these atlases in.
_CIFTI_SPACE = "MNI152NLin6Asym"

#: What CIFTI and FreeSurfer add to the name of a whole structure.
_FILLERS = {"cifti", "structure", "proper", "area", "cortex"}
_SIDE_WORDS = {"lh": "left", "rh": "right"}

_CORTICAL = re.compile(
    r"[LR]H_(Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default|TempPar)\w*_\d+"
)


class Combined(Schaefer):
    """A Schaefer atlas followed by a subcortical one, whose indices continue from it."""

    subcortex: str

    def __post_init__(self) -> None:
        super().__post_init__()
        self.name += f"+{self.subcortex}"
        self.entities["atlas"] += self.subcortex[0].upper() + self.subcortex[1:]
        table = subcortex_table(self.subcortex)
        added = table.assign(
            index=table["index"] + self.scale,
            hemisphere=table["name"].map(side_of).fillna(np.nan),
            network=table["name"].map(structure_of),
        )
        self.parcels = pd.concat([self.parcels, added[PARCEL_COLUMNS]], ignore_index=True)

    def supports(self, space: str) -> bool:
        return super().supports(space) and not _is_cortex_only(space)

    def _why_unsupported(self, space: str) -> str:
        if _is_cortex_only(space):
            return (
                f"Images on {space} hold no subcortex for {self.name}. "
                f"Use NIfTI or CIFTI images, or leave out +{self.subcortex}."
            )
        return super()._why_unsupported(space)

    def _subcortex_volume(self) -> nib.Nifti1Image:
        return self._subcortex_in(_CIFTI_SPACE)

    def _make_volume(self, space: str) -> AtlasVolume:
        cortex = super()._make_volume(space)
        grid, deep = Grid.of(cortex.image.shape, cortex.image.affine), self._subcortex_in(space)
        above = resample(np.asarray(deep.dataobj), Grid.of(deep.shape, deep.affine), grid)
        labels = np.where(above > 0, above, np.asarray(cortex.image.dataobj))
        return as_volume(nib.Nifti1Image(labels, cortex.image.affine), space, cortex.source)

    def _subcortex_in(self, space: str) -> nib.Nifti1Image:
        image = subcortex_image(self.subcortex, space)
        labels = np.asarray(image.dataobj)
        return nib.Nifti1Image(np.where(labels > 0, labels + self.scale, 0), image.affine)


def _is_cortex_only(space: str) -> bool:
    return space in MESH_SIZES and space != "fsLR"


def cifti_structures(atlas: Atlas) -> dict[str, int]:
    """Give the ``index`` of each parcel that is a whole structure of a CIFTI file, by its name."""
    if not isinstance(atlas, Combined) or atlas.subcortex != "aseg":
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
    standard = subcortex_image("aseg", _CIFTI_SPACE)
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
        return Combined(*order, subcortex=name), found
    return Schaefer(*order), np.array(positions)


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


def resembles_schaefer(labels: Sequence[str]) -> bool:
    """Tell whether most `labels` are named as Schaefer parcels are."""
    return 2 * sum(bool(_CORTICAL.fullmatch(_without_prefix(x))) for x in labels) > len(labels)


@lru_cache(maxsize=16)
def _match_names(
    labels: tuple[str, ...], max_absent: float
) -> tuple[tuple[int, int], tuple[int, ...]] | None:
    short = [_without_prefix(label) for label in labels]
    cortical = [(name, i) for i, name in enumerate(short) if _CORTICAL.fullmatch(name)]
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


def _key(label: str) -> frozenset[str]:
    """Reduce a name to its words, so that CIFTI's, FreeSurfer's and R's spellings agree."""
    label = re.sub(r"ventral[\W_]?dc", "ventral diencephalon", label.lower())
    words = re.findall("[a-z0-9]+", label.replace("brainstem", "brain stem"))
    return frozenset(_SIDE_WORDS.get(word, word) for word in words) - _FILLERS
