"""Figures as data inside the page."""

import base64
import io
from typing import NamedTuple

from .._canvas import AnyFigure, render, size_in_inches

_PIXELS_PER_INCH = 130  # on the page, where it makes the figures' small type 12 pixels high


class Image(NamedTuple):
    """What an ``img`` element needs."""

    uri: str
    alt: str
    width: int
    height: int


def embed_chart(figure: AnyFigure, alt: str) -> Image:
    """Embed a figure as SVG, which stays sharp at any zoom."""
    return _embed(figure, alt, "svg", "image/svg+xml")


def embed_surface(figure: AnyFigure, alt: str) -> Image:
    """Embed a figure as WebP, which is a fraction of a PNG's size for shaded surfaces."""
    return _embed(figure, alt, "webp", "image/webp")


def _embed(figure: AnyFigure, alt: str, kind: str, media_type: str) -> Image:
    file = io.BytesIO()
    render(figure, file, kind, dpi=220)
    width, height = (size_in_inches(figure) * _PIXELS_PER_INCH).round().astype(int)
    uri = f"data:{media_type};base64,{base64.b64encode(file.getvalue()).decode()}"
    return Image(uri, alt, width, height)
