"""Two atlases on one sphere, and turning one of them at random against the other."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .._atlas import MESH_SIZES, Atlas
from ._mesh import load_meshes
from ._rows import vertex_rows

_BANDS = 256  # of latitude, in a grid of equal cells that is several times finer than a mesh
_MIRRORS = np.array([[1, 1, 1], [-1, 1, 1]])


def paired_vertices(ours: Atlas, theirs: Atlas) -> tuple[np.ndarray, np.ndarray]:
    """Give the row in each atlas, or -1, of every vertex of one mesh."""
    mesh = str(ours.mesh)
    if theirs.mesh == mesh:
        return vertex_rows(ours, mesh), vertex_rows(theirs, mesh)
    if ours.supports("fsLR") and theirs.supports("fsLR"):
        return vertex_rows(ours, "fsLR"), vertex_rows(theirs, "fsLR")
    other = str(theirs.mesh)
    nearest = [KDTree(_sphere(other)[side]).query(_sphere(mesh)[side])[1] for side in (0, 1)]
    carried = np.take_along_axis(vertex_rows(theirs, other), np.array(nearest), axis=1)
    return vertex_rows(ours, mesh), carried


class Spinner:
    """Turns maps of one atlas over the cortex, and averages them in the parcels of another."""

    def __init__(self, ours: Atlas, theirs: Atlas) -> None:
        rows, self._their_rows = paired_vertices(ours, theirs)
        mesh = "fsLR" if rows.shape[1] == MESH_SIZES["fsLR"] else "fsaverage5"
        self._vertex_of_cell = _vertex_of_cell(mesh)
        self._side = np.nonzero(rows >= 0)[0]
        self._points = _sphere(mesh)[rows >= 0].astype(np.float32)
        self._rows = rows[rows >= 0]
        self._shape = len(ours.parcels), len(theirs.parcels) + 1

    def overlaps(self, n_spins: int, rng: np.random.Generator) -> Iterator[sparse.csr_array]:
        """Count the vertices that each pair of parcels shares, after each random rotation."""
        parcel_of_cell = np.take_along_axis(self._their_rows, self._vertex_of_cell, axis=1)
        ones = np.ones(len(self._rows))
        for rotation in Rotation.from_quat(rng.normal(size=(n_spins, 4))).as_matrix():
            cells = _cell(self._points @ rotation.astype(np.float32))
            columns = parcel_of_cell[self._side, cells] % self._shape[1]  # the wall comes last
            yield sparse.csr_array((ones, (self._rows, columns)), shape=self._shape)[:, :-1]


@cache
def _sphere(mesh: str) -> np.ndarray:
    """Give unit vectors in fsaverage's frame, with the right sphere laid over the left.

    One rotation then moves matching places of both hemispheres alike, which keeps the symmetry
    that most brain maps have. fsaverage's two spheres are not mirror images as they come.
    """
    spheres = load_meshes(mesh, "fsaverage_sphere" if mesh == "fsLR" else "sphere")
    points = np.array([sphere.points for sphere in spheres]) * _MIRRORS[:, None]
    points /= np.linalg.norm(points, axis=-1, keepdims=True)
    points[1] = _right_onto_left().apply(points[1])
    return points


@cache
def _right_onto_left() -> Rotation:
    # On fsLR, vertices of the same number are the same place in the two hemispheres.
    left, right = load_meshes("fsLR", "fsaverage_sphere")
    return Rotation.align_vectors(left.points, right.points * _MIRRORS[1])[0]


def _cell(points: np.ndarray) -> np.ndarray:
    x, y, z = points.T
    band = np.clip(((z + 1) / 2 * _BANDS).astype(int), 0, _BANDS - 1)
    sector = ((np.arctan2(y, x) / np.pi + 1) * _BANDS).astype(int) % (2 * _BANDS)
    return band * 2 * _BANDS + sector


@cache
def _vertex_of_cell(mesh: str) -> np.ndarray:
    """Look up the nearest vertex once for each cell, which spares every spin a search."""
    band, sector = np.divmod(np.arange(2 * _BANDS**2), 2 * _BANDS)
    z, angle = 2 * (band + 0.5) / _BANDS - 1, ((sector + 0.5) / _BANDS - 1) * np.pi
    radius = np.sqrt(1 - z**2)
    centres = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
    return np.array([KDTree(points).query(centres)[1] for points in _sphere(mesh)])
