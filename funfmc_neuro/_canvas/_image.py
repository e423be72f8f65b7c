"""Showing a painted picture without Matplotlib's slow resampling."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from PIL import Image

_MOST_PIXELS = 4e7


class _Painting(AxesImage):
    """RGBA bytes that Pillow resizes."""

    def make_image(self, renderer: Any, magnification: float = 1, unsampled: bool = False) -> Any:
        left, right, bottom, top = self.get_extent()
        low, high = self.get_transform().transform([(left, bottom), (right, top)])
        width, height = np.round((high - low) * magnification).astype(int)
        if unsampled or min(width, height) < 1 or width * height > _MOST_PIXELS:
            return super().make_image(renderer, magnification, unsampled)  # flipped or zoomed
        image = Image.fromarray(np.asarray(self.get_array()))
        image = image.resize((width, height), Image.Resampling.BICUBIC)
        x, y = np.round(low * magnification) / magnification
        return np.asarray(image)[::-1].copy(), x, y, None


def show_painting(axes: Axes, rgba: np.ndarray, extent: tuple[float, float, float, float]) -> None:
    """Fill the axes with an image whose top row is first."""
    image = _Painting(axes, origin="upper", interpolation="antialiased")
    image.set_data(rgba)
    image.set_extent(extent)
    axes.add_image(image)
    axes.set(xlim=extent[:2], ylim=extent[2:])
