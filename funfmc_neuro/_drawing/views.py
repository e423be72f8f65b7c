"""Pictures of an atlas before they have colours: the cortex, axial slices, or a strip."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Literal

import nibabel as nib
import numpy as np
from nilearn.image import reorder_img
from scipy import ndimage, sparse

from .._atlas.atlas import Atlas
from .._atlas.geometry import (
    Mesh,
    Surface,
    lies_in_mni,
    load_meshes,
    medial_wall,
    mni_template,
    parcel_rows,
    projected_rows,
    vertex_rows,
)
from .._atlas.label_images import labelled_points, values_at

#: What a pixel shows if it is in no parcel: nothing, the medial wall, or other brain.
BACKGROUND, WALL, TISSUE = -1, -2, -3
FILL, MARK, OUTLINE = range(3)

_PIXELS_PER_MM = 4  # of cortex. Other views are magnified to stand beside it.
_MARK_PIXELS = 5

Viewpoint = Literal["lateral", "medial", "dorsal", "ventral", "anterior", "posterior", "axial"]

# The direction toward the camera and the picture's up, for the left hemisphere.
CAMERAS = {
    "lateral": ((-1, 0, 0), (0, 0, 1)),
    "medial": ((1, 0, 0), (0, 0, 1)),
    "dorsal": ((0, 0, 1), (0, 1, 0)),
    "ventral": ((0, 0, -1), (0, 1, 0)),
    "anterior": ((0, 1, 0), (0, 0, 1)),
    "posterior": ((0, -1, 0), (0, 0, 1)),
}

_AMBIENT = {"inflated": 0.78, "pial": 0.7}  # high, so that shading hardly changes a colour
_LARGEST_WALL = 0.15  # of the vertices

_MARGIN_MM = 8
_BLUR = 0.5  # voxels: enough to round the corners, and too little to lose a lone voxel
_BRAIN = 0.12  # the template's intensity at the edge of the brain

_WIDTH, _HEIGHT = 2400, 80


@dataclass(frozen=True, eq=False)
class View:
    """Two rasters of shape (height, width), top row first."""

    name: str  # such as "lateral" or "z = 8"
    side: str  # "L" or "R" for one hemisphere, and else empty
    parcel: np.ndarray  # the row of its parcel, vertex or voxel, or one of the codes above
    shade: np.ndarray  # uint8: what a colour is multiplied by, with 255 for 1

    @cached_property
    def zone(self) -> np.ndarray:
        """Split each parcel into its `OUTLINE`, the band that can `MARK` it, and its `FILL`."""
        border = np.zeros(self.parcel.shape, dtype=bool)
        for labels, flags in [(self.parcel, border), (self.parcel.T, border.T)]:
            step = labels[1:] != labels[:-1]
            flags[1:] |= step
            flags[:-1] |= step
        # A square and then a cross make an octagon, far sooner than a disc is made.
        band = ndimage.maximum_filter(border, size=_MARK_PIXELS)
        band = ndimage.binary_dilation(band, iterations=_MARK_PIXELS // 2)
        return np.select([border, band], [OUTLINE, MARK], FILL).astype(np.int16)


def _as_shade(brightness: np.ndarray) -> np.ndarray:
    """Turn values from 0 to 1 into bytes."""
    return (255 * brightness + 0.5).astype(np.uint8)


# Views of the cortical surface.


def cortex_views(
    atlas: Atlas, mesh: str, surface: Surface, viewpoints: tuple[Viewpoint, ...]
) -> tuple[View, ...]:
    """See the left and then the right hemisphere from each viewpoint."""
    # Some atlases leave gaps between their parcels, which the wall's dark grey would overwhelm.
    if (rows := projected_rows(atlas)) is None:
        rows = vertex_rows(atlas, mesh)
        is_wall = np.full(rows.shape, np.mean(rows < 0) <= _LARGEST_WALL)
    else:
        is_wall = medial_wall()
    rows = np.where(rows < 0, np.where(is_wall, WALL, TISSUE), rows).astype(np.int16)
    return tuple(
        _view(mesh, surface, side, viewpoint, rows[side].tobytes())
        for viewpoint in viewpoints
        for side in (0, 1)
    )


def vertex_views(
    mesh: str, surface: Surface, viewpoints: tuple[Viewpoint, ...]
) -> tuple[View, ...]:
    """See each vertex as a parcel of its own, with the right ones numbered after the left."""
    return tuple(_view(mesh, surface, side, seen, None) for seen in viewpoints for side in (0, 1))


# By content, since naming an atlas again makes another object.
@lru_cache(maxsize=16)
def _view(mesh: str, surface: Surface, side: int, viewpoint: Viewpoint, rows: bytes | None) -> View:
    hemisphere = load_meshes(mesh, surface)[side]
    parcels = None if rows is None else np.frombuffer(rows, dtype=np.int16)
    parcel, light = rasterise(hemisphere, parcels, camera(side, viewpoint), _PIXELS_PER_MM)
    if rows is None:
        parcel[parcel >= 0] += side * len(hemisphere.points)
    ambient = _AMBIENT[surface]
    return View(viewpoint, "LR"[side], parcel, _as_shade(ambient + (1 - ambient) * light))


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
    mesh: Mesh, parcels: np.ndarray | None, rotation: np.ndarray, pixels_per_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Project a hemisphere without perspective, to each pixel's parcel or vertex, and light."""
    points = mesh.points @ rotation.T * pixels_per_mm
    points -= points.min(axis=0)
    width, height = np.ceil(points[:, :2].max(axis=0)).astype(int) + 1
    pixels, corners, weights = _visible_points(points, mesh.faces, width)

    normals = mesh.normals() @ rotation.T
    lamp = np.array([0, 0.35, 0.94])  # above the viewer, so that both sides are lit alike
    light = np.zeros(height * width, dtype=np.float32)
    light[pixels] = np.einsum("ij,ij->i", np.clip(normals @ lamp, 0, 1)[corners], weights)
    parcel = np.full(height * width, BACKGROUND, dtype=np.int32)
    if parcels is None:
        parcel[pixels] = corners[np.arange(len(corners)), weights.argmax(axis=1)]
    else:
        parcel[pixels] = _parcel_at(corners, weights, parcels, mesh.smoother())
    return parcel.reshape(height, width)[::-1], light.reshape(height, width)[::-1]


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
    counts = np.where(area > 1e-9, box.prod(axis=1), 0)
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


