"""Values with a row for each cluster: connections, effects on those, and responses to events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.cluster import hierarchy

from .._cohort.cohort import Headcount
from .._drawing.canvas import (
    LITERAL,
    MUTED,
    SMALL,
    AnyFigure,
    add_footnote,
    label_axes,
    new_figure,
    shorten_apart,
    wrap_title,
)
from .._drawing.colours import Scale, add_colour_bar, matrix_scale
from .._engine.clusters import dendrogram
from .._model.estimator import FunFMC, result_of
from .._model.regression import Regression, check_term
from .._support.errors import InputError
from .._support.wording import distinct

_CELL = 0.21  # inches
_LETTER = 0.056  # inches, of the labels' type
_LONGEST = 64  # characters


def plot_connectivity(
    source: FunFMC | Regression,
    term: str | None = None,
    level: str | None = None,
    *,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Draw the correlations between the clusters, or a term's effect on them.

    The clusters stand in the order of their dendrogram. Significant effects have a dot.

    Parameters
    ----------
    source : FunFMC or Regression
        A fitted model, or what its `regress` gave.
    term, level : str, optional
        For a regression, as in `plot_effect`.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to fill.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(source, Regression):
        return _draw_effects(source, term, level, figure)
    if term is not None or level is not None:
        raise InputError("A model has no terms. Pass model.regress(...) with the term.")
    result = result_of(source)
    if result.fit.factors is None:
        raise InputError("Release 0.1 did not save the clusters' correlations. Fit again.")
    correlations = result.fit.correlations
    scale = matrix_scale(_off_diagonal(correlations), "Correlation")
    title = "Correlations between the clusters' time courses"
    figure = _draw_connections(
        correlations, correlations, result.cluster_labels, scale, title, figure
    )
    add_footnote(figure, "The tree joins clusters by average linkage.", f"{result.credit}.")
    return figure


def _draw_effects(
    regression: Regression, term: str | None, level: str | None, figure: AnyFigure | None
) -> AnyFigure:
    if regression.connections.empty:
        raise InputError("The model has one cluster, and so no connections to draw.")
    _, tests, change = level_tests(regression, "connections", term, level)
    size = len(regression.cluster_labels)

    def square(values: ArrayLike) -> np.ndarray:
        matrix, pairs = np.zeros((size, size)), (tests["cluster_a"] - 1, tests["cluster_b"] - 1)
        matrix[pairs] = matrix[pairs[::-1]] = values
        return matrix

    values, n_found = square(tests["estimate"]), int(tests["significant"].sum())
    found = f"{n_found} of {len(tests)} are" if n_found else "none is"
    figure = _draw_connections(
        values,
        regression.correlations,
        regression.cluster_labels,
        matrix_scale(values, "Change in correlation"),
        f"Change in connections, {change}: {found} significant",
        figure,
        marked=square(tests["significant"]) == 1,
    )
    dots = "Dots: significant." if n_found else ""
    add_footnote(figure, dots, describe_tests(regression), f"{regression.credit}.")
    return figure


def level_tests(
    regression: Regression, frame: str, term: str | None, level: str | None
) -> tuple[str, pd.DataFrame, str]:
    """Give a term's name, its rows of a frame at one level, and what they are the change for."""
    term, tests = check_term(regression, term), getattr(regression, frame)
    tests = tests[tests["term"] == term]
    levels = list(tests["level"].unique())
    if str(level or "") not in levels and (level is not None or len(levels) > 1):
        choices = (
            f"Choose from {distinct(levels)}." if any(levels) else "It has none: leave that out."
        )
        raise InputError(f"level={level!r} is not one level of {term} to draw. {choices}")
    tests = tests[tests["level"] == (levels[0] if level is None else str(level))]
    return term, tests, regression.design.describe(term, *tests[["level", "reference"]].iloc[0])


def describe_tests(regression: Regression) -> str:
    """Say for a footnote what was tested, and how."""
    return (
        f"Formula: {regression.formula}, in {Headcount.of(regression.subjects)}. Tests at level "
        f"{regression.alpha:g}, with correction {regression.correction}."
    )


