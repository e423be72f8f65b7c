"""Axial slices of a label image over nilearn's template, with the left on the left."""

import nibabel as nib
import numpy as np
from nilearn.image import reorder_img
from scipy import ndimage

from .._anatomy import lies_in_mni, mni_template, parcel_rows
from .._atlas import Atlas, values_at
from ._view import BACKGROUND, TISSUE, View, as_shade

_MARGIN_MM = 8
_BLUR = 0.5  # voxels: enough to round the corners, and too little to lose a lone voxel
_BRAIN = 0.12  # the template's intensity at the edge of the brain


def slice_views(
    atlas: Atlas, image: nib.Nifti1Image, n_slices: int, height: int
) -> tuple[View, ...]:
    """Cut where the most parcels are seen. Slices share one scale, and are `height` pixels high."""
    image = reorder_img(_as_int32(image), resample="nearest")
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
        name = f"z = {z:z.0f}".replace("-", "−")
        views.append(View(name, "", parcel, as_shade(brightness)))
    return tuple(views)


def _as_int32(image: nib.Nifti1Image) -> nib.Nifti1Image:
    return nib.Nifti1Image(np.asarray(image.dataobj, dtype=np.int32), image.affine)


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
