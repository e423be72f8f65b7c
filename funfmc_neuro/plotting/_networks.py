"""Each cluster's mean loading in the atlas's networks, left and right."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .. import _defaults
from .._atlas.naming import spell_network
from .._drawing.canvas import (
    LITERAL,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    Clusters,
    add_footnote,
    choose_clusters,
    label_axes,
    new_figure,
    own_axes,
    panel_grid,
    set_title,
    shorten_apart,
    size_in_inches,
    wrap_title,
)
from .._drawing.colours import HEMISPHERE_COLOURS, LINE, value_scale
from .._model.estimator import FunFMC, result_of
from .._model.maps import cluster_titles, credit
from .._support.errors import InputError
from ._matrices import draw_matrix

_SIDES = {"L": "Left", "R": "Right", "": "No hemisphere"}
_MOST_PANELS = 12
_FAINT = 0.05  # a mean that a heat map leaves blank


def plot_networks(
    model: FunFMC,
    *,
    clusters: Clusters = None,
    alpha: float | None = _defaults.ALPHA,
    figure: AnyFigure | None = None,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> AnyFigure:
    """Draw the mean signed loading of each network and hemisphere, with its interval.

    More than 12 clusters make one heat map, without intervals, unless you bring `axes`.

    Parameters
    ----------
    model : FunFMC
        A model fitted with an atlas that has networks.
    clusters : int or sequence of int, optional
        The clusters to draw, counted from 1. Defaults to all.
    alpha : float or None, default=0.05
        Lines span the ``1 - alpha`` intervals of ``model.network_inference``. None leaves them
        out, as does a cohort too small for inference, which the footnote then says.
    figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    footer = f"{credit(model)}."
    chosen = choose_clusters(clusters, model.n_clusters_)
    is_heat_map = axes is None and len(chosen) > _MOST_PANELS
    table, note = _means_with_intervals(model, None if is_heat_map else alpha)
    table = table[table["cluster"].isin(chosen + 1)]
    networks = list(table["network"].unique())
    names = shorten_apart([*map(spell_network, networks)], 30)
    titles = cluster_titles(model)
    sides = [side for side in _SIDES if side in set(table["hemisphere"])]

    if is_heat_map:
        figure = _draw_heat_map(
            table, [titles[k] for k in np.unique(chosen)], networks, names, figure
        )
        halves = "A cell's left half is the left hemisphere, and its right half the right."
        add_footnote(figure, halves if len(sides) > 1 else "", footer)
        return figure
    if axes is None:
        n_rows = -(-len(chosen) // 6)
        n_columns = -(-len(chosen) // n_rows)
        width = min(2.4 + 1.6 * n_columns, PAGE_WIDTH)
        row_height = len(networks) * (0.17 if n_rows == 1 else 0.115) + 0.65
        figure = new_figure(figure, width, n_rows * row_height + 0.7)
        panels = panel_grid(figure, len(chosen), n_columns)
    else:
        panels, n_columns = own_axes(axes, len(chosen)), 1
        figure = panels[0].figure

    spans = table[["mean", "ci_low", "ci_high"]].to_numpy(float)
    low, high = np.nanmin(spans, initial=0), np.nanmax(spans, initial=0.1)
    inches = size_in_inches(panels[0])[0]
    if axes is None:
        inches = (size_in_inches(figure)[0] - 0.3 - 0.055 * max(map(len, names))) / n_columns - 0.08
    for position, (panel, cluster) in enumerate(zip(panels, chosen + 1, strict=True)):
        _draw_bars(panel, table[table["cluster"] == cluster], networks, sides)
        panel.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
        if position % n_columns == 0:
            panel.set_yticks(range(len(networks)), names, **LITERAL)
        else:
            panel.set_yticks([])
        in_last_row = axes is not None or position // n_columns == (len(panels) - 1) // n_columns
        label_axes(panel, x="Mean loading" if in_last_row else "")
        _head(panel, titles[cluster - 1], inches)
        panel.spines["left"].set_visible(False)
        panel.tick_params(axis="y", length=0)

    key = [Patch(color=HEMISPHERE_COLOURS.get(side, LINE), label=_SIDES[side]) for side in sides]
    style: dict = {"handles": key, "frameon": False, "fontsize": SMALL, "handlelength": 1.2}
    if axes is None:
        figure.legend(loc="outside upper right", ncols=len(key), **style)
        add_footnote(figure, note, footer)
    else:
        panels[-1].legend(**style)
    return figure


def _draw_heat_map(
    table: pd.DataFrame,
    titles: list[str],
    networks: list[str],
    names: list[str],
    figure: AnyFigure | None,
) -> AnyFigure:
    """Split each network's cell by side. Parcels with no side fill what the others leave empty."""
    means = table.pivot(index="cluster", columns=["hemisphere", "network"], values="mean")
    left, right, neither = (
        means.reindex(columns=[(side, network) for network in networks]).to_numpy(float)
        for side in _SIDES
    )
    halves = np.dstack([np.where(np.isnan(own), neither, own) for own in (left, right)])
    values = halves.reshape(len(titles), -1)
    scale = value_scale(values, threshold=_FAINT, label="Mean loading")
    return draw_matrix(values, titles, names, scale, "Each cluster in each network", figure).figure


def _head(axes: Axes, title: str, inches: float) -> None:
    """Title a panel. A narrow one gets lighter type, which holds more letters."""
    if inches > 1.2:
        set_title(axes, wrap_title(title, inches, SMALL), SMALL)
    else:
        text = wrap_title(title, 1.15 * inches, SMALL - 0.5, most_lines=5)
        set_title(axes, text, SMALL - 0.5, weight="normal")


def _means_with_intervals(model: FunFMC, alpha: float | None) -> tuple[pd.DataFrame, str]:
    """Give the table to draw, and the sentence that explains its intervals."""
    table = model.network_table()
    if table.empty:
        raise InputError(
            "The model's parcels belong to no networks. Fit a cohort whose atlas has them, as "
            "load_timeseries(..., atlas='Schaefer200-17') gives, or add a network column to the "
            "labels of your own atlas."
        )
    if alpha is not None and result_of(model).can_test:
        table = model.network_inference(alpha=alpha)
        note = f"Lines: {100 * (1 - alpha):g}% intervals, not corrected for their number."
        note += f" {result_of(model).test_caveat}"
    else:
        table = table.assign(ci_low=np.nan, ci_high=np.nan)
        note = "" if alpha is None else "No intervals: there are too few independent subjects."
    known = table["hemisphere"].isin(HEMISPHERE_COLOURS)
    return table.assign(hemisphere=table["hemisphere"].astype(object).where(known, "")), note


def _draw_bars(axes: Axes, table: pd.DataFrame, networks: list[str], sides: list[str]) -> None:
    # Each network's bars are centred on its row, so that the brainstem's one stands in the middle.
    table = table.sort_values("hemisphere", key=lambda column: column.map(sides.index))
    bars = table.groupby("network", sort=False)["mean"]
    n_bars = bars.transform("size")
    thickness = 0.8 / n_bars.max()
    places = table["network"].map(networks.index) + (bars.cumcount() - (n_bars - 1) / 2) * thickness
    for side in sides:
        rows = table[table["hemisphere"] == side]
        y = places[rows.index].to_numpy(float)
        colour = HEMISPHERE_COLOURS.get(side, LINE)
        axes.barh(y, rows["mean"], thickness, color=colour, linewidth=0, label=_SIDES[side])
        axes.hlines(y, rows["ci_low"], rows["ci_high"], color="black", linewidth=0.6)
    for row in range(0, len(networks), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.set_ylim(len(networks) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:g}")
    for patch in axes.patches:
        patch.set_in_layout(False)  # measuring each bar would take most of the drawing time
