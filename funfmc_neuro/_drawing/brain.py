"""An atlas's views, arranged as one picture that any colours can be poured into."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

import nibabel as nib
import numpy as np
import pandas as pd
from PIL import Image, ImageChops

from .._atlas.atlas import Atlas, offline_volume, subcortex_volume
from .._atlas.geometry import Surface, projected_rows
from .._support.errors import InputError
from .._support.wording import count
from .views import (
    BACKGROUND,
    CAMERAS,
    FILL,
    View,
    Viewpoint,
    cortex_views,
    slice_views,
    strip_view,
    vertex_views,
    voxel_views,
)

_GAP, _BLOCK_GAP, _LABEL_HEIGHT = 28, 50, 60  # pixels
_OUTLINE_SHADE = 0.62
_N_ZONES = 3

DEFAULT_VIEWS: tuple[Viewpoint, ...] = ("lateral", "medial")
_AXIAL = ("axial",)

_N_SLICES, _SLICE_HEIGHT = 8, 600
_N_DEEP_SLICES = 4


@dataclass(frozen=True)
class Brain:
    """The views of one atlas, or of the vertices or voxels of a dense map."""

    kind: Literal["surface", "volume", "table"]
    cortex: tuple[View, ...]  # the left and then the right hemisphere, for each viewpoint
    slices: tuple[View, ...]  # of the subcortex or a whole volume, or a table's one strip
    caption: str
    parcels: pd.DataFrame | None = None  # of a table, which must name its cells

    def shows(self, code: int) -> bool:
        """Tell whether a view has this row of the table, or `WALL` or `TISSUE`."""
        return any((view.parcel == code).any() for view in self.cortex + self.slices)

    def layout(self, *, stacked: bool) -> "Arrangement":
        """Put the views in one row, or `stacked` in several. The left is always on the left."""
        left, right = self.cortex[::2], self.cortex[1::2]
        rows = list(zip(left, right, strict=True)) if stacked else [left + right[::-1]]
        if not self.slices:
            return _tile(rows, hemispheres=True)
        n_rows = 1 if len(rows) == 1 else 2  # With no cortex, a stack has no rows yet.
        across = -(-len(self.slices) // n_rows)
        cuts = [self.slices[start : start + across] for start in range(0, len(self.slices), across)]
        slices = _tile(cuts, hemispheres=False, named=self.kind != "table")
        return _side_by_side(_tile(rows, hemispheres=True), slices) if self.cortex else slices


def brain_of(
    atlas: Atlas,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
) -> Brain:
    """Give the surface with any subcortex beside it, or else slices, or else a heat map's row."""
    viewpoints = _checked(surface, views)
    if viewpoints == _AXIAL and offline_volume(atlas) is None:
        raise InputError(f"{atlas.name or 'The model'} has no volume to slice. Leave out views.")
    return _brain(atlas, surface, viewpoints)


def brain_of_vertices(mesh: str, surface: Surface, views: Viewpoint | Sequence[Viewpoint]) -> Brain:
    """Give the cortex, for values at each vertex of the left and then the right hemisphere."""
    if (viewpoints := _checked(surface, views)) == _AXIAL:
        raise InputError("These maps are on the surface, and cannot be sliced. Leave out views.")
    caption = f"{surface.capitalize()} {mesh}: {', '.join(viewpoints)}."
    return Brain("surface", vertex_views(mesh, surface, viewpoints), (), caption)


def brain_of_voxels(mask: np.ndarray, affine: np.ndarray) -> Brain:
    """Give axial slices, for values at each voxel of a mask."""
    numbers = nib.Nifti1Image(mask.cumsum(dtype=np.int32).reshape(mask.shape) * mask, affine)
    slices = voxel_views(numbers, _N_SLICES, _SLICE_HEIGHT)
    return Brain("volume", (), slices, f"Axial slices{_levels(slices)}")


