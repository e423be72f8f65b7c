"""The fsaverage5 meshes that come with nilearn, and an atlas's parcels on them."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from nilearn.datasets import load_fsaverage
from scipy import sparse

from .._errors import InputError
from .._maps import ParcelMaps

Surface = Literal["inflated", "pial"]


@dataclass(frozen=True)
class Mesh:
    """One hemisphere, in millimetres toward the right, the front and the top."""

    points: np.ndarray  # (n_vertices, 3)
    faces: np.ndarray  # (n_faces, 3), anticlockwise from outside

    def normals(self) -> np.ndarray:
        """Give the unit vector that points outward at each vertex."""
        a, b, c = self.points[self.faces.T]
        normals = np.zeros_like(self.points)
        np.add.at(normals, self.faces, np.cross(b - a, c - a)[:, None])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def smoother(self) -> sparse.csr_array:
        """Give the matrix that averages each vertex with its neighbours."""
        edges = (self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel())
        links = sparse.csr_array((np.ones(self.faces.size), edges))
        links = links + 2 * sparse.eye_array(len(self.points))
        return sparse.csr_array(links / links.sum(axis=1)[:, None])


@cache
def load_meshes(surface: Surface) -> tuple[Mesh, Mesh]:
    """Load the left and the right hemisphere."""
    if surface not in ("inflated", "pial"):
        raise InputError(f"There is no surface {surface!r}. Choose 'inflated' or 'pial'.")
    parts = load_fsaverage("fsaverage5")[surface].parts
    left, right = (
        Mesh(np.asarray(parts[side].coordinates, dtype=float), np.asarray(parts[side].faces))
        for side in ("left", "right")
    )
    return left, right


def vertex_parcels(maps: ParcelMaps) -> np.ndarray:
    """Give each vertex's row of the maps, of shape (2, n_vertices). The medial wall comes last."""
    if not maps.atlas.has_surface:
        raise InputError(
            f"The atlas {maps.atlas.name} has no labels on the fsaverage surface, so it cannot be "
            "drawn there. Write an image with save_map, and open that in a viewer."
        )
    return maps.positions(np.stack(maps.atlas.surface_labels("fsaverage5")))
