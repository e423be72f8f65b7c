"""A Schaefer atlas followed by a subcortical one."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import affine_transform

from ._base import MESH_SIZES, AtlasVolume
from ._bundled import subcortex_image
from ._schaefer import AnySource, Schaefer
from ._subcortex import CIFTI_SPACE, subcortex_parcels
from ._volumes import as_volume


class Combined(Schaefer):
    """Cortex, then subcortex, whose indices continue from the cortex's."""

    subcortex: str

    def __init__(
        self,
        subcortex: str,
        scale: int,
        networks: int,
        source: AnySource = "auto",
        output_dir: Path | None = None,
    ) -> None:
        super().__init__(scale, networks, source, output_dir)
        self.subcortex = subcortex
        self.name += f"+{subcortex}"
        self.entities["atlas"] += subcortex[0].upper() + subcortex[1:]
        added = subcortex_parcels(subcortex)
        added = added.assign(index=added["index"] + scale)
        self.parcels = pd.concat([self.parcels, added], ignore_index=True)

    @property
    def cifti_structures(self) -> dict[str, int]:
        if self.subcortex != "aseg":
            return {}
        added = self.parcels.iloc[self.scale :]
        return dict(zip("CIFTI_STRUCTURE_" + added["name"], added["index"], strict=True))

    def supports(self, space: str) -> bool:
        return super().supports(space) and not _is_cortex_only(space)

    def lacking(self, space: str) -> str:
        if _is_cortex_only(space):
            return (
                f"Images on {space} hold no subcortex for {self.name}. "
                f"Use NIfTI or CIFTI images, or leave out +{self.subcortex}."
            )
        return super().lacking(space)

    def subcortex_volume(self) -> nib.Nifti1Image:
        return self._subcortex_in(CIFTI_SPACE)

    def _variant(self, networks: int, source: AnySource, output_dir: Path | None) -> "Combined":
        return Combined(self.subcortex, self.scale, networks, source, output_dir)

    def _make_volume(self, space: str) -> AtlasVolume:
        cortex = super()._make_volume(space)
        image = _overlay(self._subcortex_in(space), cortex.image)
        return as_volume(image, space, cortex.source)

    def _subcortex_in(self, space: str) -> nib.Nifti1Image:
        image = subcortex_image(self.subcortex, space)
        labels = np.asarray(image.dataobj)
        return nib.Nifti1Image(np.where(labels > 0, labels + self.scale, 0), image.affine)


def _is_cortex_only(space: str) -> bool:
    return space in MESH_SIZES and space != "fsLR"


def _overlay(top: nib.Nifti1Image, bottom: nib.Nifti1Image) -> nib.Nifti1Image:
    """Lay labels over others, on the grid of those below."""
    below = np.asarray(bottom.dataobj)
    to_top = np.linalg.solve(top.affine, bottom.affine)
    above = affine_transform(np.asarray(top.dataobj), to_top, output_shape=below.shape, order=0)
    return nib.Nifti1Image(np.where(above > 0, above, below), bottom.affine)