def _checked(surface: Surface, views: Viewpoint | Sequence[Viewpoint]) -> tuple[Viewpoint, ...]:
    check_surface(surface)
    viewpoints = (views,) if isinstance(views, str) else tuple(views)
    if viewpoints != _AXIAL and not (viewpoints and set(viewpoints) <= set(CAMERAS)):
        choices = ", ".join(CAMERAS)
        raise InputError(f"Cannot draw views={views!r}. Choose from {choices}, or axial alone.")
    return viewpoints


def check_surface(surface: Surface) -> None:
    """Refuse a form of the cortex that we don't have."""
    if surface not in get_args(Surface):
        raise InputError(f"There is no surface {surface!r}. Choose 'inflated' or 'pial'.")


@lru_cache(maxsize=3)
def _brain(atlas: Atlas, surface: Surface, viewpoints: tuple[Viewpoint, ...]) -> Brain:
    if viewpoints != _AXIAL and (atlas.mesh or projected_rows(atlas) is not None):
        mesh = atlas.mesh or "fsaverage5"
        cortex = cortex_views(atlas, mesh, surface, viewpoints)
        how = "" if atlas.mesh else ", from the volume"
        caption = f"{surface.capitalize()} {mesh}{how}: {', '.join(viewpoints)}."
        slices: tuple[View, ...] = ()
        if (deep := subcortex_volume(atlas)) is not None:
            height = min(len(view.parcel) for view in cortex) - _LABEL_HEIGHT
            slices = slice_views(atlas, deep, _N_DEEP_SLICES, height)
            caption += f" Subcortex: magnified axial slices{_levels(slices)}"
        if (rows := projected_rows(atlas)) is None:
            caption += _not_shown(atlas.is_subcortical, slices, "subcortical parcel")
        else:
            caption += _not_shown(~np.isin(range(len(atlas.parcels)), rows), slices, "parcel")
        return Brain("surface", cortex, slices, caption)
    if (volume := offline_volume(atlas)) is not None:
        slices = slice_views(atlas, volume, _N_SLICES, _SLICE_HEIGHT)
        missed = _not_shown(np.ones(len(atlas.parcels), dtype=bool), slices, "parcel")
        return Brain("volume", (), slices, f"Axial slices{_levels(slices)}{missed}")
    caption = "Parcels are in the order of the data, since their places in the brain are not known."
    return Brain("table", (), (strip_view(len(atlas.parcels)),), caption, atlas.parcels)


def _levels(slices: tuple[View, ...]) -> str:
    levels = ", ".join(view.name.removeprefix("z = ") for view in slices)
    return f" at z = {levels} mm, left on the left."


def _not_shown(wanted: np.ndarray, slices: tuple[View, ...], noun: str) -> str:
    missed = wanted.copy()
    for view in slices:
        missed[view.parcel[view.parcel >= 0]] = False
    return f" Not shown: {count(int(missed.sum()), noun)}." if missed.any() else ""


# Views side by side.


class _Panel(NamedTuple):
    """Where a view's top left corner lies in the picture, in pixels."""

    view: View
    left: int
    top: int


class _Label(NamedTuple):
    """Text for a picture, with its place and how it is aligned there."""

    text: str
    x: float
    y: float
    across: str
    up: str
    essential: bool = True  # or else left out of a small picture


@dataclass(frozen=True)
class Arrangement:
    """Views side by side, measured in their own pixels."""

    panels: tuple[_Panel, ...]
    labels: tuple[_Label, ...]
    width: int
    height: int


