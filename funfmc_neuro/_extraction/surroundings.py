"""Which parcels lie around each voxel or vertex of a run, and so may share its noise."""

from functools import lru_cache

import nibabel as nib
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from .._atlas.atlas import MESH_SIZES
from .._atlas.geometry import load_meshes
from .._atlas.label_images import Grid
from .images import CiftiRun, ImageRun, NiftiRun
from .parcel_means import Parcellation, parcels_on_grid

_REACH_MM = 15  # beyond which no usual smoothing carries a parcel's noise


def surroundings(
    parcellation: Parcellation, run: ImageRun, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each location's zone, and which zones adjoin, as (1 + p, 1 + p).

    A zone is a parcel, numbered as in `columns`. In a volume it also has the voxels within reach
    that are nearer to it than to any other. Zone 0 is all the rest, and adjoins none.
    """
    if isinstance(run, NiftiRun):
        return _on_grid(parcellation, run.grid)
    adjoining = _on_mesh(parcellation)
    for structure in run.structures if isinstance(run, CiftiRun) else ():
        own = columns[structure.span]
        if structure.points is not None and len(np.unique(own)) > 1:
            nearest = KDTree(structure.points).query(structure.points, min(7, len(own)))[1]
            adjoining = adjoining | _linked(parcellation, own[nearest])
    return columns, adjoining


@lru_cache(maxsize=4)
def _on_grid(parcellation: Parcellation, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    columns = parcels_on_grid(parcellation, grid)[0].reshape(grid.shape, order="F")
    sizes = nib.affines.voxel_sizes(np.reshape(grid.affine, (4, 4)))
    distances, nearest = distance_transform_edt(columns == 0, sizes, return_indices=True)
    zones = columns[tuple(nearest)] * (distances <= _REACH_MM)
    cubes = sliding_window_view(np.pad(zones, (0, 1)), (2, 2, 2)).reshape(-1, 8)
    return zones.ravel(order="F"), _linked(parcellation, cubes)


@lru_cache(maxsize=4)
def _on_mesh(parcellation: Parcellation) -> np.ndarray:
    cortex = parcellation.columns.array()
    # The finer meshes of fsaverage begin with the vertices of fsaverage5.
    mesh = "fsLR" if cortex.shape[1] == MESH_SIZES["fsLR"] else "fsaverage5"
    sides = zip(cortex, load_meshes(mesh, "inflated"), strict=True)
    return _linked(parcellation, np.vstack([own[side.faces] for own, side in sides]))


def _linked(parcellation: Parcellation, meetings: np.ndarray) -> np.ndarray:
    """Mark the pairs of zones that share a row of `meetings`, such as the corners of a face."""
    mixed = meetings[(meetings != meetings[:, :1]).any(axis=1)]
    linked = np.zeros((1 + len(parcellation.names),) * 2, bool)
    linked[mixed[:, :, None], mixed[:, None]] = True
    linked[0] = linked[:, 0] = False
    return linked
