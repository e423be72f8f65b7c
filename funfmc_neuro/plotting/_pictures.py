"""Painting values into the views of a brain, on a page with the key that explains them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from .._atlas.naming import spell_network
from .._drawing.brain import Arrangement, Brain, make_plate
from .._drawing.canvas import (
    DPI,
    LITERAL,
    MEDIUM,
    MUTED,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    add_footnote,
    footnote_text,
    new_figure,
    own_axes,
    set_title,
    shorten_apart,
    size_in_inches,
    wrap_title,
)
from .._drawing.colours import BLANK, NO_VALUE, OTHER_TISSUE, Scale, add_colour_bar
from .._drawing.views import TISSUE, WALL

_MOST_LABELS = 60
_LONGEST = 28  # characters

_PAGE_HEIGHT = 9.4
_MARGIN, _GUTTER, _ROW_GAP = 0.06, 0.2, 0.1
_KEY_HEIGHT, _STRIP_HEIGHT = 0.5, 0.24
_NONE = 1e-3  # the height of an empty row, which must have some
_LINE = 1.2 / 72  # inches for each point of type

_BEYOND_PARCELS = [to_rgb(colour) for colour in (OTHER_TISSUE, NO_VALUE, BLANK)]
_FAINT = 0.3  # of a colour's strength
_AS_PAINTED: dict = {"origin": "upper", "aspect": "auto", "interpolation": "hanning"}
_LEAST_ZOOM_FOR_LEVELS = 1.15e-3  # inches for each pixel of a view


class Picture(NamedTuple):
    """What one axes shows."""

    title: str
    values: np.ndarray  # (n_parcels,)
    hidden: np.ndarray | bool = False
    marked: np.ndarray | bool = False
    faint: np.ndarray | bool = False


def draw_pictures(
    pictures: list[Picture],
    credits: Sequence[str],
    scale: Scale,
    brain: Brain,
    *,
    outlines: bool,
    blank_label: str = "",
    marked_label: str = "Pure parcel",
    note: str = "",
    colorbar: bool = True,
    paired: bool = False,
    figure: AnyFigure | None,
    axes: Axes | Sequence[Axes] | np.ndarray | None,
) -> AnyFigure:
    """Draw each picture into its own axes, which are made unless the user has brought them.

    `paired` pictures stand two by two in their rows.
    """
    columns = None if brain.parcels is None else _label_columns(brain.parcels)
    if axes is None:
        notes = [note, brain.caption, "; ".join(filter(None, credits)) + "."]
        titles = [picture.title for picture in pictures]
        axis_height = 0.1 + 0.055 * max(map(len, columns[0])) if columns else 0  # inches
        plan = _best_plan(brain, titles, 2 if paired else 1)
        figure, panels, key = _make_sheet(figure, plan, len(titles), notes, colorbar, axis_height)
    else:
        panels, key = own_axes(axes, len(pictures)), None
        figure = panels[0].figure

    for panel, picture in zip(panels, pictures, strict=True):
        set_title(panel, *_fitted_title(picture.title, size_in_inches(panel)[0]))
        colours = scale.colours(picture.values, picture.hidden)
        faint = picture.faint & ~np.isnan(picture.values)
        colours[faint] = 1 - _FAINT * (1 - colours[faint])
        colours = np.vstack([colours, _BEYOND_PARCELS])
        marked = np.zeros(len(colours), dtype=bool)
        marked[: len(picture.values)] = picture.marked
        if columns:
            _show_strip(panel, brain, colours, marked)
        else:
            _show_brain(panel, brain, colours, marked, outlines)
    if columns:
        _write_columns(panels[-1], *columns)
    values = np.concatenate([picture.values for picture in pictures])
    if colorbar and key is None:
        add_colour_bar(figure, scale, values, ax=panels, shrink=0.7)
    if key is not None:
        key.set_axis_off()
        place = key.inset_axes((0.06, 0.72, 0.46, 0.2))
        add_colour_bar(figure, scale, values, cax=place, orientation="horizontal")
        is_marked = any(np.any(picture.marked) for picture in pictures)
        _draw_legend(key, brain, values, blank_label, marked_label if is_marked else "")
    return figure


def _show_brain(
    axes: Axes, brain: Brain, colours: np.ndarray, marked: np.ndarray, outlines: bool
) -> None:
    layout, zoom = _best_fit(axes, brain)
    # A user's axes may yet grow, so even a small one gets enough pixels.
    factor = max(min(zoom * DPI, 1), 400 / layout.width)
    plate = make_plate(layout, (round(factor * layout.width), round(factor * layout.height)))
    extent = 0, layout.width, layout.height, 0
    axes.imshow(plate.paint(colours, marked, outlines), extent=extent, **_AS_PAINTED)
    axes.set_aspect("equal", anchor="N")
    axes.set_axis_off()
    for label in layout.labels:
        if label.essential or zoom >= _LEAST_ZOOM_FOR_LEVELS:
            size = SMALL if label.essential else SMALL - 0.5
            axes.text(label.x, label.y, label.text, ha=label.across, va=label.up, size=size)


def _best_fit(axes: Axes, brain: Brain) -> tuple[Arrangement, float]:
    """Choose the layout that draws the larger brains, with the inches for each of its pixels."""
    width, height = size_in_inches(axes)
    layouts = [brain.layout(stacked=stacked) for stacked in (False, True)]
    zooms = [min(width / layout.width, height / layout.height) for layout in layouts]
    best = int(np.argmax(zooms))
    return layouts[best], zooms[best]


def _draw_legend(
    key: Axes, brain: Brain, values: np.ndarray, blank_label: str, marked_label: str
) -> None:
    entries = []
    if marked_label:
        fill = "black" if brain.kind == "table" else "none"
        entries.append(Patch(fc=fill, ec="black", lw=1.3, label=marked_label))
    if blank_label:
        entries.append(Patch(fc=BLANK, ec=MUTED, lw=0.4, label=blank_label))
    is_shown = {"medial wall": brain.shows(WALL), "no value": np.isnan(values).any()}
    if grey := [meaning for meaning in is_shown if is_shown[meaning]]:
        entries.append(Patch(fc=NO_VALUE, label=", or ".join(grey).capitalize()))
    if brain.shows(TISSUE):
        entries.append(Patch(fc=OTHER_TISSUE, label="Other brain"))
    key.legend(
        ncols=2 if len(entries) > 3 and size_in_inches(key)[0] > 6 else 1,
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


# The rows of a heat map, and the names under them.


def _write_columns(axes: Axes, labels: list[str], places: np.ndarray, ticks: np.ndarray) -> None:
    axes.set_xticks(places, labels, rotation=90, fontsize=SMALL - 0.5, **LITERAL)
    axes.tick_params(length=0, pad=4)
    axes.vlines(ticks, 1, 1.12, color="black", linewidth=0.6, clip_on=False)


def _label_columns(parcels: pd.DataFrame) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Name every parcel if they are few, or else each run of one network, or else some parcels.

    Give the labels, and the places of those and of the ticks, from 0 to 1 along a row.
    """
    size = len(parcels)
    networks = parcels["network"].astype(object).fillna("").to_numpy()
    edges = np.flatnonzero(np.r_[True, networks[1:] != networks[:-1], True])
    middles = (edges[1:] + edges[:-1]) / 2
    if size > _MOST_LABELS and len(middles) > 1 and np.diff(middles).min() * _MOST_LABELS >= size:
        labels = shorten_apart([*map(spell_network, networks[edges[:-1]])], _LONGEST)
        return labels, middles / size, edges / size
    rows = np.arange(0, size, 1 if size <= _MOST_LABELS else 5 * -(-size // 125))
    places = (rows + 0.5) / size
    return shorten_apart(list(parcels["name"].iloc[rows]), _LONGEST), places, places


def _show_strip(axes: Axes, brain: Brain, colours: np.ndarray, marked: np.ndarray) -> None:
    """Fill the axes with a cell for each parcel."""
    layout = brain.layout(stacked=False)
    plate = make_plate(layout, (layout.width, layout.height))
    axes.imshow(plate.paint(colours, marked, outlines=False), extent=(0, 1, 1, 0), **_AS_PAINTED)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_linewidth(0.4)


# The page of a brain figure, measured in inches so that no layout engine has to draw it twice.


class _Plan(NamedTuple):
    """The sizes of a sheet."""

    width: float
    n_columns: int
    row_height: float
    title_heights: list[float]  # for each row
    zoom: float  # inches for each pixel of a view

    @property
    def height(self) -> float:
        return sum(self.title_heights) + len(self.title_heights) * self.row_height


def _fitted_title(title: str, inches: float) -> tuple[str, float]:
    """Give a panel's title in lines that fit its width, and the size of its type."""
    size = MEDIUM if inches > 4 else SMALL
    return wrap_title(title, inches, size), size


def _make_sheet(
    figure: AnyFigure | None,
    plan: _Plan,
    n_panels: int,
    notes: list[str],
    colorbar: bool,
    axis_height: float,
) -> tuple[AnyFigure, list[Axes], Axes | None]:
    """Make an axes for each panel and one for the key, with the notes under them."""
    gap, key_height = axis_height + _ROW_GAP, _KEY_HEIGHT if colorbar else 0
    inches = plan.width if figure is None else size_in_inches(figure)[0]
    foot = (footnote_text(inches, *notes).count("\n") + 1) * SMALL * _LINE + 0.12
    height = plan.height + gap + key_height + foot
    figure = new_figure(figure, plan.width, height, constrained=False)
    add_footnote(figure, *notes)

    # Rows of titles are kept empty. A user's layout engine makes that room by itself.
    engine = figure.figure.get_layout_engine()
    rows = [
        h for title in plan.title_heights for h in (_NONE if engine else title, plan.row_height)
    ]
    grid = figure.add_gridspec(
        len(rows) + 2,
        plan.n_columns,
        height_ratios=[*rows, gap, key_height + _NONE],
        left=_MARGIN / plan.width,
        right=1 - _MARGIN / plan.width,
        top=1,
        bottom=foot / height,
        wspace=_GUTTER / _column_width(plan.width, plan.n_columns),
        hspace=0,
    )
    places = [divmod(position, plan.n_columns) for position in range(n_panels)]
    panels = [figure.add_subplot(grid[2 * row + 1, column]) for row, column in places]
    return figure, panels, figure.add_subplot(grid[-1, :]) if colorbar else None


def _best_plan(brain: Brain, titles: list[str], together: int) -> _Plan:
    """Draw the brains as large as a journal's page allows, or on a larger sheet if it must be."""
    if brain.kind == "table":
        return _plan(brain, titles, PAGE_WIDTH, 1, stacked=False)._replace(row_height=_STRIP_HEIGHT)
    if len(titles) == 1:
        return _plan(brain, titles, 6.4 if brain.slices else 4.8, 1, stacked=True)
    pages = max(1.0, np.sqrt(len(titles) / 20))
    plans = [
        _plan(brain, titles, PAGE_WIDTH * pages, n_columns, stacked=stacked)
        for n_columns in range(
            together, min(len(titles), int((2 + together) * pages)) + 1, together
        )
        for stacked in (False, True)
    ]
    fitting = [plan for plan in plans if plan.height <= (_PAGE_HEIGHT - 1.2) * pages]
    if not fitting:
        return min(plans, key=lambda plan: plan.height)
    # Fewer columns leave more room for titles, which is worth a slightly smaller brain.
    return max(fitting, key=lambda plan: plan.zoom * 0.9**plan.n_columns)


def _plan(brain: Brain, titles: list[str], width: float, n_columns: int, *, stacked: bool) -> _Plan:
    layout, inches = brain.layout(stacked=stacked), _column_width(width, n_columns)
    zoom = min(inches / layout.width, 7 / layout.height)
    fitted = [_fitted_title(title, inches) for title in titles]
    heights = [(text.count("\n") + 1) * size * _LINE + _ROW_GAP for text, size in fitted]
    by_row = [max(heights[start : start + n_columns]) for start in range(0, len(titles), n_columns)]
    return _Plan(width, n_columns, zoom * layout.height, by_row, zoom)


def _column_width(width: float, n_columns: int) -> float:
    return (width - 2 * _MARGIN - _GUTTER * (n_columns - 1)) / n_columns
