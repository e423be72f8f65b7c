"""Rasterising one view of a hemisphere to the parcel and the light at each pixel."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from .._anatomy import Mesh
from ._view import BACKGROUND

Viewpoint = Literal["lateral", "medial", "dorsal", "ventral", "anterior", "posterior"]

# The direction toward the camera and the picture's up, for the left hemisphere.
CAMERAS = {
    "lateral": ((-1, 0, 0), (0, 0, 1)),
    "medial": ((1, 0, 0), (0, 0, 1)),
    "dorsal": ((0, 0, 1), (0, 1, 0)),
    "ventral": ((0, 0, -1), (0, 1, 0)),
    "anterior": ((0, 1, 0), (0, 0, 1)),
    "posterior": ((0, -1, 0), (0, 0, 1)),
}


class Raster(NamedTuple):
    """Two images of shape (height, width), top row first."""

    parcel: np.ndarray
    light: np.ndarray  # from 0 to 1


def camera(side: int, view: Viewpoint) -> np.ndarray:
    """Give the rotation onto the picture's right, its up and the viewer. Side 0 is the left.

    Only the camera's position changes with the side. The frame stays right-handed, so no view
    is a mirror image.
    """
    toward, up = np.array(CAMERAS[view], dtype=float)
    if side == 1:
        toward[0] *= -1
    return np.array([np.cross(up, toward), up, toward])


def rasterise(
    mesh: Mesh, parcels: np.ndarray, rotation: np.ndarray, pixels_per_mm: float
) -> Raster:
    """Project a hemisphere whose vertices belong to `parcels`, without perspective."""
    points = mesh.points @ rotation.T * pixels_per_mm
    points -= points.min(axis=0)
    width, height = np.ceil(points[:, :2].max(axis=0)).astype(int) + 1
    pixels, corners, weights = _visible_points(points, mesh.faces, width)

    normals = mesh.normals() @ rotation.T
    lamp = np.array([0, 0.35, 0.94])  # above the viewer, so that both sides are lit alike
    light = np.zeros(height * width, dtype=np.float32)
    light[pixels] = (np.clip(normals @ lamp, 0, 1)[corners] * weights).sum(axis=1)
    parcel = np.full(height * width, BACKGROUND, dtype=np.int16)
    parcel[pixels] = _parcel_at(corners, weights, parcels, mesh.smoother())
    return Raster(parcel.reshape(height, width)[::-1], light.reshape(height, width)[::-1])


def _visible_points(
    points: np.ndarray, faces: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the covered pixels, and for each the nearest triangle and its barycentric weights."""
    origin = points[faces[:, 0], :2]
    u, v = points[faces[:, 1], :2] - origin, points[faces[:, 2], :2] - origin
    area = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]

    # Try every pixel in the bounding box of every triangle that faces the viewer.
    low = np.ceil(points[faces, :2].min(axis=1)).astype(int)
    box = np.floor(points[faces, :2].max(axis=1)).astype(int) - low + 1
    counts = box.prod(axis=1) * (area > 1e-9)
    face = np.repeat(np.arange(len(faces)), counts)
    dy, dx = np.divmod(np.arange(counts.sum()) - (counts.cumsum() - counts)[face], box[face, 0])
    x, y = low[face, 0] + dx, low[face, 1] + dy

    px, py = x - origin[face, 0], y - origin[face, 1]
    along_u = (px * v[face, 1] - py * v[face, 0]) / area[face]
    along_v = (py * u[face, 0] - px * u[face, 1]) / area[face]
    inside = (along_u > -1e-9) & (along_v > -1e-9) & (along_u + along_v < 1 + 1e-9)
    along_u, along_v = along_u[inside], along_v[inside]
    weights = np.column_stack([1 - along_u - along_v, along_u, along_v])
    pixels, corners = (y * width + x)[inside], faces[face[inside]]

    depth = (points[corners, 2] * weights).sum(axis=1)
    nearest = np.full(pixels.max() + 1, -np.inf)
    np.maximum.at(nearest, pixels, depth)
    seen = depth == nearest[pixels]
    return pixels[seen], corners[seen], weights[seen]


def _parcel_at(
    corners: np.ndarray, weights: np.ndarray, parcels: np.ndarray, smoother: sparse.csr_array
) -> np.ndarray:
    """Choose among the parcels of a triangle's corners, so that borders are smooth curves."""
    candidates = parcels[corners]
    chosen = candidates[:, 0].copy()
    mixed = (candidates != chosen[:, None]).any(axis=1)
    candidates, corners, weights = candidates[mixed], corners[mixed], weights[mixed]

    column = parcels - parcels.min()
    membership = sparse.csr_array((np.ones(len(parcels)), (np.arange(len(parcels)), column)))
    needed, position = np.unique(corners, return_inverse=True)
    support = (smoother[needed] @ (smoother @ membership)).astype(np.float32).toarray()
    position = position.reshape(corners.shape)
    votes = (support[position[:, None], column[corners][:, :, None]] * weights[:, None]).sum(axis=2)
    chosen[mixed] = candidates[np.arange(len(candidates)), votes.argmax(axis=1)]
    return chosen
