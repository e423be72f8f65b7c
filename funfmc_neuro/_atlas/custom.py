"""A user's own atlas, read from its files and checked against what it says of itself."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from .._support.errors import InputError, object_to, warn
from .._support.wording import count
from .anatomy import with_anatomy
from .atlas import MESH_SIZES, Atlas, Hemispheres, Template, side_of, subcortex_volume
from .label_images import (
    AtlasVolume,
    PackedLabels,
    as_volume,
    parcel_sides,
    read_label_image,
    relabel_image,
)
from .label_surfaces import read_surfaces
from .label_tables import complete_table, is_background, read_parcel_table
from .subcortex import match_atlas

logger = logging.getLogger(__name__)

_EXTENSION = r"(\.(d?label|nii|gii|gz|annot|mgz|mgh))+$"
# What follows an atlas's name in that of a volume, and not in that of its Workbench label list.
_GRID_MARKS = r"(_(3T|\dmm|(MNI152\w*?)?(2009c|NLin6)Asym))+$"

_MOST_CROSSED = 0.1  # of the parcels with a side, which may be slips in a table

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


class CustomAtlas(Atlas):
    """A table with a volume, with labels on a mesh and in CIFTI's voxels, or with neither."""

    is_bundled = False

    def __init__(
        self,
        name: str,
        parcels: pd.DataFrame,
        *,
        voxels: PackedLabels | None = None,
        vertices: np.ndarray | None = None,
        template: Template | None = None,
    ) -> None:
        self.name, self.parcels = name, parcels
        self.entities = {"atlas": _entity_label(name)}
        self.voxels, self.vertices, self._template = voxels, vertices, template or Template()
        self._volumes: dict[str, AtlasVolume] = {}

    @property
    def has_surface(self) -> bool:
        return self._has_mesh("fsaverage5") or self._twin is not None

    @property
    def is_subcortical(self) -> np.ndarray:
        if self.vertices is None:
            return super().is_subcortical
        return ~np.isin(self.parcels["index"], self.vertices)

    @cached_property
    def cortex_alone(self) -> "CustomAtlas | None":
        if self.vertices is None or (deep := self.is_subcortical).all() or not deep.any():
            return None
        parcels = self.parcels[~deep].reset_index(drop=True)
        return CustomAtlas(self.name, parcels, vertices=self.vertices)

    def supports(self, space: str) -> bool:
        if space in MESH_SIZES or space.startswith(("fsaverage", "fsnative")):
            return self._has_mesh(space)
        if self.voxels is None or self.vertices is not None:
            return False
        return not self._template.is_certain or self._template.space == space.partition("+")[0]

    def surface_labels(self, mesh: str) -> Hemispheres:
        if self.vertices is not None and self._has_mesh(mesh):
            left, right = self.vertices[:, : MESH_SIZES[mesh]].copy()
        elif self._twin:
            twin, indices = self._twin
            left, right = np.r_[0, indices][np.array(twin.surface_labels(mesh))]
        else:
            raise InputError(
                f"The atlas {self.name} has no labels on {mesh}. "
                "Give it as a pair of GIFTI or annot files on that mesh."
            )
        return left, right

    def volume(self, space: str) -> AtlasVolume:
        if self.voxels is None or space in MESH_SIZES or not self.supports(space):
            raise InputError(
                f"The atlas {self.name} has no volume in {space}. "
                "Give a NIfTI image in that space with --atlas-file."
            )
        if space not in self._volumes:
            self._volumes[space] = as_volume(self.voxels.image(), space, "file")
        return self._volumes[space]

    def _offline_volume(self) -> nib.Nifti1Image | None:
        return self.voxels.image() if self.voxels and self.vertices is None else None

    def _subcortex_volume(self) -> nib.Nifti1Image | None:
        if self.voxels and self.vertices is not None:
            return self.voxels.image()
        if self.voxels and self.is_subcortical.any():
            indices = self.parcels["index"][self.is_subcortical]
            return relabel_image(self.voxels.image(), indices, indices)
        if self._twin and (image := subcortex_volume(self._twin[0])) is not None:
            return relabel_image(image, self._twin[0].parcels["index"], self._twin[1])
        return None

    def _has_mesh(self, mesh: str) -> bool:
        if self.vertices is None or mesh not in MESH_SIZES:
            return False
        size = self.vertices.shape[1]
        return (size == MESH_SIZES["fsLR"]) == (mesh == "fsLR") and MESH_SIZES[mesh] <= size

    @cached_property
    def _twin(self) -> tuple[Atlas, np.ndarray] | None:
        """The bundled atlas with the same parcels, which serves for figures, and our indices."""
        match = match_atlas(list(self.parcels["name"]))
        return match and (match[0], self.parcels["index"].to_numpy()[match[1]])


def _entity_label(name: str) -> str:
    """Make a BIDS label that keeps a family's scales apart, and apart from the bundled atlas."""
    name = re.sub(r"(^|_)((space|tpl|res|den)-[^_]*|dseg$)", "", name)
    name = re.sub(r"(^|_)(atlas|seg|scale|desc)-", "", name)
    label = re.sub(r"[^a-zA-Z0-9]", "", name)[:60]
    is_taken = re.fullmatch(r"(Schaefer2018(Aseg|TianS\d)?(Extra)?)?", label)
    return f"{label}custom" if is_taken else label


