"""A user's own atlas."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from ._base import MESH_SIZES, Atlas, AtlasVolume, Hemispheres
from ._parcel_table import complete_table, read_parcel_table
from ._schaefer import match_atlas
from ._surfaces import Surfaces, is_surface_file, read_surfaces
from ._volumes import as_volume, read_label_image

_EXTENSION = r"(\.(d?label|nii|gii|gz|annot|mgz|mgh))+$"

logger = logging.getLogger(__name__)


class CustomAtlas(Atlas):
    """A table with a volume or with surface labels. A saved model keeps only the table."""

    is_bundled = False

    def __init__(
        self,
        name: str,
        parcels: pd.DataFrame,
        volume_path: Path | None = None,
        surfaces: Surfaces | None = None,
    ) -> None:
        self.name, self.parcels = name, parcels
        self.entities = {"atlas": _entity_label(name)}
        self._volume_path, self._surfaces = volume_path, surfaces
        self._volumes: dict[str, AtlasVolume] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_volumes": {}}

    @property
    def has_surface(self) -> bool:
        return self._has_mesh("fsaverage5") or self._schaefer_twin is not None

    def supports(self, space: str) -> bool:
        if space in MESH_SIZES or space.startswith(("fsaverage", "fsnative")):
            return self._has_mesh(space)
        if self._volume_path is None:
            return False
        return _named_space(self._volume_path) in (None, space)

    def surface_labels(self, mesh: str) -> Hemispheres:
        if self._surfaces and self._has_mesh(mesh):
            left, right = self._surfaces.labels[:, : MESH_SIZES[mesh]].copy()
        elif self._schaefer_twin:
            twin, positions = self._schaefer_twin
            lookup = np.r_[0, self.parcels["index"].to_numpy()[positions]]
            left, right = lookup[np.array(twin.surface_labels(mesh))]
        else:
            raise InputError(
                f"The atlas {self.name} has no labels on {mesh}. "
                "Give it as a pair of GIFTI or annot files on that mesh."
            )
        return left, right

    def volume(self, space: str) -> AtlasVolume:
        path = self._volume_path
        if path is None or not self.supports(space):
            raise InputError(
                f"The atlas {self.name} has no volume in {space}. "
                "Give a NIfTI image in that space with --atlas-file."
            )
        if space not in self._volumes:
            if "FSLMNI152" in path.name and space != "MNI152NLin6Asym":
                warn(
                    f"{path.name} is in FSL's template, MNI152NLin6Asym, and is used in {space}, "
                    "where borders can lie millimetres away. Use --space MNI152NLin6Asym."
                )
            elif _named_space(path) is None:
                logger.info("%s names no space, and is taken to be in %s", path.name, space)
            self._volumes[space] = as_volume(read_label_image(path), space, "file")
        return self._volumes[space]

    def _has_mesh(self, mesh: str) -> bool:
        if self._surfaces is None or mesh not in MESH_SIZES:
            return False
        own = self._surfaces.mesh
        return (own == "fsLR") == (mesh == "fsLR") and MESH_SIZES[mesh] <= MESH_SIZES[own]

    @cached_property
    def _schaefer_twin(self) -> tuple[Atlas, np.ndarray] | None:
        """The bundled atlas with the same parcels, whose surfaces serve for figures."""
        return match_atlas(list(self.parcels["name"]))


def read_custom_atlas(paths: Sequence[Path], labels: Path | None) -> CustomAtlas:
    """Read an atlas from one file or a pair, with an optional table of names."""
    path = paths[0].absolute()
    stem = re.sub(_EXTENSION, "", path.name)
    name = re.sub(r"^[lr]h\.|_hemi-[LR]|\.[LR](?=\.|$)", "", stem)
    if len(paths) > 1 or is_surface_file(path):
        surfaces = read_surfaces(paths)
        table = read_parcel_table(labels) if labels else surfaces.table
        parcels = complete_table(table, surfaces.labels, labels or path, surfaces.table)
        return CustomAtlas(name, parcels, surfaces=surfaces)

    voxels = np.asarray(read_label_image(path).dataobj)
    labels = labels or _table_beside(path, stem)
    if labels is None:
        logger.info("%s has no labels table, so its parcels are named by their index", path.name)
    parcels = complete_table(read_parcel_table(labels) if labels else None, voxels, labels or path)
    _check_stated_order(path, parcels, labels)
    return CustomAtlas(name, parcels, volume_path=path)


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
    table = path.with_name(f"{stem}.tsv")
    return table if table.is_file() else None


def _named_space(path: Path) -> str | None:
    entities = dict(re.findall(r"(?:^|_)(space|tpl)-([a-zA-Z0-9]+)", path.name))
    return entities.get("space") or entities.get("tpl")


def _entity_label(name: str) -> str:
    """Make a BIDS label that keeps a family's scales apart, and apart from the bundled atlas."""
    name = re.sub(r"(^|_)((space|tpl|res|den)-[^_]*|dseg$)", "", name)
    name = re.sub(r"(^|_)(atlas|seg|scale|desc)-", "", name)
    label = re.sub(r"[^a-zA-Z0-9]", "", name)[:60]
    return f"{label}custom" if label in ("", "Schaefer2018") else label
