"""An atlas followed by parcels of which only the names are known."""

import os
from collections.abc import Sequence

import nibabel as nib
import numpy as np
import pandas as pd

from ._base import Atlas, AtlasVolume, Hemispheres
from ._structures import side_of, structure_of


class Extended(Atlas):
    """The added parcels are in every table, and in no image."""

    is_bundled = False

    def __init__(self, base: Atlas, extra: Sequence[str]) -> None:
        self.base, self.extra = base, list(extra)
        self.name = f"{base.name}+extra"
        self.entities = base.entities | {"atlas": base.entities["atlas"] + "Extra"}
        self.offline_space, self.cohort = base.offline_space, base.cohort
        added = {
            "index": base.parcels["index"].max() + 1 + np.arange(len(extra)),
            "name": self.extra,
            "hemisphere": [side_of(name) or np.nan for name in extra],
            "network": [structure_of(name) or np.nan for name in extra],
        }
        self.parcels = pd.concat([base.parcels, pd.DataFrame(added)], ignore_index=True)

    @property
    def has_surface(self) -> bool:
        return self.base.has_surface

    def supports(self, space: str) -> bool:
        return self.base.supports(space)

    def surface_labels(self, mesh: str) -> Hemispheres:
        return self.base.surface_labels(mesh)

    def volume(self, space: str) -> AtlasVolume:
        return self.base.volume(space)

    def offline_volume(self) -> nib.Nifti1Image | None:
        return self.base.offline_volume()

    def subcortex_volume(self) -> nib.Nifti1Image | None:
        return self.base.subcortex_volume()

    def pinned(self, folder: str | os.PathLike[str]) -> "Extended":
        return Extended(self.base.pinned(folder), self.extra)


def with_extra_parcels(atlas: Atlas, names: Sequence[str]) -> Atlas:
    """Append parcels, with the hemisphere and the structure that their names tell."""
    return Extended(atlas, names) if len(names) else atlas