def read_custom_atlas(paths: Sequence[Path], labels: Path | None) -> CustomAtlas:
    """Read an atlas from one file or a pair, with an optional table of names."""
    path = paths[0].absolute()
    stem = re.sub(_EXTENSION, "", path.name)
    name = re.sub(r"^[lr]h\.|_hemi-[LR]|\.[LR](?=\.|$)", "", stem)
    if len(paths) > 1 or path.name.endswith((".dlabel.nii", ".gii", ".annot")):
        atlas = _read_surface_atlas(name, paths, labels)
    else:
        atlas = _read_volume_atlas(name, path, labels or _table_beside(path, stem))
    atlas.parcels = with_anatomy(atlas)
    return atlas


def _read_surface_atlas(name: str, paths: Sequence[Path], labels: Path | None) -> CustomAtlas:
    vertices, image, own = read_surfaces(paths)
    table = read_parcel_table(labels, needs_names=False) if labels else own
    cortex = own[own["index"].isin(np.unique(vertices))]
    if labels and 0 < len(cortex) < len(own) and not _names_all(table, own):
        warn(
            f"{labels.name} does not name all the parcels that {paths[0].name} has outside the "
            f"cortex ({len(own) - len(cortex)}), so they are left out. To keep them, name each."
        )
        own, image = cortex, None
    indices = own["index"].to_numpy()
    parcels = complete_table(table, indices, labels or paths[0], own, cortical=vertices)
    found = parcels["index"].map(dict(zip(own["index"], own["hemisphere"], strict=True)))
    stated = parcels["hemisphere"].where(
        parcels["hemisphere"] != found, parcels["name"].map(side_of)
    )
    _check_sides(parcels, stated, found, paths[0])
    voxels = None if image is None else PackedLabels.of(np.asarray(image.dataobj), image.affine)
    return CustomAtlas(name, parcels, voxels=voxels, vertices=vertices)


def _names_all(table: pd.DataFrame, own: pd.DataFrame) -> bool:
    names = table["name" if "name" in table else "network"].dropna()
    if "index" in table:
        return bool(own["index"].isin(table["index"][names.index]).all())
    return sum(not is_background(name) for name in names) >= len(own)


def _read_volume_atlas(name: str, path: Path, labels: Path | None) -> CustomAtlas:
    image = read_label_image(path)
    if labels is None:
        logger.info("%s has no labels table, so its parcels are named by their index", path.name)
    table = read_parcel_table(labels, needs_names=False) if labels else None
    parcels = complete_table(table, np.asarray(image.dataobj), labels or path)
    _check_stated_order(path, parcels, labels)
    stated, found = parcels["hemisphere"], parcels["index"].map(parcel_sides(image))
    _check_sides(parcels, stated, found, path)
    voxels = PackedLabels.of(np.asarray(image.dataobj), image.affine)
    return CustomAtlas(name, parcels, voxels=voxels, template=_find_template(path.name, image))


def _find_template(file_name: str, image: nib.Nifti1Image) -> Template:
    """Read the template off the file's entities, or else its name, or else its grid.

    Only a BIDS entity makes it certain.
    """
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


def _check_sides(parcels: pd.DataFrame, stated: pd.Series, found: pd.Series, path: Path) -> None:
    """Set the hemispheres to those `found`, unless so many were `stated` otherwise that we stop."""
    is_known = stated.notna() & found.notna()
    crossed = parcels["name"][is_known & (stated != found)]
    is_flipped = len(crossed) > _MOST_CROSSED * is_known.sum()
    if len(crossed):
        evidence = (
            f"{path.name} has {count(len(crossed), 'parcel')} in the other hemisphere than the "
            f"name or the table says, such as {crossed.iloc[0]}."
        )
        if is_flipped:
            object_to(
                "flipped_atlas",
                f"{evidence} The atlas may be flipped left to right, or its table in another "
                "order. Check it in a viewer, and get the makers' own files.",
            )
        else:
            warn(f"{evidence} Each is counted on the side where it lies. Check its name.")
    sides = parcels["hemisphere"]
    is_taken = sides.isna() | (parcels.index.isin(crossed.index) & (not is_flipped))
    parcels["hemisphere"] = np.where(is_taken, found, sides).tolist()


def _check_stated_order(path: Path, parcels: pd.DataFrame, labels: Path | None) -> None:
    """Refuse a Schaefer volume with the table of the other order, which fits it just as well."""
    stated = re.search(r"(?<!\d)(1?7)Networks", path.name)
    match = match_atlas(list(parcels["name"]))
    if stated and match and match[0].networks != int(stated[1]):
        raise InputError(
            f"{labels} lists {match[0].name}, in another order than {path.name}. "
            f"Give the table for {stated[1]} networks."
        )


def _table_beside(path: Path, stem: str) -> Path | None:
    # TemplateFlow's tables hold outdated Schaefer names, so only the very same stem counts.
    bare = re.sub(_GRID_MARKS, "", stem)
    for name in (f"{stem}.tsv", f"{stem}_label.txt", f"{bare}_3T_label.txt", f"{bare}_label.txt"):
        if (table := path.with_name(name)).is_file():
            logger.info("The parcels of %s are named from %s", path.name, name)
            return table
    return None
