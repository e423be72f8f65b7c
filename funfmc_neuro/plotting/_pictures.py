"""Painting values into the views of a brain, with the key that explains them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from .._brain import TISSUE, WALL, Brain, Layout, make_plate
from .._canvas import (
    BLANK,
    DPI,
    LITERAL,
    MUTED,
    NO_VALUE,
    OTHER_TISSUE,
    SMALL,
    AnyFigure,
    Scale,
    own_axes,
    set_title,
    show_painting,
    size_in_inches,
)
from .._maps import ParcelMaps
from ._heat_map import label_columns, show_strip
from ._sheet import fitted_title, make_sheet

_BEYOND_PARCELS = [to_rgb(colour) for colour in (OTHER_TISSUE, NO_VALUE, BLANK)]
_LEAST_ZOOM_FOR_LEVELS = 1.15e-3  # inches for each pixel of a view


@dataclass(frozen=True)
class Picture:
    """What one axes shows."""

    title: str
    values: np.ndarray  # (n_parcels,)
    hidden: np.ndarray | bool = False
    marked: np.ndarray | bool = False


def draw_pictures(
    pictures: list[Picture],
    maps: ParcelMaps,
    scale: Scale,
    brain: Brain,
    *,
    outlines: bool,
    blank_label: str = "",
    marked_label: str = "Pure parcel",
    note: str = "",
    colorbar: bool = True,
    figure: AnyFigure | None,
    axes: Axes | Sequence[Axes] | np.ndarray | None,
) -> AnyFigure:
    """Draw each picture into its own axes, which are made unless the user has brought them."""
    columns = label_columns(maps.atlas.parcels) if brain.kind == "table" else None
    if axes is None:
        notes = [note, brain.caption, "; ".join(filter(None, [maps.atlas.name, maps.credit])) + "."]
        titles = [picture.title for picture in pictures]
        figure, panels, key = make_sheet(
            figure,
            brain,
            titles,
            notes,
            colorbar=colorbar,
            axis_height=columns.height if columns else 0,
        )
    else:
        panels, key = own_axes(axes, len(pictures)), None
        figure = panels[0].figure

    for panel, picture in zip(panels, pictures, strict=True):
        set_title(panel, *fitted_title(picture.title, size_in_inches(panel)[0]))
        colours = np.vstack([scale.colours(picture.values, picture.hidden), _BEYOND_PARCELS])
        marked = np.zeros(len(colours), dtype=bool)
        marked[: len(picture.values)] = picture.marked
        if columns:
            show_strip(panel, brain, colours, marked)
        else:
            _show_brain(panel, brain, colours, marked, outlines)
    if columns:
        columns.draw(panels[-1])
    if colorbar:
        _draw_key(pictures, brain, scale, blank_label, marked_label, panels, key)
    return figure


def _show_brain(
    axes: Axes, brain: Brain, colours: np.ndarray, marked: np.ndarray, outlines: bool
) -> None:
    layout, zoom = _best_fit(axes, brain)
    # A user's axes may yet grow, so even a small one gets enough pixels.
    factor = max(min(zoom * DPI, 1), 400 / layout.width)
    plate = make_plate(layout, (round(factor * layout.width), round(factor * layout.height)))
    show_painting(axes, plate.paint(colours, marked, outlines), (0, layout.width, layout.height, 0))
    axes.set_aspect("equal", anchor="N")
    axes.set_axis_off()
    for label in layout.labels:
        if label.essential or zoom >= _LEAST_ZOOM_FOR_LEVELS:
            size = SMALL if label.essential else SMALL - 0.5
            axes.text(label.x, label.y, label.text, ha=label.across, va=label.up, size=size)


def _best_fit(axes: Axes, brain: Brain) -> tuple[Layout, float]:
    """Choose the layout that draws the larger brains, with the inches for each of its pixels."""
    width, height = size_in_inches(axes)
    layouts = [brain.layout(stacked=stacked) for stacked in (False, True)]
    zooms = [min(width / layout.width, height / layout.height) for layout in layouts]
    best = int(np.argmax(zooms))
    return layouts[best], zooms[best]


def _draw_key(
    pictures: list[Picture],
    brain: Brain,
    scale: Scale,
    blank_label: str,
    marked_label: str,
    panels: list[Axes],
    key: Axes | None,
) -> None:
    """Draw the colour bar: with a legend in our `key`, or alone beside the user's axes."""
    figure = panels[0].figure
    values = np.concatenate([picture.values for picture in pictures])
    place: dict = {"ax": panels, "shrink": 0.7}
    if key is not None:
        key.set_axis_off()
        place = {"cax": key.inset_axes((0.06, 0.72, 0.46, 0.2)), "orientation": "horizontal"}
    mappable = ScalarMappable(scale.norm, scale.cmap)
    bar = figure.colorbar(mappable, extend=scale.overflow(values), ticks=scale.ticks, **place)
    bar.set_label(scale.label, fontsize=SMALL, labelpad=2, **LITERAL)
    bar.ax.minorticks_off()
    bar.ax.tick_params(labelsize=SMALL, length=2, width=0.6, pad=2)
    bar.ax.spines["outline"].set_linewidth(0.6)
    if scale.threshold:
        span = bar.ax.axhspan if key is None else bar.ax.axvspan
        ends = np.clip([-scale.threshold, scale.threshold], scale.norm.vmin, scale.norm.vmax)
        span(*ends, color=BLANK, lw=0)
    if key is None:
        return

    entries = []
    if any(np.any(picture.marked) for picture in pictures):
        fill = "black" if brain.kind == "table" else "none"
        entries.append(Patch(fc=fill, ec="black", lw=1.3, label=marked_label))
    if blank_label:
        entries.append(Patch(fc=BLANK, ec=MUTED, lw=0.4, label=blank_label))
    grey = ["medial wall"] * brain.shows(WALL) + ["no value"] * bool(np.isnan(values).any())
    if grey:
        entries.append(Patch(fc=NO_VALUE, label=", or ".join(grey).capitalize()))
    if brain.shows(TISSUE):
        entries.append(Patch(fc=OTHER_TISSUE, label="Other brain"))
    key.legend(
        ncols=1 + (len(entries) > 3 and size_in_inches(key)[0] > 6),
        columnspacing=1,
        handles=entries,
        loc="upper left",
        bbox_to_anchor=(0.57, 1),
        frameon=False,
        fontsize=SMALL,
        labelspacing=0.3,
        handlelength=1.3,
        borderpad=0,
        borderaxespad=0,
    )
