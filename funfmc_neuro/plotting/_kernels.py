"""The factors' covariance kernels, and the noise that is left in each parcel."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._canvas import (
    LINE,
    MUTED,
    PAGE_WIDTH,
    SERIES_COLOURS,
    SMALL,
    AnyFigure,
    Clusters,
    add_footnote,
    choose_clusters,
    label_axes,
    new_figure,
    panel_grid,
)
from .._estimator import FunFMC
from .._maps import credit

_MOST_BY_DEFAULT = 5
_MOST_LAGS = 30


def plot_kernels(
    model: FunFMC, X: Any, *, clusters: Clusters = None, figure: AnyFigure | None = None
) -> AnyFigure:
    """Draw the covariance kernel of each pair of factors, and each parcel's noise variance.

    Parameters
    ----------
    model : FunFMC
        A fitted model.
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data that it was fitted to.
    clusters : int or sequence of int, optional
        The clusters whose factors to draw, counted from 1. Defaults to the first five.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to fill.

    Returns
    -------
    matplotlib.figure.Figure
    """
    footer = credit(model)
    chosen = choose_clusters(clusters, model.n_clusters_)
    if clusters is None:
        chosen = chosen[:_MOST_BY_DEFAULT]
    kernels = model.factor_kernels(X, clusters=chosen.tolist())
    noise = model.noise_variance(X)

    width = min(3.6 + 0.9 * len(chosen), PAGE_WIDTH)
    figure = new_figure(figure, width, 0.84 * width + 1.9)
    top, bottom = figure.subfigures(2, 1, height_ratios=[0.84 * width, 1.6])  # type: ignore[misc]
    _draw_kernels(top, kernels, chosen + 1)

    by_lag, axes = panel_grid(bottom, 2, 2)
    _draw_by_lag(by_lag, kernels, chosen + 1)
    axes.plot(model.parcels_["index"], noise, "o", color=LINE, ms=2)
    axes.axhline(0, color=MUTED, linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    label_axes(axes, title="Noise in each parcel", x="Parcel", y="Variance")

    partial = len(chosen) < model.n_clusters_
    note = f"{len(chosen)} of {model.n_clusters_} clusters are shown." * partial
    add_footnote(figure, "Both axes of a kernel count time points.", note, f"{footer}.")
    return figure


def _draw_kernels(figure: AnyFigure, kernels: np.ndarray, numbers: np.ndarray) -> None:
    n_times = kernels.shape[-1]
    # A few extreme variances at the ends of a run would otherwise leave the rest white.
    variances = np.abs(np.einsum("kktt->kt", kernels))
    limit = np.quantile(variances, 0.95) or 1.0
    grid = figure.subplots(len(numbers), len(numbers), squeeze=False)
    ends = sorted({1, n_times})
    for (row, column), axes in np.ndenumerate(grid):
        image = axes.imshow(
            _coarsen(kernels[row, column]),
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            extent=(0.5, n_times + 0.5, n_times + 0.5, 0.5),
            origin="upper",
            aspect="auto",
        )
        axes.set(xticks=ends * (row == len(numbers) - 1), yticks=ends * (column == 0))
        label_axes(
            axes,
            title=f"Factor {numbers[column]}" * (row == 0),
            y=f"Factor {numbers[row]}" * (column == 0),
        )
        axes.spines[:].set(visible=True, linewidth=0.4)
    bar = figure.colorbar(image, ax=grid, shrink=0.6, extend="both")
    bar.set_label("Covariance", fontsize=SMALL)
    bar.ax.tick_params(labelsize=SMALL, length=2)


def _draw_by_lag(axes: Axes, kernels: np.ndarray, numbers: np.ndarray) -> None:
    """Average each factor's own kernel along its diagonals, too thin to read in a long run."""
    lags = range(min(kernels.shape[-1], _MOST_LAGS + 1))
    axes.set_prop_cycle(color=SERIES_COLOURS)
    for position, number in enumerate(numbers):
        means = [kernels[position, position].diagonal(lag).mean() for lag in lags]
        axes.plot(lags, means, ".-", ms=2, linewidth=0.9, label=f"Factor {number}")
    axes.axhline(0, color=MUTED, linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.legend(frameon=False, fontsize=SMALL, ncols=2, labelspacing=0.2, columnspacing=1)
    label_axes(axes, title="Each factor with itself", x="Lag in time points", y="Mean covariance")


def _coarsen(kernel: np.ndarray, most: int = 500) -> np.ndarray:
    """Keep the same evenly spaced times on both axes, so that a thin diagonal is not blurred."""
    step = -(-len(kernel) // most)
    return kernel[::step, ::step].astype(np.float32)
