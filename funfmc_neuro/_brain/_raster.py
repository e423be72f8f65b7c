"""Rasterising one view of a hemisphere to the parcel and the light at each pixel."""

from functools import partial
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
    light[pixels] = np.einsum("ij,ij->i", np.clip(normals @ lamp, 0, 1)[corners], weights)
    parcel = np.full(height * width, BACKGROUND, dtype=np.int16)
    parcel[pixels] = _parcel_at(corners, weights, parcels, mesh.smoother())
    return Raster(parcel.reshape(height, width)[::-1], light.reshape(height, width)[::-1])


def _visible_points(
    points: np.ndarray, faces: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the covered pixels, and for each the nearest triangle and its barycentric weights."""
    origin = points[faces[:, 0]]
    u, v = points[faces[:, 1]] - origin, points[faces[:, 2]] - origin
    area = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]

    # Try every pixel in the bounding box of every triangle that faces the viewer.
    low = np.ceil(points[faces.T, :2].min(axis=0)).astype(np.int32)
    box = np.floor(points[faces.T, :2].max(axis=0)).astype(np.int32) - low + 1
    counts = box.prod(axis=1) * (area > 1e-9)
    each = partial(np.repeat, repeats=counts)
    place = np.arange(counts.sum()) - each(counts.cumsum() - counts)
    dy, dx = np.divmod(place.astype(np.int32), each(box[:, 0]))
    x, y = each(low[:, 0]) + dx, each(low[:, 1]) + dy

    px, py, areas = x - each(origin[:, 0]), y - each(origin[:, 1]), each(area)
    along_u = (px * each(v[:, 1]) - py * each(v[:, 0])) / areas
    along_v = (py * each(u[:, 0]) - px * each(u[:, 1])) / areas
    inside = np.flatnonzero((along_u > -1e-9) & (along_v > -1e-9) & (along_u + along_v < 1 + 1e-9))
    along_u, along_v = along_u[inside], along_v[inside]
    pixels, face = (y * width + x)[inside], each(np.arange(len(faces)))[inside]

    depth = origin[:, 2][face] + along_u * u[:, 2][face] + along_v * v[:, 2][face]
    nearest = np.full(pixels.max() + 1, -np.inf)
    np.maximum.at(nearest, pixels, depth)
    seen = np.flatnonzero(depth == nearest[pixels])
    weights = np.column_stack([1 - along_u - along_v, along_u, along_v])
    return pixels[seen], faces.take(face[seen], axis=0), weights.take(seen, axis=0)


def _parcel_at(
    corners: np.ndarray, weights: np.ndarray, parcels: np.ndarray, smoother: sparse.csr_array
) -> np.ndarray:
    """Choose among the parcels of a triangle's corners, so that borders are smooth curves."""
    candidates = parcels[corners]
    chosen = candidates[:, 0].copy()
    mixed = np.flatnonzero((candidates[:, 1] != chosen) | (candidates[:, 2] != chosen))
    candidates, corners, weights = candidates[mixed], corners[mixed], weights[mixed]

    column = parcels - parcels.min()
    membership = sparse.csr_array((np.ones(len(parcels)), (np.arange(len(parcels)), column)))
    needed, position = np.unique(corners, return_inverse=True)
    support = (smoother[needed] @ (smoother @ membership)).astype(np.float32).toarray()
    position = position.reshape(corners.shape)
    votes = (support[position[:, None], column[corners][:, :, None]] * weights[:, None]).sum(axis=2)
    chosen[mixed] = candidates[np.arange(len(candidates)), votes.argmax(axis=1)]
    return chosen