def _tile(rows: Sequence[Sequence[View]], *, hemispheres: bool, named: bool = False) -> Arrangement:
    """Centre rows of views above each other, with letters for the sides or each view's name."""
    views = [view for row in rows for view in row]
    # Two narrow views of one hemisphere could pass for a whole brain, so each needs its letter.
    label_each = named or (hemispheres and not {v.name for v in views} <= {"lateral", "medial"})
    gap = _GAP if hemispheres or named else 0
    width = max(sum(view.parcel.shape[1] + gap for view in row) for row in rows)
    panels, labels, top = [], [], 0
    for row in rows:
        left = (width - sum(view.parcel.shape[1] + gap for view in row)) // 2
        height = max(len(view.parcel) for view in row) + gap
        for view in row:
            tall, wide = view.parcel.shape
            panels.append(_Panel(view, left + gap // 2, top + (height - tall) // 2))
            if label_each:
                middle = left + (wide + gap) / 2
                text, under = view.side or view.name, top + height - gap / 4
                labels.append(_Label(text, middle, under, "center", "top", essential=hemispheres))
            left += wide + gap
        top += height + _LABEL_HEIGHT if label_each else height
    if named or (hemispheres and not label_each):
        labels += [
            _Label("L", 0, top, "left", "bottom"),
            _Label("R", width, top, "right", "bottom"),
        ]
    return Arrangement(tuple(panels), tuple(labels), width, top)


def _side_by_side(cortex: Arrangement, slices: Arrangement) -> Arrangement:
    """Put the slices on the right. Only the cortex keeps its letters for the sides."""
    left = cortex.width + _BLOCK_GAP
    panels = tuple(panel._replace(left=panel.left + left) for panel in slices.panels)
    labels = tuple(text._replace(x=text.x + left) for text in slices.labels if not text.essential)
    size = left + slices.width, max(cortex.height, slices.height)
    return Arrangement(cortex.panels + panels, cortex.labels + labels, *size)


# The views pasted together, and painted.


@dataclass(frozen=True)
class Plate:
    """A layout as one raster, ready to be painted at one size."""

    size: tuple[int, int]  # the width and the height of a painting
    codes: np.ndarray  # (height, width): 3 × the parcel's row, plus the zone
    shade: Image.Image  # of that size, with an opaque alpha

    def paint(self, colours: np.ndarray, marked: np.ndarray, outlines: bool) -> np.ndarray:
        """Give RGBA bytes, with the `marked` parcels edged in black.

        `colours` has an RGB row for each parcel, and then for `TISSUE`, `WALL` and `BACKGROUND`,
        so that those codes count from its end.
        """
        inked = np.where(marked[:, None], 0, colours)
        rgb = np.stack([colours, inked, inked * (_OUTLINE_SHADE if outlines else 1)], axis=1)
        palette = np.full((*rgb.shape[:2], 4), 255, dtype=np.uint8)
        palette[..., :3] = 255 * rgb + 0.5
        palette[BACKGROUND] = 0
        pixels = palette.view(np.uint32).ravel()[self.codes]
        # With transparent black for a background, the colours are premultiplied already.
        image = Image.frombuffer("RGBa", self.codes.shape[::-1], pixels, "raw", "RGBa", 0, 1)
        image = image.resize(self.size, Image.Resampling.HAMMING).convert("RGBA")
        return np.asarray(ImageChops.multiply(image, self.shade))


@lru_cache(maxsize=3)
def make_plate(layout: Arrangement, size: tuple[int, int]) -> Plate:
    """Paste the views together, for paintings of this width and height."""
    codes = np.full((layout.height, layout.width), _N_ZONES * BACKGROUND + FILL, dtype=np.int32)
    shade = np.full(codes.shape, 255, dtype=np.uint8)
    for view, left, top in layout.panels:
        window = np.s_[top : top + len(view.parcel), left : left + view.parcel.shape[1]]
        codes[window] = _N_ZONES * view.parcel.astype(np.int32) + view.zone
        shade[window] = view.shade
    # A small painting has smooth edges even from every other sample.
    every = 2 if layout.width >= 2.5 * size[0] else 1
    light = Image.fromarray(shade).resize(size, Image.Resampling.BOX).convert("RGBA")
    return Plate(size, np.ascontiguousarray(codes[::every, ::every]), light)
