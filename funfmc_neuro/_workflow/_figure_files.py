"""Writing a figure in each of its formats, from one drawing."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from .._canvas import save_figure
from ._derivative import Writer


def figure_writers(plot: Callable[[], Any], paths: Sequence[Path]) -> dict[Path, Writer]:
    """Pair `paths` with a writer that calls `plot` when the first of them is written."""
    drawn = cache(plot) if len(paths) > 1 else plot

    def write(path: Path) -> None:
        save_figure(figure := drawn(), path)
        figure.set_layout_engine(None)  # It is laid out now.

    return dict.fromkeys(paths, write)
