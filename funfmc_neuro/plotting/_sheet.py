"""The page of a brain figure, measured in inches so that no layout engine has to draw it twice."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._brain import Brain
from .._canvas import (
    MEDIUM,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    add_footnote,
    footnote_text,
    new_figure,
    size_in_inches,
    wrap_title,
)

_PAGE_HEIGHT = 9.4
_MARGIN, _GUTTER, _ROW_GAP = 0.06, 0.2, 0.1
_KEY_HEIGHT, _STRIP_HEIGHT = 0.5, 0.24
_NONE = 1e-3  # the height of an empty row, which must have some
_LINE = 1.2 / 72  # inches for each point of type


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


def fitted_title(title: str, inches: float) -> tuple[str, float]:
    """Give a panel's title in lines that fit its width, and the size of its type."""
    size = MEDIUM if inches > 4 else SMALL
    return wrap_title(title, inches, size), size


def make_sheet(
    figure: AnyFigure | None,
    brain: Brain,
    titles: list[str],
    notes: list[str],
    *,
    colorbar: bool,
    axis_height: float,
) -> tuple[AnyFigure, list[Axes], Axes | None]:
    """Make an axes for each title and one for the key, with the notes under them."""
    plan = _best_plan(brain, titles)
    below = _KEY_HEIGHT * colorbar + axis_height + _ROW_GAP
    inches = plan.width if figure is None else size_in_inches(figure)[0]
    foot = (footnote_text(inches, *notes).count("\n") + 1) * SMALL * _LINE + 0.12
    height = plan.height + below + foot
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
        height_ratios=[*rows, below - _KEY_HEIGHT * colorbar, _KEY_HEIGHT * colorbar + _NONE],
        left=_MARGIN / plan.width,
        right=1 - _MARGIN / plan.width,
        top=1,
        bottom=foot / height,
        wspace=_GUTTER / _column_width(plan.width, plan.n_columns),
        hspace=0,
    )
    places = [divmod(position, plan.n_columns) for position in range(len(titles))]
    panels = [figure.add_subplot(grid[2 * row + 1, column]) for row, column in places]
    return figure, panels, figure.add_subplot(grid[-1, :]) if colorbar else None


def _best_plan(brain: Brain, titles: list[str]) -> _Plan:
    """Draw the brains as large as a journal's page allows, or on a larger sheet if it must be."""
    if brain.kind == "table":
        return _plan(brain, titles, PAGE_WIDTH, 1, stacked=False)._replace(row_height=_STRIP_HEIGHT)
    if len(titles) == 1:
        return _plan(brain, titles, 6.4 if brain.slices else 4.8, 1, stacked=True)
    pages = max(1.0, np.sqrt(len(titles) / 20))
    plans = [
        _plan(brain, titles, PAGE_WIDTH * pages, n_columns, stacked=stacked)
        for n_columns in range(1, min(len(titles), int(3 * pages)) + 1)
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
    fitted = [fitted_title(title, inches) for title in titles]
    heights = [(text.count("\n") + 1) * size * _LINE + _ROW_GAP for text, size in fitted]
    by_row = [max(heights[start : start + n_columns]) for start in range(0, len(titles), n_columns)]
    return _Plan(width, n_columns, zoom * layout.height, by_row, zoom)


def _column_width(width: float, n_columns: int) -> float:
    return (width - 2 * _MARGIN - _GUTTER * (n_columns - 1)) / n_columns
