"""What every atlas offers, whatever files it comes from."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd

from .._support.errors import warn
from .._support.wording import count
from .label_images import AtlasVolume, hash_arrays

PARCEL_COLUMNS = ["index", "name", "hemisphere", "network", "color"]
AXES = ["x", "y", "z"]

#: Vertices in one hemisphere. Each fsaverage mesh is the first vertices of the next finer one.
MESH_SIZES = {"fsaverage": 163_842, "fsaverage6": 40_962, "fsaverage5": 10_242, "fsLR": 32_492}

Hemispheres = tuple[np.ndarray, np.ndarray]

SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}

#: The words for each structure, then its abbreviations in Tian's atlas and its parts in XCP-D's 4S.
_NAMES = {
    "Thalamus": (
        "thalamus|thal",
        "THA",
        "Pulvinar|Anterior|Medio_Dorsal|Ventral_(Latero_[A-Za-z]+|Anterior)|Central_Lateral-.+",
    ),
    "Caudate": ("caudate", "CAU", "Ca"),
    "Putamen": ("putamen", "PUT", "Pu"),
    "Pallidum": ("pallidum|pallidus", "GP", "GP[ei]"),
    "Hippocampus": ("(?<!para )hippocampus", "HIP", None),
    "Amygdala": ("amygdala", "AMY", None),
    "Accumbens": ("accumbens", "NAc", "NAC"),
    "VentralDiencephalon": ("ventral ?dc|diencephalon ventral|ventral diencephalon", None, None),
    "Cerebellum": ("cerebell?um|cerebellar|vermis", None, None),
    "Brainstem": ("brain ?stem", None, None),
}
STRUCTURES = tuple(_NAMES)


class Template(NamedTuple):
    """The template of an atlas's own volume, as far as it is known."""

    space: str | None = None
    cohort: str | None = None  # the age cohort, for a template that comes in several
    is_certain: bool = False
    evidence: str = ""


class Atlas(ABC):
    """A table of parcels together with their places in the brain. See `load_atlas`.

    Attributes
    ----------
    name : str
        Such as ``"Schaefer200-17"``.
    parcels : pandas.DataFrame
        One row for each parcel, in the order of a cohort's columns: ``index`` (its value in the
        images), ``name``, ``hemisphere`` (``"L"`` or ``"R"``), ``network`` and ``color``. What is
        unknown is NaN, and so is the hemisphere of a parcel on the midline. Outside the cortex,
        ``network`` is the structure, such as ``"Thalamus"``. Your own atlas, if it is in a standard
        space, also has ``region``, ``x``, ``y`` and ``z`` (MNI millimetres), and ``derived``, which
        lists the columns that were worked out from the parcel's place.
    entities : dict
        The BIDS entities that name the atlas in output files.
    is_bundled : bool
        Whether the atlas comes with the package.
    """

    name: str
    parcels: pd.DataFrame
    entities: dict[str, str]
    is_bundled: bool
    _template = Template()

    @property
    @abstractmethod
    def has_surface(self) -> bool:
        """Whether the parcels can be drawn on fsaverage5."""

    @property
    def mesh(self) -> str | None:
        """The mesh to draw the cortex on: ``"fsaverage5"``, ``"fsLR"`` or None."""
        if self.has_surface:
            return "fsaverage5"
        return "fsLR" if self.supports("fsLR") else None

    @property
    def is_subcortical(self) -> np.ndarray:
        """Whether each parcel lies outside the cortex, in the cerebellum and brainstem too."""
        words = self.parcels.filter(["name", "region"]).fillna("").astype(str)
        named = words.map(structure_of).notna().any(axis=1)
        return (named | self.parcels["network"].isin(STRUCTURES)).to_numpy()

    @property
    def cortex_alone(self) -> "Atlas | None":
        """A dlabel without its subcortical parcels, which serves for data that hold none of them.

        It is None for any other atlas, and for a dlabel that has only one kind of parcel.
        """
        return None

    @abstractmethod
    def supports(self, space: str) -> bool:
        """Tell whether the atlas can parcellate data in `space`, without fetching anything."""

    @abstractmethod
    def surface_labels(self, mesh: str) -> Hemispheres:
        """Give each vertex's parcel.

        Parameters
        ----------
        mesh : {"fsaverage", "fsaverage6", "fsaverage5", "fsLR"}
            ``"fsLR"`` is the 32k mesh.

        Returns
        -------
        left, right : ndarray of shape (n_vertices,)
            The parcel's ``index``, or 0 on the medial wall.
        """

    @abstractmethod
    def volume(self, space: str) -> AtlasVolume:
        """Give each voxel's parcel.

        Parameters
        ----------
        space : str
            A template's name, such as ``"MNI152NLin2009cAsym"``.

        Returns
        -------
        namedtuple
            ``image`` (of each parcel's ``index``, or 0), ``space``, ``source`` and ``checksum``.
        """

    def _offline_volume(self) -> nib.Nifti1Image | None:
        return None

    def _subcortex_volume(self) -> nib.Nifti1Image | None:
        return None

    def _why_unsupported(self, space: str) -> str:
        return f"{self.name} has no labels for {space}."

    def __getstate__(self) -> dict[str, object]:
        """Send workers the choice of each volume, so that none chooses anew, but not its image."""
        return {**self.__dict__, "_volumes": {}}

    def __repr__(self) -> str:
        return f"<Atlas {self.name}: {len(self.parcels)} parcels>"