# Axial slices of a label image over nilearn's template, with the left on the left.


def slice_views(
    atlas: Atlas, image: nib.Nifti1Image, n_slices: int, height: int
) -> tuple[View, ...]:
    """Cut where the most parcels are seen. Slices share one scale, and are `height` pixels high."""
    image = nib.Nifti1Image(np.asarray(image.dataobj, dtype=np.int32), image.affine)
    image = reorder_img(image, resample="nearest")
    labels = np.asarray(image.dataobj)
    voxel, origin = np.diag(image.affine)[:3], image.affine[:3, 3]
    levels = _choose_levels(labels, n_slices)
    boxes = [_box(labels[:, :, level], voxel[:2], origin[:2]) for level in levels]
    on_template = lies_in_mni(image)
    reach = np.max([high - low for low, high in boxes], axis=0)
    step = reach[1] / height

    views = []
    for level, (low, high) in zip(levels, boxes, strict=True):
        x = np.arange(low[0], high[0], step)
        y = (low[1] + high[1] + reach[1]) / 2 - step * np.arange(height)
        z = origin[2] + voxel[2] * level
        parcel = _smooth_labels(
            parcel_rows(atlas, labels[:, :, level].T),
            _weights((y - origin[1]) / voxel[1], labels.shape[1]),
            _weights((x - origin[0]) / voxel[0], labels.shape[0]),
        )
        brightness = np.ones(parcel.shape, dtype=np.float32)
        if on_template:
            anatomy, inside = _anatomy(x, y, z)
            brightness = np.where(parcel == BACKGROUND, 0.62 + 0.38 * anatomy, 1)
            parcel[(parcel == BACKGROUND) & inside] = TISSUE
        views.append(_slice(z, parcel, brightness))
    return tuple(views)


def voxel_views(numbers: nib.Nifti1Image, n_slices: int, height: int) -> tuple[View, ...]:
    """Cut evenly through an image that numbers its voxels from 1, each a parcel of its own."""
    points, _ = labelled_points(numbers)
    low, high = points.min(axis=0), points.max(axis=0)
    step = (high[1] - low[1] + 2 * _MARGIN_MM) / height
    x = np.arange(low[0] - _MARGIN_MM, high[0] + _MARGIN_MM, step)
    y = high[1] + _MARGIN_MM - step * np.arange(height)
    on_template, views = lies_in_mni(numbers), []
    for z in np.linspace(low[2], high[2], n_slices + 2)[1:-1]:
        voxel = values_at(numbers, np.stack(np.broadcast_arrays(x, y[:, None], z), axis=-1)) - 1
        anatomy = _anatomy(x, y, z)[0] if on_template else np.full(voxel.shape, 0.7)
        views.append(_slice(z, voxel, 0.7 + 0.3 * anatomy))
    return tuple(views)


