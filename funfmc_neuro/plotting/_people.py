"""The people behind one result of a regression."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._canvas import (
    LITERAL,
    MUTED,
    SERIES_COLOURS,
    SMALL,
    AnyFigure,
    add_footnote,
    label_axes,
    new_figure,
    own_axes,
    shorten,
    size_in_inches,
    wrap_title,
)
from .._estimator import Behind, Regression, people_behind
from .._naming import contrast_of
from .._wording import listing

_MOST_JOINED = 200


def plot_people(
    regression: Regression,
    row: Any,
    *,
    figure: AnyFigure | None = None,
    axes: Axes | None = None,
) -> AnyFigure:
    """Draw each person's value against a term's variable, with the other terms held level.

    A person's sessions are joined by a line. Look here for an outlier or a curve.

    Parameters
    ----------
    regression : Regression
        What `FunFMC.regress` gave.
    row : pandas.Series, one-row DataFrame, dict or str
        A row of any of its frames, some of that row's columns, or a term. Where that stands for
        many loadings, as a row of ``omnibus`` or ``clusters`` does, the strongest is drawn.
    figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    behind = people_behind(regression, row)
    if axes is None:
        figure = new_figure(figure, 4.8, 3.6)
        panel = figure.add_subplot()
    else:
        (panel,) = own_axes(axes, 1)
        figure = panel.figure

    # A number goes along the axis, and whatever else the term has gives the colours.
    is_factor = {name: _is_factor(column) for name, column in behind.variables.items()}
    names = sorted(is_factor, key=is_factor.__getitem__)
    along, groups = behind.variables[names[0]], _groups(behind.variables[names[1:]])
    x = _positions(along, groups, behind.people)
    _join_sessions(panel, x, behind)
    size = float(np.clip(1200 / len(x), 3, 14))
    for code, label in enumerate(groups.categories):
        rows, colour = groups.codes == code, SERIES_COLOURS[code % len(SERIES_COLOURS)]
        panel.scatter(x[rows], behind.adjusted[rows], size, colour, alpha=0.6, lw=0, label=label)
        line = colour if len(groups.categories) > 1 else "black"
        if _is_factor(along):
            means = pd.DataFrame({"x": x, "y": behind.fitted})[rows]
            means = means.groupby(along.cat.codes.to_numpy()[rows]).mean()
            reach = 0.3 / len(groups.categories)
            panel.hlines(means["y"], means["x"] - reach, means["x"] + reach, line, lw=1.6)
        elif all(_is_factor(behind.variables[name]) for name in names[1:]):
            order = np.argsort(x[rows])
            panel.plot(x[rows][order], behind.fitted[rows][order], color=line, lw=1.4)

    title, measure = _subject_of(behind, regression)
    label_axes(
        panel, title=wrap_title(title[0].upper() + title[1:], 1.1 * size_in_inches(panel)[0])
    )
    panel.set_xlabel(shorten(names[0], 50), **LITERAL)
    panel.set_ylabel(measure + ", adjusted" * bool(behind.others))
    if _is_factor(along):
        levels = [shorten(level, 18) for level in along.cat.categories]
        panel.set_xticks(range(len(levels)), levels, rotation=90 * (len(levels) > 5), **LITERAL)
        panel.set_xlim(-0.6, len(levels) - 0.4)
    if len(groups.categories) > 1:
        for text in panel.legend(frameon=False, fontsize=SMALL, handletextpad=0).get_texts():
            text.set(**LITERAL)
    if axes is None:
        add_footnote(figure, *_notes(behind))
    return figure


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _groups(variables: pd.DataFrame) -> "pd.Categorical[str]":
    """Label each row by its levels, and by its side of each number's median."""
    words = [
        [f"{name}: {level}" for level in column]
        if _is_factor(column)
        else np.where(column > column.median(), f"{name} above median", f"{name} up to median")
        for name, column in variables.items()
    ]
    labels = [", ".join(own) for own in zip(*words, strict=True)]
    return pd.Categorical(labels or [""] * len(variables))


def _positions(along: pd.Series, groups: "pd.Categorical[str]", people: list[str]) -> np.ndarray:
    if not _is_factor(along):
        return along.to_numpy(float)
    who = pd.factorize(np.array(people))[0]
    spread = np.random.default_rng(0).uniform(0.25, 0.75, who.max() + 1)[who]
    return along.cat.codes.to_numpy() - 0.4 + 0.8 * (groups.codes + spread) / len(groups.categories)


def _join_sessions(axes: Axes, x: np.ndarray, behind: Behind) -> None:
    points = pd.DataFrame({"x": x, "y": behind.adjusted, "who": behind.people}).sort_values("x")
    repeated = points[points["who"].duplicated(keep=False)]
    if repeated["who"].nunique() <= _MOST_JOINED:
        for _, own in repeated.groupby("who"):
            axes.plot(own["x"], own["y"], color=MUTED, lw=0.4, alpha=0.4, zorder=0)


def _subject_of(behind: Behind, regression: Regression) -> tuple[str, str]:
    """Give the title, and the name of the value."""
    test = behind.test

    def cluster(key: str) -> str:
        return f"{test[key]} ({regression.cluster_names[test[key] - 1]})"

    if behind.frame == "loadings":
        return f"{test['region']}, in cluster {cluster('cluster')}", "Loading"
    if behind.frame == "networks":
        side = {"L": "Left ", "R": "Right "}.get(test["hemisphere"], "")
        return f"{side}{test['network_name']}, in cluster {cluster('cluster')}", "Mean loading"
    if test["measure"] == "amplitude":
        return f"Cluster {cluster('cluster_a')}", "Relative amplitude"
    return f"Clusters {cluster('cluster_a')} and {cluster('cluster_b')}", "Correlation"


def _notes(behind: Behind) -> list[str]:
    test = behind.test
    adjusted = f", adjusted for {listing(behind.others)}" if behind.others else ""
    notes = [f"{len(set(behind.people)):,} people{adjusted}."]
    if behind.n_candidates > 1:
        notes.append(f"The strongest of {behind.n_candidates:,} tests, so overstated.")
    return [
        *notes,
        f"Change, {contrast_of(test['term'], test['level'], test['reference'])}: "
        f"{test['estimate']:.2g} ({test['ci_low']:.2g} to {test['ci_high']:.2g}), "
        f"q = {test['q']:.2g}.",
    ]
