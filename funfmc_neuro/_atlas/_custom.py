"""A user's own atlas."""

import logging
import re
from functools import cached_property

import nibabel as nib
import numpy as np
import pandas as pd

from .._errors import InputError, warn
from ._base import MESH_SIZES, Atlas, AtlasVolume, Hemispheres
from ._matching import match_atlas
from ._template import Template
from ._volumes import PackedLabels, as_volume, relabelled

logger = logging.getLogger(__name__)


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
        self.voxels, self.vertices, self.template = voxels, vertices, template or Template()
        self.offline_space, self.cohort = self.template.space, self.template.cohort
        self._volumes: dict[str, AtlasVolume] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_volumes": {}}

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
        return not self.template.is_certain or self.template.space == space.partition("+")[0]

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
            self._remark_on(space)
            self._volumes[space] = as_volume(self.voxels.image(), space, "file")
        return self._volumes[space]

    def offline_volume(self) -> nib.Nifti1Image | None:
        return self.voxels.image() if self.voxels and self.vertices is None else None

    def subcortex_volume(self) -> nib.Nifti1Image | None:
        if self.voxels and self.vertices is not None:
            return self.voxels.image()
        if self.voxels and self.is_subcortical.any():
            indices = self.parcels["index"][self.is_subcortical]
            return relabelled(self.voxels.image(), indices, indices)
        if self._twin and (image := self._twin[0].subcortex_volume()) is not None:
            return relabelled(image, self._twin[0].parcels["index"], self._twin[1])
        return None

    def _remark_on(self, space: str) -> None:
        own = self.template.space
        if own is None:
            logger.info("%s names no space, and is taken to be in %s", self.name, space)
        elif space.partition("+")[0] not in (own, "unknown"):
            warn(
                f"Going by {self.template.evidence}, the atlas {self.name} is in {own}. It is used "
                f"in {space}, where borders can lie millimetres away. Use --space {own}, or if "
                f"the atlas is in {space}, put space-{space} in its file's name."
            )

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
