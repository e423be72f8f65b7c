"""The cortical meshes: nilearn's fsaverage5, and the bundled fsLR."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from .._atlas import fslr_surface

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
def load_meshes(
    mesh: str, surface: Literal[Surface, "sphere", "fsaverage_sphere"]
) -> tuple[Mesh, Mesh]:
    """Load the left and the right hemisphere of ``fsaverage5`` or ``fsLR``."""
    if mesh == "fsLR":
        sides = list(zip(*fslr_surface(surface), strict=True))
    else:
        from nilearn.datasets import load_fsaverage  # slow, and most fits need no mesh

        parts = load_fsaverage("fsaverage5")[surface].parts
        sides = [(parts[side].coordinates, parts[side].faces) for side in ("left", "right")]
    left, right = (Mesh(np.asarray(points, float), np.asarray(faces)) for points, faces in sides)
    return left, right
