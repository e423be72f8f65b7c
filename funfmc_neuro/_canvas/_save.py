"""Writing a figure whole, with the same bytes every time."""

import os
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from .._files import atomic_path
from ._figure import DPI, AnyFigure, ShownOnce
from ._png import encode_png

# Text stays editable, and the ids in an SVG do not change between runs.
_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "funfmc-neuro"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


def save_figure(figure: AnyFigure, path: str | os.PathLike[str]) -> None:
    """Write a figure at print resolution, in the format that `path` ends with."""
    if not isinstance(figure, Figure):
        raise TypeError("A subfigure cannot be saved on its own.")
    if isinstance(figure, ShownOnce):
        figure.delivered = True  # so a notebook has no need to show it
    kind = Path(path).suffix.lstrip(".").lower()
    with atomic_path(path) as temporary, matplotlib.rc_context(_STYLE):
        if kind == "png":
            temporary.write_bytes(encode_png(_pixels(figure), DPI))
        else:
            figure.savefig(temporary, format=kind, dpi=DPI, **_OPTIONS.get(kind, {}))


def _pixels(figure: Figure) -> np.ndarray:
    uncompressed = BytesIO()
    figure.savefig(uncompressed, format="tiff", dpi=DPI)  # Unlike "rgba", it tells its size.
    return np.asarray(Image.open(uncompressed))
