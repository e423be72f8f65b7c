"""Several views of the cortex as one picture, which any colours can be poured into.

The geometry is worked out once, as a sparse matrix from colours to pixels that holds the shading
and the anti-aliasing. Each cluster then costs one matrix product.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from ._mesh import Surface, load_meshes
from ._raster import BACKGROUND, View, camera, rasterise

_GAP_MM = 7
_LETTER_MM = 18
_SAMPLES = 2  # along each side of a pixel
_AMBIENT = {"inflated": 0.78, "pial": 0.7}  # high, so that shading hardly changes a colour
_OUTLINE_SHADE = 0.62
_MARK_MM = 1.5
_FILL, _MARK, _OUTLINE = range(3)


class Panel(NamedTuple):
    """Where one view lies in the picture, in millimetres from its top left corner."""

    side: int  # 0 is the left hemisphere
    view: View
    left: float
    top: float
    width: float
    height: float


@dataclass(frozen=True)
class Layout:
    """The views of both hemispheres, with the left one always in the picture's left half."""

    surface: Surface
    panels: tuple[Panel, ...]
    width: float
    height: float
    # Two narrow views of one hemisphere could pass for a whole brain, so each needs its letter.
    letter_each: bool


@dataclass(frozen=True)
class Plate:
    """A layout rasterised for one atlas."""

    shape: tuple[int, int]
    mixing: sparse.csr_array  # (n_pixels, 3 zones × n_colours)
    opacity: np.ndarray  # (n_pixels,)

    def paint(self, colours: np.ndarray, marked: np.ndarray, outlines: bool) -> np.ndarray:
        """Turn an RGB row for each parcel into RGBA bytes, edging `marked` ones in black."""
        inked = np.where(marked[:, None], 0, colours)
        palette = np.vstack([colours, inked, inked * (_OUTLINE_SHADE if outlines else 1)])
        rgba = np.column_stack([self.mixing @ palette.astype(np.float32), self.opacity])
        return (255 * rgba + 0.5).astype(np.uint8).reshape(*self.shape, 4)


def arrange(surface: Surface, views: tuple[View, ...], *, stacked: bool) -> Layout:
    """Put the views in one row, symmetric about its middle, or `stacked` in a row each."""
    meshes = load_meshes(surface)
    if stacked:
        rows = [[(0, view), (1, view)] for view in views]
    else:
        rows = [[(0, view) for view in views] + [(1, view) for view in reversed(views)]]
    size = {
        view: np.max(
            [np.ptp(meshes[side].points @ camera(side, view)[:2].T, axis=0) for side in (0, 1)],
            axis=0,
        )
        + _GAP_MM
        for view in views
    }
    width = max(sum(size[view][0] for _, view in row) for row in rows)
    letter_each = not set(views) <= {"lateral", "medial"}
    panels, top = [], 0.0
    for row in rows:
        left = (width - sum(size[view][0] for _, view in row)) / 2
        height = max(size[view][1] for _, view in row)
        for side, view in row:
            panels.append(Panel(side, view, left, top, size[view][0], height))
            left += size[view][0]
        top += height + _LETTER_MM * letter_each
    return Layout(surface, tuple(panels), width, top, letter_each)


def make_plate(layout: Layout, parcels: np.ndarray, n_colours: int, width: int) -> Plate:
    """Rasterise `layout`, `width` pixels wide, for the (2, n_vertices) colour rows `parcels`."""
    return _cached_plate(layout, parcels.astype(np.int32).tobytes(), n_colours, width)


@lru_cache(maxsize=3)
def _cached_plate(layout: Layout, parcels: bytes, n_colours: int, width: int) -> Plate:
    shape = (round(width * layout.height / layout.width), width)
    scale = _SAMPLES * width / layout.width
    parcel = np.full(np.multiply(shape, _SAMPLES), BACKGROUND, dtype=np.int32)
    light = np.zeros(parcel.shape, dtype=np.float32)
    labels = np.frombuffer(parcels, dtype=np.int32).reshape(2, -1)
    for panel in layout.panels:
        mesh = load_meshes(layout.surface)[panel.side]
        raster = rasterise(mesh, labels[panel.side], camera(panel.side, panel.view), scale)
        rows, columns = raster.parcel.shape
        top = round((panel.top + panel.height / 2) * scale - rows / 2)
        left = round((panel.left + panel.width / 2) * scale - columns / 2)
        window = np.s_[top : top + rows, left : left + columns]
        parcel[window], light[window] = raster

    y, x = np.nonzero(parcel != BACKGROUND)
    pixel = y // _SAMPLES * width + x // _SAMPLES
    count = np.bincount(pixel, minlength=shape[0] * width)
    ambient = _AMBIENT[layout.surface]
    share = (ambient + (1 - ambient) * light[y, x]) / count[pixel]
    colour = _zones(parcel, scale)[y, x] * n_colours + parcel[y, x]
    mixing = sparse.csr_array(
        (share.astype(np.float32), (pixel, colour)), shape=(len(count), 3 * n_colours)
    )
    return Plate(shape, mixing, (count / _SAMPLES**2).astype(np.float32))


def _zones(parcel: np.ndarray, samples_per_mm: float) -> np.ndarray:
    """Split each parcel into its outline, the band that can mark it, and the rest."""
    border = np.zeros(parcel.shape, dtype=bool)
    for labels, flags in [(parcel, border), (parcel.T, border.T)]:
        step = labels[1:] != labels[:-1]
        flags[1:] |= step
        flags[:-1] |= step
    reach = max(_MARK_MM * samples_per_mm - 1, 4)
    offsets = np.arange(-int(reach), int(reach) + 1)
    band = ndimage.binary_dilation(border, np.hypot(offsets, offsets[:, None]) <= reach)
    return np.where(border, _OUTLINE, np.where(band, _MARK, _FILL))
