"""Views of the cortical surface."""

from functools import lru_cache

import numpy as np

from .._anatomy import Surface, load_meshes, vertex_rows
from .._atlas import Atlas
from ._raster import Viewpoint, camera, rasterise
from ._view import PIXELS_PER_MM, TISSUE, WALL, View, as_shade

_AMBIENT = {"inflated": 0.78, "pial": 0.7}  # high, so that shading hardly changes a colour
_LARGEST_WALL = 0.15  # of the vertices


def cortex_views(
    atlas: Atlas, mesh: str, surface: Surface, viewpoints: tuple[Viewpoint, ...]
) -> tuple[View, ...]:
    """See the left and then the right hemisphere from each viewpoint."""
    rows = vertex_rows(atlas, mesh)
    # Some atlases leave gaps between their parcels, which the wall's dark grey would overwhelm.
    unlabelled = WALL if np.mean(rows < 0) <= _LARGEST_WALL else TISSUE
    rows = np.where(rows < 0, unlabelled, rows).astype(np.int16)
    return tuple(
        _view(mesh, surface, side, viewpoint, rows[side].tobytes())
        for viewpoint in viewpoints
        for side in (0, 1)
    )


# By content, since naming an atlas again makes another object.
@lru_cache(maxsize=16)
def _view(mesh: str, surface: Surface, side: int, viewpoint: Viewpoint, rows: bytes) -> View:
    parcel, light = rasterise(
        load_meshes(mesh, surface)[side],
        np.frombuffer(rows, dtype=np.int16),
        camera(side, viewpoint),
        PIXELS_PER_MM,
    )
    ambient = _AMBIENT[surface]
    return View(viewpoint, "LR"[side], parcel, as_shade(ambient + (1 - ambient) * light))