def _draw_connections(
    values: np.ndarray,
    correlations: np.ndarray | None,
    labels: Sequence[str],
    scale: Scale,
    title: str,
    figure: AnyFigure | None,
    marked: np.ndarray | None = None,
) -> AnyFigure:
    """Draw `values` in the order of the tree of the `correlations`, which stands beside them."""
    size = len(values)
    tree = dendrogram(correlations) if size > 1 and correlations is not None else None
    order = np.arange(size) if tree is None else hierarchy.leaves_list(tree)
    cells = np.ix_(order, order)
    axes = draw_matrix(
        _off_diagonal(values)[cells],
        [f"{k + 1}: {labels[k]}" for k in order.tolist()],
        [str(k + 1) for k in order],
        scale,
        title,
        figure,
        marked=None if marked is None else marked[cells],
        room=0.6,
    )
    if tree is not None:
        branches = hierarchy.dendrogram(tree, no_plot=True)
        beside = axes.inset_axes((1.01, 0, 0.55 / max(_CELL * size, 2), 1))
        # SciPy sets the leaves at 5, 15, 25 and so on.
        beside.plot(*map(np.transpose, (branches["dcoord"], branches["icoord"])), MUTED, lw=0.7)
        beside.set(ylim=(10 * size, 0), xlim=(0, None))
        beside.set_axis_off()
    return axes.figure


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)


def plot_event_responses(responses: pd.DataFrame, *, figure: AnyFigure | None = None) -> AnyFigure:
    """Draw each cluster's response to each event, with a dot on those that are significant.

    Parameters
    ----------
    responses : pandas.DataFrame
        What `FunFMC.event_responses` gave.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to fill.

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows, events = responses.drop_duplicates("cluster"), list(responses["event"].unique())
    estimates, significant = (
        responses.pivot(index="cluster", columns="event", values=column).loc[
            rows["cluster"], events
        ]
        for column in ("estimate", "significant")
    )
    values, marked = estimates.to_numpy(float), significant.to_numpy() == 1
    scale = matrix_scale(values, "SDs, for one SD of the regressor")
    title = "Responses to events" if marked.any() else "No significant response to any event"
    axes = draw_matrix(values, titles_in(rows), events, scale, title, figure, marked=marked)
    dots = "Dots: significant against the same events shifted in time."
    add_footnote(axes.figure, dots, responses.attrs.get("credit", ""))
    return axes.figure


def titles_in(table: pd.DataFrame) -> list[str]:
    """Give the cluster of each row of a table of results, as a model's figures would."""
    marks = np.where(table.get("tentative", [False] * len(table)), " (tentative)", "")
    rows = zip(table["cluster"], table["cluster_name"], marks, strict=True)
    return [f"Cluster {number}: {name}{mark}" for number, name, mark in rows]


def draw_matrix(
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    scale: Scale,
    title: str,
    figure: AnyFigure | None,
    *,
    marked: np.ndarray | None = None,
    room: float = 0,
) -> Axes:
    """Fill a figure with a heat map, with dots on the `marked` cells and inches of `room` beside.

    A label of `columns` may stand for several equal parts of `values`' columns.
    """
    rows, columns = shorten_apart(rows, _LONGEST), shorten_apart(columns, _LONGEST)
    longest = max(map(len, columns))
    across, down = (max(_CELL * len(labels), 2) for labels in (columns, rows))
    width = across + room + _LETTER * max(map(len, rows)) + 0.3
    figure = new_figure(figure, max(width, 4.8), down + _LETTER * longest + 1.4)
    axes = figure.add_subplot()
    colours = scale.colours(values.ravel()).reshape(*values.shape, 3)
    edges = np.linspace(0, len(columns), values.shape[1] + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    axes.pcolormesh(*edges, colours, antialiased=False)
    axes.vlines(np.arange(len(columns)) + 0.5, -0.5, len(rows) - 0.5, "white", lw=0.8)
    axes.hlines(edges[1], -0.5, len(columns) - 0.5, "white", lw=0.8)
    if marked is not None:
        y, x = np.nonzero(marked)
        axes.scatter(x, y, s=9, c="black", edgecolors="white", linewidths=0.4)
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xticks(range(len(columns)), columns, rotation=90 * (longest > 3), **LITERAL)
    axes.set_yticks(range(len(rows)), rows, **LITERAL)
    label_axes(axes)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.suptitle(wrap_title(title, max(width, 4.8)), size=SMALL + 1.5, weight="bold", **LITERAL)
    add_colour_bar(figure, scale, values, ax=axes, location="bottom", shrink=0.6, aspect=25)
    return axes
