"""Moving labels from one voxel grid to another."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ._parcellation import Parcellation

_TIE = 1e-9  # a centre midway between two voxels takes the same one in every orientation
_EDGE = 1e-3  # of a voxel: the round-off of an affine stored as float32


class Grid(NamedTuple):
    """A volume's shape, and its affine row by row."""

    shape: tuple[int, ...]
    affine: tuple[float, ...]

    def to(self, other: "Grid") -> np.ndarray:
        """Give the affine from this grid's voxel indices to the other's."""
        return np.linalg.solve(np.reshape(other.affine, (4, 4)), np.reshape(self.affine, (4, 4)))


def resample_nearest(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Sample `values` at the target's voxel centres, flattened in a NIfTI file's voxel order."""
    if source == target:
        return values.ravel(order="F")
    transform = target.to(source)
    last = np.array(source.shape)[:, None] - 1
    y, x = np.indices(target.shape[1::-1]).reshape(2, -1)
    plane = transform[:3, :2] @ [x, y] + transform[:3, 3:]
    resampled = np.zeros((target.shape[2], len(x)), values.dtype)
    for z, row in enumerate(resampled):
        points = plane + z * transform[:3, 2:3]
        inside = ((points > -_EDGE) & (points < last + _EDGE)).all(axis=0)
        row[inside] = values[tuple((points[:, inside] + 0.5 + _TIE).astype(np.intp))]
    return resampled.ravel()


@lru_cache(maxsize=4)
def parcels_on_grid(parcellation: Parcellation, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Give each voxel's column, and each parcel's size were the grid to hold all of it."""
    labels = parcellation.columns()
    source = Grid(parcellation.shape, parcellation.affine)
    columns = resample_nearest(labels, source, grid)
    columns.flags.writeable = False

    transform = source.to(grid)
    ends = np.array(grid.shape)[:, None] - 0.5
    whole, in_view = np.zeros((2, len(parcellation.names)))
    for z in range(source.shape[2]):
        y, x = np.nonzero(labels[:, :, z].T)
        points = transform[:3, :2] @ [x, y] + z * transform[:3, 2:3] + transform[:3, 3:]
        inside = ((points >= -0.5) & (points <= ends)).all(axis=0)
        whole += parcellation.count(labels[x, y, z])
        in_view += parcellation.count(labels[x, y, z][inside])
    return columns, parcellation.count(columns) * (whole / np.maximum(in_view, 1))