def _slice(z: float, parcel: np.ndarray, brightness: np.ndarray) -> View:
    return View(f"z = {z:z.0f}".replace("-", "−"), "", parcel, _as_shade(brightness))


def _choose_levels(labels: np.ndarray, n_slices: int) -> list[int]:
    """Pick the levels, one at a time and then each again, that show most of every parcel."""
    level = np.nonzero(labels)[2]
    _, parcel = np.unique(labels[labels != 0], return_inverse=True)
    areas = np.zeros((labels.shape[2], parcel.max() + 1))
    np.add.at(areas, (level, parcel), 1)
    areas /= areas.max(axis=0)
    occupied = np.unique(level)
    spacing = max(1, len(occupied) // (2 * n_slices))

    chosen: list[int] = []
    for _ in range(3 * n_slices):
        if len(chosen) == min(n_slices, len(occupied)):
            chosen.pop(0)
        free = [k for k in occupied.tolist() if all(abs(k - other) >= spacing for other in chosen)]
        # The root makes a first sight of a parcel worth more than a better one.
        seen = np.maximum(areas[free], areas[chosen].max(axis=0, initial=0))
        chosen.append(free[int(np.power(seen, 0.25).sum(axis=1).argmax())])
    return sorted(chosen)


def _box(plane: np.ndarray, voxel: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the corners of what is labelled, in millimetres."""
    points = origin + voxel * np.argwhere(plane)
    margin = _MARGIN_MM + voxel / 2
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def _weights(positions: np.ndarray, n_voxels: int) -> np.ndarray:
    """Give each pixel's Gaussian weights on a row of voxels, which sum to 1 inside the row."""
    nearby = np.floor(positions)[:, None] + np.arange(-3, 5)
    total = np.exp(-0.5 * ((positions[:, None] - nearby) / _BLUR) ** 2).sum(axis=1)
    weights = np.exp(-0.5 * ((positions[:, None] - np.arange(n_voxels)) / _BLUR) ** 2)
    return np.where(weights > 1e-4, weights / total[:, None], 0).astype(np.float32)


def _smooth_labels(plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Give each pixel the parcel with the most weight there, so that borders are curves."""
    best = 1 - down @ (plane >= 0).astype(np.float32) @ across.T
    parcel = np.full(best.shape, BACKGROUND, dtype=np.int16)
    for row, box in enumerate(ndimage.find_objects(plane + 1)):
        if box is None:
            continue
        ys, xs = (
            np.flatnonzero(w[:, part].any(axis=1))
            for w, part in zip((down, across), box, strict=True)
        )
        if not (len(ys) and len(xs)):  # voxels can be finer than pixels
            continue
        window = np.s_[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1]
        weight = down[window[0], box[0]] @ (plane[box] == row) @ across[window[1], box[1]].T
        parcel[window][weight > best[window]] = row
        best[window] = np.maximum(best[window], weight)
    return parcel


def _anatomy(x: np.ndarray, y: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the template's intensity at each pixel, and whether that is within the brain."""
    template = mni_template()
    # The grid is the template's own, widened so that the outline of the brain is closed.
    grid_x, grid_y = np.arange(-100, 101), np.arange(-135, 101)
    points = np.stack(np.broadcast_arrays(grid_x, grid_y[:, None], z), axis=-1)
    plane = values_at(template, points).astype(np.float32)
    brain = ndimage.gaussian_filter(ndimage.binary_fill_holes(plane > _BRAIN).astype(np.float32), 1)
    down, across = _weights(y - grid_y[0], len(grid_y)), _weights(x - grid_x[0], len(grid_x))
    return np.clip(down @ plane @ across.T / 0.9, 0, 1), down @ brain @ across.T > 0.5


# A row of a heat map, for parcels that have no known place.


class _Strip(View):
    @cached_property
    def zone(self) -> np.ndarray:
        """Mark a parcel at its foot, since an edge would fill a narrow cell."""
        zone = np.full(self.parcel.shape, FILL, dtype=np.int16)
        zone[-_HEIGHT // 4 :] = MARK
        return zone


@lru_cache(maxsize=2)
def strip_view(n_parcels: int) -> View:
    """Give each parcel an equal cell, in the order of the table."""
    cells = np.repeat(np.arange(n_parcels, dtype=np.int16), -(-_WIDTH // n_parcels))
    parcel = np.tile(cells, (_HEIGHT, 1))
    return _Strip("parcels", "", parcel, np.full(parcel.shape, 255, dtype=np.uint8))
