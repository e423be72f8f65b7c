"""Colour scales that readers with any common colour vision deficiency can read."""

from dataclasses import dataclass
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize, to_rgb
from matplotlib.ticker import MaxNLocator

from .._support.errors import InputError
from .canvas import LITERAL, SMALL, AnyFigure

BLANK = "#ffffff"  # a value that is hidden, or zero
NO_VALUE = "#8f8f8f"  # the medial wall and dropped parcels
OTHER_TISSUE = "#e2e2e2"  # what lies between parcels
# These differ in lightness too, and neither suggests a loading's sign.
HEMISPHERE_COLOURS = {"L": "#E69F00", "R": "#00805E"}
# Okabe and Ito's palette.
SERIES_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
LINE, ACCENT = SERIES_COLOURS[:2]


@dataclass(frozen=True)
class Scale:
    """How values become colours. Those no further from zero than `threshold` are blank."""

    cmap: Colormap
    norm: Normalize
    threshold: float | None = None
    label: str = ""
    ticks: tuple[float, ...] | None = None

    def colours(self, values: np.ndarray, hidden: np.ndarray | bool = False) -> np.ndarray:
        """Give an RGB row for each value."""
        rgb = np.array(self.cmap(self.norm(np.nan_to_num(values))))[:, :3]
        if self.threshold is not None:
            hidden = hidden | (np.abs(values) <= self.threshold)
        rgb[np.broadcast_to(hidden, values.shape)] = to_rgb(BLANK)
        rgb[np.isnan(values)] = to_rgb(NO_VALUE)
        return rgb

    def overflow(self, values: np.ndarray) -> Literal["neither", "min", "max", "both"]:
        """Say at which ends of the scale some values are clipped."""
        if (values < self.norm.vmin).any():
            return "both" if (values > self.norm.vmax).any() else "min"
        return "max" if (values > self.norm.vmax).any() else "neither"


def diverging() -> Colormap:
    """Give blue to red, without the darkest ends, where a black outline would be lost.

    The palest middle goes too, so that any value that is shown differs from a blank parcel.
    """
    positions = np.r_[np.linspace(0.1, 0.44, 128), np.linspace(0.56, 0.9, 128)]
    return ListedColormap(matplotlib.colormaps["RdBu_r"](positions), "loadings")


def positive() -> Colormap:
    """Give yellow to dark red, for maps that are never negative."""
    return ListedColormap(matplotlib.colormaps["YlOrRd"](np.linspace(0.1, 0.92, 256)), "positive")


def sequential() -> Colormap:
    """Give pale yellow to dark blue, without the ends that pass for blank or for black."""
    return ListedColormap(matplotlib.colormaps["YlGnBu"](np.linspace(0.18, 0.9, 256)), "amounts")


def value_scale(
    values: np.ndarray,
    *,
    threshold: float | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap | None = None,
    label: str = "",
) -> Scale:
    """Make one scale for all `values`: about zero, from 0 if none is negative, or from `vmin`."""
    if threshold is not None and not 0 <= threshold < np.inf:
        raise InputError(f"threshold is {threshold}. It bounds absolute values: use 0 or more.")
    if vmin is None:
        vmax = (np.abs(np.nan_to_num(values)).max() or 1.0) if vmax is None else vmax
        is_signed = cmap is not None or (values < 0).any()
        vmin, default = (-vmax, diverging()) if is_signed else (0, positive())
        threshold = threshold or 0.0  # zero has no sign, and so no colour
    else:
        if vmax is None:
            vmax = np.nanmax(values, initial=vmin)
            vmax = vmax if vmax > vmin else vmin + 1
        default = matplotlib.colormaps["viridis"]
    if not -np.inf < vmin < vmax < np.inf:
        raise InputError(f"The colour scale runs from {vmin} to {vmax}. Set vmax above vmin.")
    chosen = default if cmap is None else matplotlib.colormaps.get_cmap(cmap)
    return Scale(chosen, Normalize(vmin, vmax), threshold, label)


def matrix_scale(values: np.ndarray, label: str) -> Scale:
    """Make a scale about zero on which small values fade to white, as they may in a matrix."""
    reach = np.abs(np.nan_to_num(values)).max() or 1.0
    return Scale(matplotlib.colormaps["RdBu_r"], Normalize(-reach, reach), label=label)


def count_scale(largest: int, label: str) -> Scale:
    """Make a step for each count, from blank at zero to dark."""
    steps = sequential()(np.linspace(0, 1, largest))
    cmap = ListedColormap([(*to_rgb(BLANK), 1), *steps], "counts")
    norm = BoundaryNorm(np.arange(largest + 2) - 0.5, cmap.N)
    return Scale(cmap, norm, None, label, tuple(range(0, largest + 1, 1 + largest // 12)))


def add_colour_bar(figure: AnyFigure, scale: Scale, values: np.ndarray, **place: Any) -> None:
    """Draw a scale, with points where it clips the `values` and a blank where it hides them."""
    mappable = ScalarMappable(scale.norm, scale.cmap)
    ticks = scale.ticks or MaxNLocator(5, steps=[1, 2, 5, 10])
    bar = figure.colorbar(mappable, extend=scale.overflow(values), ticks=ticks, **place)
    bar.set_label(scale.label, fontsize=SMALL, labelpad=2, **LITERAL)
    bar.ax.minorticks_off()
    bar.ax.tick_params(labelsize=SMALL, length=2, width=0.6, pad=2)
    bar.ax.spines["outline"].set_linewidth(0.6)
    if scale.threshold:
        span = bar.ax.axhspan if bar.orientation == "vertical" else bar.ax.axvspan
        ends = np.clip([-scale.threshold, scale.threshold], scale.norm.vmin, scale.norm.vmax)
        span(*ends, color=BLANK, lw=0)
