"""How the clusters were chosen, how far they can be trusted, and what they leave as noise."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._drawing.canvas import (
    MUTED,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    Clusters,
    add_footnote,
    choose_clusters,
    label_axes,
    new_figure,
    panel_grid,
)
from .._drawing.colours import ACCENT, LINE, SERIES_COLOURS
from .._engine.checks import BEYOND_CHANCE, REPLICATES, replicating
from .._model.estimator import FunFMC, result_of
from .._model.maps import credit
from .._support.errors import InputError

_GUIDE: dict = {"color": MUTED, "linestyle": "--", "linewidth": 0.7}
_PAPER = {"color": "white", "pad": 0}
_LEGEND: dict = {"frameon": False, "fontsize": SMALL}

_MOST_BY_DEFAULT = 5
_MOST_LAGS = 30
_MOST_TIMES = 500


def plot_selection(source: FunFMC | pd.DataFrame, *, figure: AnyFigure | None = None) -> AnyFigure:
    """Draw the curve that chose the number of clusters (``stable``) or δ (``published``).

    For ``sparse``, it is the reproducibility at each resolution.

    Parameters
    ----------
    source : FunFMC or pandas.DataFrame
        A fitted model, or the ``selection_curve`` of a `NoClustersError`.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to fill.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(source, FunFMC):
        footer, curve, method = (
            credit(source),
            source.selection_curve_,
            result_of(source).method_that_ran,
        )
        needed, chosen = method.mark_for_k, getattr(source, f"{method.searched_option}_")
    elif isinstance(source, pd.DataFrame) and "n_clusters" in source:
        footer, curve, needed, chosen = "funfmc-neuro", source, REPLICATES, None
    else:
        raise InputError("Pass a fitted FunFMC, or the selection_curve of a NoClustersError.")

    figure = new_figure(figure, 5.2, 3.9 if "loss" in curve else 2.7)
    if curve.empty:
        axes = figure.add_subplot()
        label_axes(axes, title="Selection")
        _say(axes, "There is no curve, since nothing was\nchosen by splitting the subjects.")
    elif "loss" in curve:
        _draw_loss(figure, curve, chosen)
    else:
        _draw_search(figure.add_subplot(), curve, chosen, needed)
    add_footnote(figure, f"{footer}.")
    return figure


def _draw_search(axes: Axes, curve: pd.DataFrame, chosen: int | None, needed: float) -> None:
    counts = curve["n_clusters"]
    scores = curve["reproducibility"]
    axes.plot(counts, scores, ".-", color=LINE, ms=4, lw=1.2, label="Weakest cluster")
    axes.plot(counts, curve["mean_reproducibility"], ":", color=MUTED, label="Mean of clusters")
    by_chance = curve[curve["pure_covariance_z"] < BEYOND_CHANCE]
    if len(by_chance):
        points = by_chance["n_clusters"], by_chance["reproducibility"]
        label = "Pure parcels covary\nonly by chance"
        axes.plot(*points, "o", color=LINE, mfc="white", ms=3.5, label=label)
    if "se" in curve:
        band = scores - curve["se"], scores + curve["se"]
        axes.fill_between(counts, *band, color=LINE, alpha=0.25, lw=0, label="± 1 standard error")
    if "n_tentative" in curve:  # There the mark chooses nothing.
        title, mark = "Each resolution", f"Tentative under {needed}"
        for k, score, n_tentative in zip(counts, scores, curve["n_tentative"], strict=True):
            words = f"{n_tentative} of {k}\ntentative" if n_tentative else ""
            axes.text(k, score - 0.04, words, ha="center", va="top", size=SMALL - 0.5, bbox=_PAPER)
    else:
        title, mark = "Choice of K", f"Needed: {needed}"
        passed = replicating(scores, curve["pure_covariance_z"], needed)
        if passed.any():
            style: dict = {"facecolors": "none", "edgecolors": "black", "lw": 0.7, "zorder": 3}
            axes.scatter(counts[passed], scores[passed], 36, label="Replicates", **style)
    axes.axhline(needed, label=mark, **_GUIDE)
    if chosen is not None:
        axes.axvline(chosen, color=ACCENT, linewidth=1, zorder=1, label=f"Fitted: K = {chosen}")
    margin = max(0.6, np.ptp(counts) / 10)
    axes.set(ylim=(0, 1.04), xlim=(counts.min() - margin, counts.max() + margin))
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5], integer=True, min_n_ticks=1))
    axes.figure.legend(loc="outside right upper", **_LEGEND)
    label_axes(axes, title=title, x="Number of clusters, K", y="Split-half reproducibility")


