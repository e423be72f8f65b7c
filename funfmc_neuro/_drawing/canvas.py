"""Figures that live outside pyplot: their page and lettering, and how they are saved."""

import io
import os
import re
import sys
import textwrap
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .._support.errors import InputError, warn
from .._support.files import atomic_path

PAGE_WIDTH = 7.2  # inches: a journal's two columns
DPI = 300  # for print
SMALL, MEDIUM = 7, 8.5  # points
MUTED = "#555555"
# What users have named is drawn as written, and never read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

AnyFigure = Figure | SubFigure
Clusters = int | Sequence[int] | None

_MISSING_LETTER = "Glyph .* missing from|Matplotlib currently does not support"

# Text stays editable, and the ids in an SVG do not change between runs.
_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "funfmc-neuro"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 1}},  # for speed
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


def new_figure(
    figure: AnyFigure | None, width: float, height: float, *, constrained: bool = True
) -> AnyFigure:
    """Make a figure of this size in inches, unless the user has brought one."""
    if figure is not None:
        return figure
    layout: Any = "constrained" if constrained else "none"
    ours = _ShownOnce(figsize=(width, height), layout=layout)
    _show_when_cell_ends(ours)
    return ours


def save_figure(figure: AnyFigure, path: str | os.PathLike[str]) -> None:
    """Write a figure in `path`'s format."""
    content = figure_bytes(figure, Path(path).suffix)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def figure_bytes(figure: AnyFigure, extension: str) -> bytes:
    """Give a figure's file at print resolution, with the same bytes every time."""
    if not isinstance(figure, Figure):
        raise TypeError("A subfigure cannot be saved on its own.")
    if isinstance(figure, _ShownOnce):
        figure.delivered = True  # so a notebook has no need to show it
    kind, file = extension.lstrip(".").lower(), io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure.savefig(file, format=kind, dpi=DPI, **_OPTIONS.get(kind, {}))
    return file.getvalue()


class _ShownOnce(Figure):
    """A figure that a notebook shows once: as a cell's result, or else when the cell ends."""

    delivered = False

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save as ever, with one warning in place of Matplotlib's for each missing letter."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _MISSING_LETTER)
            super().savefig(*args, **kwargs)
        others = [own for own in caught if not re.match(_MISSING_LETTER, str(own.message))]
        for own in others:
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
        if len(others) < len(caught):
            warn(
                "Some names have letters that the figures' font lacks, which a PNG shows as boxes. "
                "Install a font that has them, and add a line such as `font.family: DejaVu Sans, "
                "Noto Sans CJK SC` to a file named matplotlibrc in the folder where you work."
            )

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        self.delivered = True
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=200)
        return {"image/png": png.getvalue()}, {
            "image/png": {"width": round(100 * self.get_figwidth())}
        }


def _show_when_cell_ends(figure: _ShownOnce) -> None:
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if shell is None or not hasattr(shell, "kernel"):
        return

    def show() -> None:
        from IPython.display import display

        shell.events.unregister("post_execute", show)
        if not figure.delivered:
            display(figure)

    shell.events.register("post_execute", show)


# Panels and their lettering.


def size_in_inches(area: AnyFigure | Axes) -> np.ndarray:
    """Give the width and the height."""
    return np.divide(area.bbox.size, area.figure.dpi)


def choose_clusters(clusters: Clusters, n_clusters: int) -> np.ndarray:
    """Turn cluster numbers, which count from 1, into positions."""
    if clusters is None:
        return np.arange(n_clusters)
    numbers = np.ravel(clusters)
    if numbers.dtype.kind not in "iu" or not np.isin(numbers, range(1, n_clusters + 1)).all():
        raise InputError(f"Cannot draw clusters={clusters!r}. Choose from 1 to {n_clusters}.")
    return numbers - 1


def panel_grid(figure: AnyFigure, n_panels: int, n_columns: int) -> list[Axes]:
    """Add axes row by row."""
    grid = figure.add_gridspec(-(-n_panels // n_columns), n_columns)
    return [figure.add_subplot(grid[position]) for position in range(n_panels)]


def own_axes(axes: Axes | Sequence[Axes] | np.ndarray, n_panels: int) -> list[Axes]:
    """Check that the user has brought one axes for each panel."""
    panels = list(np.ravel(np.asarray(axes, dtype=object)))
    if len(panels) != n_panels:
        raise InputError(
            f"Got {len(panels)} axes for {n_panels} clusters. "
            "Pass one for each, or choose some with clusters=."
        )
    return panels


def label_axes(axes: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    """Give a chart its labels, small type and an open frame."""
    set_title(axes, title)
    axes.set_xlabel(x, fontsize=SMALL)
    axes.set_ylabel(y, fontsize=SMALL)
    axes.tick_params(which="both", labelsize=SMALL, length=2, width=0.6, pad=2)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_linewidth(0.6)


def set_title(axes: Axes, title: str, size: float = MEDIUM, weight: str = "bold") -> None:
    """Head a panel. Its height is fixed, since searching for one is slow with many panels."""
    axes.set_title(title, loc="left", y=1, pad=3, fontsize=size, fontweight=weight, **LITERAL)


def shorten(name: object, most: int) -> str:
    """Cut the middle out of a name that has more than `most` characters."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def shorten_apart(names: Sequence[object], most: int) -> list[str]:
    """Shorten names, but leave whole those that would then look alike."""
    short = [shorten(name, most) for name in names]
    counts = Counter(short)
    return [cut if counts[cut] == 1 else str(name) for name, cut in zip(names, short, strict=True)]


def wrap_title(title: str, inches: float, size: float = MEDIUM, most_lines: int = 3) -> str:
    """Break a title to fit a panel, after its colon if that costs no more lines."""
    width = max(int(inches * 115 / size), 11)  # in characters
    if len(title) <= width:
        return title
    head, colon, tail = title.partition(": ")
    lines = _wrap(title, width)
    if colon and len(head) < width and 1 + len(_wrap(tail, width)) <= max(len(lines), 2):
        lines = [f"{head}:", *_wrap(tail, width)]
    if len(lines) > most_lines:
        # Its end stays, which is what tells similar names apart and marks a tentative cluster.
        lines[most_lines - 1 :] = ["…" + " ".join(lines[most_lines - 1 :])[1 - width :]]
    return "\n".join(lines)


def _wrap(text: str, width: int) -> list[str]:
    """Wrap at spaces and after slashes."""
    return [line.replace("/ ", "/") for line in textwrap.wrap(text.replace("/", "/ "), width)]


def footnote_text(inches: float, *sentences: str) -> str:
    """Fill lines of this width with the sentences, of which the last is kept apart."""
    width = max(int(inches * 19.5), 30)  # in characters
    parts = [sentence.strip() for sentence in sentences if sentence]
    text = " ".join(parts)
    if len(text) <= width:
        return text
    return "\n".join(textwrap.fill(p, width) for p in (" ".join(parts[:-1]), parts[-1])).strip()


def add_footnote(figure: AnyFigure, *sentences: str) -> None:
    """Say under a figure how to read it and what made it."""
    text = footnote_text(size_in_inches(figure)[0], *sentences)
    figure.supxlabel(text, fontsize=SMALL - 0.5, color=MUTED, **LITERAL)
