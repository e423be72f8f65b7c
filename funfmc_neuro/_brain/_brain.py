"""Choosing the views that an atlas's geometry allows, and arranging them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from .._anatomy import Surface
from .._atlas import Atlas
from .._errors import InputError
from .._wording import count
from ._cortex import cortex_views
from ._plate import LABEL_HEIGHT, Layout, side_by_side, tile
from ._raster import CAMERAS, Viewpoint
from ._slices import slice_views
from ._strip import strip_view
from ._view import View

DEFAULT_VIEWS: tuple[Viewpoint, ...] = ("lateral", "medial")

_N_SLICES, _SLICE_HEIGHT = 8, 600
_N_DEEP_SLICES = 4


@dataclass(frozen=True)
class Brain:
    """The views of one atlas."""

    kind: Literal["surface", "volume", "table"]
    cortex: tuple[View, ...]  # the left and then the right hemisphere, for each viewpoint
    slices: tuple[View, ...]  # of the subcortex or a whole volume, or a table's one strip
    caption: str

    @property
    def views(self) -> tuple[View, ...]:
        """All of them."""
        return self.cortex + self.slices

    def shows(self, code: int) -> bool:
        """Tell whether a view has this row of the table, or `WALL` or `TISSUE`."""
        return any((view.parcel == code).any() for view in self.views)

    def layout(self, *, stacked: bool) -> Layout:
        """Put the views in one row, or `stacked` in several. The left is always on the left."""
        left, right = self.cortex[::2], self.cortex[1::2]
        rows = list(zip(left, right, strict=True)) if stacked else [left + right[::-1]]
        blocks = [tile(rows, hemispheres=True)] if self.cortex else []
        if self.slices:
            n_rows = min(len(rows), 2) if self.cortex else 1 + stacked
            across = -(-len(self.slices) // n_rows)
            starts = range(0, len(self.slices), across)
            rows = [self.slices[start : start + across] for start in starts]
            blocks.append(tile(rows, hemispheres=False, named=self.kind != "table"))
        return side_by_side(blocks)


def check_surface(surface: Surface) -> None:
    """Refuse a form of the cortex that we don't have."""
    if surface not in get_args(Surface):
        raise InputError(f"There is no surface {surface!r}. Choose 'inflated' or 'pial'.")


def brain_of(
    atlas: Atlas,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
) -> Brain:
    """Give the surface with any subcortex beside it, or else slices, or else a heat map's row."""
    check_surface(surface)
    viewpoints = (views,) if isinstance(views, str) else tuple(views)
    if not viewpoints or not set(viewpoints) <= set(CAMERAS):
        raise InputError(f"Cannot draw views={views!r}. Choose from {', '.join(CAMERAS)}.")
    return _brain(atlas, surface, viewpoints)


@lru_cache(maxsize=3)
def _brain(atlas: Atlas, surface: Surface, viewpoints: tuple[Viewpoint, ...]) -> Brain:
    if atlas.mesh:
        cortex = cortex_views(atlas, atlas.mesh, surface, viewpoints)
        caption = f"{surface.capitalize()} {atlas.mesh}: {', '.join(viewpoints)}."
        slices: tuple[View, ...] = ()
        if (deep := atlas.subcortex_volume()) is not None:
            height = min(len(view.parcel) for view in cortex) - LABEL_HEIGHT
            slices = slice_views(atlas, deep, _N_DEEP_SLICES, height)
            caption += f" Subcortex: magnified axial slices{_levels(slices)}"
        caption += _not_shown(atlas.is_subcortical, slices, "subcortical parcel")
        return Brain("surface", cortex, slices, caption)
    if (volume := atlas.offline_volume()) is not None:
        slices = slice_views(atlas, volume, _N_SLICES, _SLICE_HEIGHT)
        missed = _not_shown(np.ones(len(atlas.parcels), dtype=bool), slices, "parcel")
        return Brain("volume", (), slices, f"Axial slices{_levels(slices)}{missed}")
    caption = "Parcels are in the order of the data, since their places in the brain are not known."
    return Brain("table", (), (strip_view(len(atlas.parcels)),), caption)


def _levels(slices: tuple[View, ...]) -> str:
    levels = ", ".join(view.name.removeprefix("z = ") for view in slices)
    return f" at z = {levels} mm, left on the left."


def _not_shown(wanted: np.ndarray, slices: tuple[View, ...], noun: str) -> str:
    missed = wanted.copy()
    for view in slices:
        missed[view.parcel[view.parcel >= 0]] = False
    return f" Not shown: {count(int(missed.sum()), noun)}." if missed.any() else ""
