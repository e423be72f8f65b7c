"""One picture of an atlas before it has colours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

#: What a pixel shows if it is in no parcel: nothing, the medial wall, or other brain.
BACKGROUND, WALL, TISSUE = -1, -2, -3
FILL, MARK, OUTLINE = range(3)

PIXELS_PER_MM = 4  # of cortex. Other views are magnified to stand beside it.
_MARK_PIXELS = 5


@dataclass(frozen=True, eq=False)
class View:
    """Two rasters of shape (height, width), top row first."""

    name: str  # such as "lateral" or "z = 8"
    side: str  # "L" or "R" for one hemisphere, and else empty
    parcel: np.ndarray  # int16: the row in the atlas's table, or one of the codes above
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


def as_shade(brightness: np.ndarray) -> np.ndarray:
    """Turn values from 0 to 1 into bytes."""
    return (255 * brightness + 0.5).astype(np.uint8)