def _draw_loss(figure: AnyFigure, curve: pd.DataFrame, chosen: float | None) -> None:
    loss, counts = figure.add_gridspec(2, 1).subplots(sharex=True)  # type: ignore[misc]
    for axes, column in [(loss, "loss"), (counts, "n_clusters")]:
        axes.plot(curve["delta"], curve[column], "o-", color=LINE, ms=3)
        if chosen is not None:
            axes.axvline(chosen, color=ACCENT, linewidth=1)
    if chosen is not None:
        loss.set_title(f"Fitted: δ = {chosen:.3g}", loc="right", y=1, color=ACCENT, size=SMALL)
    counts.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    label_axes(loss, title="Choice of δ", y="Median split-half loss")
    label_axes(counts, x="δ", y="Median number of clusters")
    loss.yaxis.set_major_formatter("{x:.4g}")
    counts.xaxis.set_major_formatter("{x:.3g}")
    counts.xaxis.set_major_locator(MaxNLocator(5))
    figure.align_ylabels([loss, counts])


def plot_diagnostics(model: FunFMC, *, figure: AnyFigure | None = None) -> AnyFigure:
    """Draw each cluster's reproducibility, the pure parcels' stability and the model's fit.

    Parameters
    ----------
    model : FunFMC
        A fitted model.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to fill.

    Returns
    -------
    matplotlib.figure.Figure
    """
    footer = credit(model)
    figure = new_figure(figure, PAGE_WIDTH, 4.8)
    drawers = [_draw_reproducibility, _draw_pure_frequency, _draw_shares, _draw_row_sums]
    for draw, axes in zip(drawers, panel_grid(figure, 4, 2), strict=True):
        draw(axes, model)
    checks = result_of(model).checks
    figures = {"separation": "Separation ν", "condition_number": "Condition number"}
    shown = [f"{words}: {checks[name].shown}." for name, words in figures.items() if name in checks]
    add_footnote(figure, *shown, f"{footer}.")
    return figure