class Extended(Atlas):
    """An atlas followed by parcels that have only names, and so are in no image."""

    is_bundled = False

    def __init__(self, base: Atlas, extra: Sequence[str]) -> None:
        self.base, self.extra = base, list(extra)
        self.name = f"{base.name}+extra"
        self.entities = base.entities | {"atlas": base.entities["atlas"] + "Extra"}
        self._template = base._template
        indices = base.parcels["index"].max() + 1 + np.arange(len(extra))
        self.parcels = appended(base.parcels, pd.DataFrame({"index": indices, "name": self.extra}))

    @property
    def has_surface(self) -> bool:
        return self.base.has_surface

    def supports(self, space: str) -> bool:
        return self.base.supports(space)

    def surface_labels(self, mesh: str) -> Hemispheres:
        return self.base.surface_labels(mesh)

    def volume(self, space: str) -> AtlasVolume:
        return self.base.volume(space)

    def _offline_volume(self) -> nib.Nifti1Image | None:
        return offline_volume(self.base)

    def _subcortex_volume(self) -> nib.Nifti1Image | None:
        return subcortex_volume(self.base)


def with_extra_parcels(atlas: Atlas, names: Sequence[str]) -> Atlas:
    """Append parcels that have only names."""
    return Extended(atlas, names) if len(names) else atlas


# What the rest of the package asks of an atlas, and users do not.


def template_of(atlas: Atlas) -> Template:
    """Give the template of `offline_volume`."""
    return atlas._template


def offline_volume(atlas: Atlas) -> nib.Nifti1Image | None:
    """Give an image of each parcel's ``index`` that needs no download, if there is one."""
    return atlas._offline_volume()


def subcortex_volume(atlas: Atlas) -> nib.Nifti1Image | None:
    """Give an image of the parcels outside the cortex that needs no download, if there is one.

    For an atlas on a mesh, it is in the space of a CIFTI file's voxels.
    """
    return atlas._subcortex_volume()


def why_unsupported(atlas: Atlas, space: str) -> str:
    """Say that the atlas has no labels in `space`, and what to do where there is a remedy."""
    return atlas._why_unsupported(space)


def checksum_of(atlas: Atlas, space: str) -> str:
    """Give a SHA-256 that changes whenever the parcels' places in `space` do."""
    if space not in MESH_SIZES:
        return atlas.volume(space).checksum
    arrays = [labels.astype("<i4") for labels in atlas.surface_labels(space)]
    if (image := subcortex_volume(atlas)) is not None:
        arrays += [np.asarray(image.dataobj, "<i4"), image.affine.astype("<f4")]
    return hash_arrays(*arrays)


def warn_of_cortex_alone(atlas: Atlas, cause: str) -> str:
    """Warn that `cause` limits `atlas` to its `cortex_alone`, and give the words for the record."""
    n_deep = int(atlas.is_subcortical.sum())
    return warn(
        f"{cause}, so only the cortex of {atlas.name} is used: "
        f"{count(len(atlas.parcels) - n_deep, 'parcel')}, without the {n_deep} outside it."
    )


# What a parcel's name tells: its side, and the structure outside the cortex that it is part of.


def appended(parcels: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """Add rows to a table of parcels, with the hemisphere and structure that their names tell."""
    sides = [side_of(name) or np.nan for name in added["name"]]
    structures = [structure_of(name) or np.nan for name in added["name"]]
    added = added.assign(hemisphere=sides, network=structures)
    return pd.concat([parcels, added], ignore_index=True)


def side_of(name: str) -> str | None:
    """Read ``"L"`` or ``"R"`` off names like ``A_L``, ``lh.A`` and ``Left-A``."""
    words = [word for word in re.split(r"[\W_]+", name.lower()) if word in SIDES]
    # A lone letter can mean lateral or rostral, as in HIP-head-l-rh, so a longer word outranks it.
    sides = {SIDES[word] for word in words if len(word) > 1} or {SIDES[word] for word in words}
    return sides.pop() if len(sides) == 1 else None


def structure_of(name: str) -> str | None:
    """Give the one of `STRUCTURES` that a name speaks of.

    Examples
    --------
    >>> [structure_of(name) for name in ("Left-Thalamus-Proper", "aHIP-rh", "ParaHippocampal_L")]
    ['Thalamus', 'Hippocampus', None]
    """
    words = " ".join(re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    for structure, (plain, tian, xcp_d) in _NAMES.items():
        if (
            re.search(rf"\b({plain})\b", words)
            or (tian and re.fullmatch(rf"[a-z]?{tian}([-_.]\w+)*[-_.][lr]h", name))
            or (xcp_d and re.fullmatch(f"[LR]H-({xcp_d})", name))
        ):
            return structure
    return None
