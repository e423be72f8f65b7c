"""Drawing coloured cortex into axes, and the key that explains it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch

from .._canvas import (
    BLANK,
    LITERAL,
    MUTED,
    NO_VALUE,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    Scale,
    new_figure,
    own_axes,
    set_title,
    size_in_inches,
)
from .._errors import InputError
from .._maps import ParcelMaps
from ._mesh import Surface, vertex_parcels
from ._plate import Layout, arrange, make_plate
from ._raster import CAMERAS, View

_DPI = 300
_TITLE_HEIGHT, _KEY_HEIGHT, _FOOTNOTE_HEIGHT = 0.26, 0.5, 0.3  # inches


@dataclass(frozen=True)
class Picture:
    """What one axes shows."""

    title: str
    values: np.ndarray  # (n_parcels,)
    hidden: np.ndarray | bool = False
    marked: np.ndarray | bool = False


@dataclass(frozen=True)
class Cortex:
    """How the cortex is seen."""

    surface: Surface
    views: tuple[View, ...]
    outlines: bool

    @classmethod
    def checked(cls, surface: Surface, views: View | Sequence[View], outlines: bool) -> "Cortex":
        """Take the options as a user gives them."""
        chosen = (views,) if isinstance(views, str) else tuple(views)
        if not chosen or not set(chosen) <= set(CAMERAS):
            raise InputError(f"Cannot draw views={views!r}. Choose from {', '.join(CAMERAS)}.")
        return cls(surface, chosen, outlines)

    def describe(self) -> str:
        """Name the surface and the views, in the order in which the left hemisphere has them."""
        return f"{self.surface.capitalize()} fsaverage5: {', '.join(self.views)}."

    def layout(self, *, stacked: bool) -> Layout:
        """Arrange the views."""
        return arrange(self.surface, self.views, stacked=stacked)


def draw_pictures(
    pictures: list[Picture],
    maps: ParcelMaps,
    scale: Scale,
    cortex: Cortex,
    *,
    blank_label: str,
    colorbar: bool,
    figure: AnyFigure | None,
    axes: Axes | Sequence[Axes] | np.ndarray | None,
) -> AnyFigure:
    """Draw each picture into its own axes, which are made unless the user has brought them."""
    parcels = vertex_parcels(maps)
    if axes is None:
        figure, panels, key = _make_panels(figure, len(pictures), cortex, colorbar)
    else:
        panels, key = own_axes(axes, len(pictures)), None
        figure = panels[0].figure

    for panel, picture in zip(panels, pictures, strict=True):
        layout, inches = _best_fit(panel, cortex)
        # Widths come in steps, so that axes of about one size share a plate.
        width = int(np.clip(100 * np.ceil(inches * _DPI / 100), 400, 2400))
        plate = make_plate(layout, parcels, len(maps.values) + 1, width)
        colours = scale.colours(np.append(picture.values, np.nan), _with_wall(picture.hidden))
        marked = np.broadcast_to(_with_wall(picture.marked), len(colours))
        _show(panel, plate.paint(colours, marked, cortex.outlines), layout, picture.title)

    if colorbar:
        _draw_key(pictures, scale, blank_label, panels, key)
    return figure


def _with_wall(flags: np.ndarray | bool) -> np.ndarray | bool:
    return flags if isinstance(flags, bool) else np.append(flags, False)


def _make_panels(
    figure: AnyFigure | None, n_panels: int, cortex: Cortex, colorbar: bool
) -> tuple[AnyFigure, list[Axes], Axes | None]:
    """Fill a journal's page with up to 20 maps, and a wider sheet with more."""
    n_columns = 1 if n_panels <= 6 else 2 if n_panels <= 20 else int(np.ceil(np.sqrt(n_panels / 7)))
    n_rows = -(-n_panels // n_columns)
    layout = cortex.layout(stacked=n_panels == 1)
    width = 4.8 if n_panels == 1 else PAGE_WIDTH * max(1, n_columns / 2)
    tallest = 7 if n_panels == 1 else 1.8 / n_columns
    row_height = min(width / n_columns * layout.height / layout.width, tallest)
    heights = [row_height] * n_rows + [_KEY_HEIGHT] * colorbar

    figure = new_figure(figure, width, sum(heights) + n_rows * _TITLE_HEIGHT + _FOOTNOTE_HEIGHT)
    grid = figure.add_gridspec(len(heights), n_columns, height_ratios=heights, wspace=0.07)
    panels = [figure.add_subplot(grid[position]) for position in range(n_panels)]
    return figure, panels, figure.add_subplot(grid[-1, :]) if colorbar else None


def _best_fit(axes: Axes, cortex: Cortex) -> tuple[Layout, float]:
    """Choose the layout that draws the larger brains, and give its width in inches."""
    width, height = size_in_inches(axes)
    layouts = [cortex.layout(stacked=stacked) for stacked in (False, True)]
    zooms = [min(width / layout.width, height / layout.height) for layout in layouts]
    best = int(np.argmax(zooms))
    return layouts[best], zooms[best] * layouts[best].width


def _show(axes: Axes, rgba: np.ndarray, layout: Layout, title: str) -> None:
    axes.imshow(rgba, extent=(0, layout.width, layout.height, 0), origin="upper", aspect="equal")
    axes.set_axis_off()
    set_title(axes, title)
    if not layout.letter_each:
        axes.text(0, layout.height, "L", ha="left", va="bottom", size=SMALL)
        axes.text(layout.width, layout.height, "R", ha="right", va="bottom", size=SMALL)
        return
    for panel in layout.panels:
        middle = panel.left + panel.width / 2
        axes.text(
            middle, panel.top + panel.height, "LR"[panel.side], ha="center", va="top", size=SMALL
        )


def _draw_key(
    pictures: list[Picture], scale: Scale, blank_label: str, panels: list[Axes], key: Axes | None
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
        entries.append(Patch(fc="none", ec="black", lw=1.3, label="Pure parcel"))
    if blank_label:
        entries.append(Patch(fc=BLANK, ec=MUTED, lw=0.4, label=blank_label))
    grey = "Medial wall, or no value" if np.isnan(values).any() else "Medial wall"
    entries.append(Patch(fc=NO_VALUE, label=grey))
    key.legend(
        handles=entries,
        loc="upper left",
        bbox_to_anchor=(0.58, 1),
        frameon=False,
        fontsize=SMALL,
        labelspacing=0.3,
        handlelength=1.3,
        borderpad=0,
        borderaxespad=0,
    )