def _draw_reproducibility(axes: Axes, model: FunFMC) -> None:
    label_axes(axes, title="Are the clusters reproducible?", x="Cluster", y="Split-half cosine")
    scores, check = model.reproducibility_, result_of(model).checks["reproducibility"]
    if check.mark is None or np.isnan(check.value):
        _say(axes, "Too few subjects to split.")
        return
    colours = np.where(model.tentative_, ACCENT, LINE).tolist()
    if model.tentative_.any():
        axes.xaxis.label.set_text(f"Cluster (those under {check.mark} are tentative)")
    numbers = np.arange(1, len(scores) + 1)
    # The edge keeps a score of zero in view.
    axes.bar(numbers, scores, 0.6, color=colours, edgecolor=colours, zorder=3, clip_on=False)
    axes.axhline(check.mark, zorder=4, **_GUIDE)
    margin = max(0.6, (5 - len(scores)) / 2)
    axes.set(xlim=(1 - margin, len(scores) + margin), ylim=(0, 1.04))
    axes.set_xticks(numbers[:: 1 + len(scores) // 21])


def _draw_pure_frequency(axes: Axes, model: FunFMC) -> None:
    label_axes(axes, title="Are the same parcels pure?", x="Parcel", y="Share of half-sample fits")
    frequency = model.pure_frequency_
    if np.isnan(frequency).all():
        _say(axes, "Too few subjects to split.")
        return
    index = model.parcels_["index"].to_numpy()
    pure = np.isin(np.arange(len(index)), np.concatenate(model.pure_sets_))
    axes.plot(index[pure], frequency[pure], "o", ms=3, color=LINE, label="Pure in the fit")
    axes.plot(index[~pure], frequency[~pure], "x", ms=2.5, mew=0.6, color=MUTED, label="Not pure")
    axes.set(ylim=(-0.04, 1.2), yticks=np.linspace(0, 1, 6))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.legend(loc="upper right", ncols=2, borderaxespad=0, handletextpad=0, **_LEGEND)


def _draw_shares(axes: Axes, model: FunFMC) -> None:
    label_axes(
        axes, title="How much covariance is captured?", x="Share of the covariance between parcels"
    )
    shares = [model.diagnostics_[name] for name in ("basis_share", "heldout_explained")]
    bars = axes.barh([1, 0], np.clip(np.nan_to_num(shares), 0, 1), 0.5, color=LINE)
    labels = ["n/a" if np.isnan(share) else f"{share:.0%}" for share in shares]
    axes.bar_label(bars, labels, padding=3, fontsize=SMALL)
    axes.set_yticks([1, 0], ["Kept by\nthe basis", "Of that,\nexplained in\nheld-out\nsubjects"])
    axes.set(xlim=(0, 1.12), ylim=(-0.6, 1.6), xticks=np.linspace(0, 1, 6))


def _draw_row_sums(axes: Axes, model: FunFMC) -> None:
    label_axes(axes, title="Do loadings sum to at most 1?", y="Non-pure parcels")
    sums = np.delete(np.abs(model.loadings_).sum(axis=1), np.concatenate(model.pure_sets_))
    sums = sums[~np.isnan(sums)]
    if not len(sums):
        _say(axes, "Every parcel is pure.")
        return
    # The bound is the edge of a bin, so that no bar straddles it.
    top = max(sums.max(), 1.2)
    step = 1 / np.ceil(30 / top) if top < 30 else top / 30
    edges = step * np.arange(np.ceil(top / step) + 1)
    above = sums > 1
    axes.hist([sums[~above], sums[above]], list(edges), stacked=True, color=[LINE, ACCENT])
    axes.axvline(1, **_GUIDE)
    axes.xaxis.label.set_text(f"Sum of absolute loadings ({above.sum()} of {len(sums)} above 1)")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def _say(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", size=SMALL + 1)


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

    is_partial = len(chosen) < model.n_clusters_
    note = f"{len(chosen)} of {model.n_clusters_} clusters are shown." if is_partial else ""
    if tentative := [str(k + 1) for k in chosen if model.tentative_[k]]:
        note += f" Tentative: {', '.join(tentative)}."
    add_footnote(figure, "Both axes of a kernel count time points.", note, f"{footer}.")
    return figure


def _draw_kernels(figure: AnyFigure, kernels: np.ndarray, numbers: np.ndarray) -> None:
    n_times = kernels.shape[-1]
    # A few extreme variances at the ends of a run would otherwise leave the rest white.
    variances = np.abs(np.einsum("kktt->kt", kernels))
    limit = np.quantile(variances, 0.95) or 1.0
    grid = figure.subplots(len(numbers), len(numbers), squeeze=False)
    ends = sorted({1, n_times})
    # The same evenly spaced times on both axes, so that a thin diagonal is not blurred.
    step = -(-n_times // _MOST_TIMES)
    for (row, column), axes in np.ndenumerate(grid):
        image = axes.imshow(
            kernels[row, column, ::step, ::step].astype(np.float32),
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            extent=(0.5, n_times + 0.5, n_times + 0.5, 0.5),
            origin="upper",
            aspect="auto",
        )
        axes.set(xticks=ends if row == len(numbers) - 1 else [], yticks=ends if column == 0 else [])
        label_axes(
            axes,
            title=f"Factor {numbers[column]}" if row == 0 else "",
            y=f"Factor {numbers[row]}" if column == 0 else "",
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
