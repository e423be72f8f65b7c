"""Several views as one picture, which any colours can be poured into."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageChops

from ._view import BACKGROUND, FILL, View

_GAP, _BLOCK_GAP, LABEL_HEIGHT = 28, 50, 60  # pixels
_OUTLINE_SHADE = 0.62
_N_ZONES = 3


class Panel(NamedTuple):
    """Where a view's top left corner lies in the picture, in pixels."""

    view: View
    left: int
    top: int


class Label(NamedTuple):
    """Text for a picture, with its place and how it is aligned there."""

    text: str
    x: float
    y: float
    across: str
    up: str
    essential: bool = True  # or else left out of a small picture


@dataclass(frozen=True)
class Layout:
    """Views side by side, measured in their own pixels."""

    panels: tuple[Panel, ...]
    labels: tuple[Label, ...]
    width: int
    height: int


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


def tile(rows: Sequence[Sequence[View]], *, hemispheres: bool, named: bool = False) -> Layout:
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
        foot = top + height + LABEL_HEIGHT * label_each
        for view in row:
            tall, wide = view.parcel.shape
            panels.append(Panel(view, left + gap // 2, top + (height - tall) // 2))
            if label_each:
                middle = left + (wide + gap) / 2
                text, under = view.side or view.name, top + height - gap / 4
                labels.append(Label(text, middle, under, "center", "top", essential=hemispheres))
            left += wide + gap
        top = foot
    if named or (hemispheres and not label_each):
        labels += [Label("L", 0, top, "left", "bottom"), Label("R", width, top, "right", "bottom")]
    return Layout(tuple(panels), tuple(labels), width, top)


def side_by_side(blocks: Sequence[Layout]) -> Layout:
    """Join layouts from left to right. Only the first keeps its letters for the sides."""
    panels, labels, left = list(blocks[0].panels), list(blocks[0].labels), blocks[0].width
    for block in blocks[1:]:
        left += _BLOCK_GAP
        panels += [panel._replace(left=panel.left + left) for panel in block.panels]
        labels += [text._replace(x=text.x + left) for text in block.labels if not text.essential]
        left += block.width
    return Layout(tuple(panels), tuple(labels), left, max(block.height for block in blocks))


@lru_cache(maxsize=3)
def make_plate(layout: Layout, size: tuple[int, int]) -> Plate:
    """Paste the views together, for paintings of this width and height."""
    codes = np.full((layout.height, layout.width), _N_ZONES * BACKGROUND + FILL, dtype=np.int32)
    shade = np.full(codes.shape, 255, dtype=np.uint8)
    for view, left, top in layout.panels:
        window = np.s_[top : top + len(view.parcel), left : left + view.parcel.shape[1]]
        codes[window] = _N_ZONES * view.parcel.astype(np.int32) + view.zone
        shade[window] = view.shade
    # Two samples along each side of a pixel are enough for smooth edges.
    every = max(1, min(layout.width // (2 * size[0]), layout.height // (2 * size[1]), 2))
    light = Image.fromarray(shade).resize(size, Image.Resampling.BOX).convert("RGBA")
    return Plate(size, np.ascontiguousarray(codes[::every, ::every]), light)
