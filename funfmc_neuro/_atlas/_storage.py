"""An atlas as plain arrays and a JSON header, so that a saved model can still be drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._base import MESH_SIZES, PARCEL_COLUMNS, Atlas
from ._custom import CustomAtlas
from ._extended import Extended
from ._load import named_atlas
from ._schaefer import Source
from ._template import Template
from ._volumes import PackedLabels


def atlas_from_table(name: str, parcels: pd.DataFrame, source: Source = "auto") -> Atlas:
    """Restore a saved model's atlas: the bundled one of that name, or else only its table."""
    names = list(parcels["name"])
    if atlas := named_atlas(name.removesuffix("+extra"), source):
        own, extra = names[: len(atlas.parcels)], names[len(atlas.parcels) :]
        if own == list(atlas.parcels["name"]):
            return Extended(atlas, extra) if extra else atlas
    return CustomAtlas(name, parcels.reindex(columns=PARCEL_COLUMNS).reset_index(drop=True))


def atlas_to_arrays(atlas: Atlas) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Give a header and arrays that hold all of a user's atlas, and the name of a bundled one."""
    if isinstance(atlas, Extended):
        header, arrays = atlas_to_arrays(atlas.base)
        return header | {"extra": atlas.extra}, arrays
    parcels = atlas.parcels.astype(object).where(atlas.parcels.notna(), None).to_dict("list")
    header = {"name": atlas.name, "source": getattr(atlas, "source", "auto"), "parcels": parcels}
    arrays = {}
    if isinstance(atlas, CustomAtlas):
        header["template"] = atlas.template._asdict()
        if atlas.vertices is not None:
            arrays["vertices"] = atlas.vertices
        if voxels := atlas.voxels:
            header["voxels"] = [voxels.shape, voxels.affine, voxels.dtype]
            arrays["voxels"] = np.frombuffer(voxels.content, np.uint8)
    return header, arrays


def atlas_from_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Atlas:
    """Undo `atlas_to_arrays`. What is damaged raises here, and not when it is drawn."""
    cells = header["parcels"].items()
    parcels = pd.DataFrame({key: [np.nan if x is None else x for x in xs] for key, xs in cells})
    if "template" not in header:
        atlas = atlas_from_table(header["name"], parcels, header["source"])
    else:
        voxels, vertices = None, arrays.get("vertices")
        if "voxels" in header:
            shape, affine, dtype = header["voxels"]
            voxels = PackedLabels(tuple(shape), tuple(affine), dtype, arrays["voxels"].tobytes())
            voxels.image()
        if vertices is not None and vertices.shape not in [(2, n) for n in MESH_SIZES.values()]:
            raise ValueError(f"its atlas has labels of shape {vertices.shape}")
        template = Template(**header["template"])
        atlas = CustomAtlas(
            header["name"], parcels, voxels=voxels, vertices=vertices, template=template
        )
    return Extended(atlas, header["extra"]) if "extra" in header else atlas
