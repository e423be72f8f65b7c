"""The people behind one result of a regression, and the response that people share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._atlas.naming import capitalised
from .._cohort.cohort import Headcount
from .._drawing.canvas import (
    LITERAL,
    MUTED,
    PAGE_WIDTH,
    SMALL,
    AnyFigure,
    Clusters,
    add_footnote,
    choose_clusters,
    label_axes,
    new_figure,
    own_axes,
    shorten,
    size_in_inches,
    wrap_title,
)
from .._drawing.colours import LINE, SERIES_COLOURS
from .._model.findings import strongest
from .._model.regression import AdjustedValues, Regression, check_term, people_behind
from .._model.shared_response import SharedResponse
from .._support.wording import join_words
from ._matrices import titles_in

_NAME_WIDTH = 1.7  # inches


# The people behind one result of a regression.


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
        many loadings, as a row of ``omnibus`` or ``clusters`` does, the strongest is drawn. For a
        term with no significant loading, that is a significant network or connection, if any.
    figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    behind = people_behind(regression, _found(regression, row) if isinstance(row, str) else row)
    (panel,) = own_axes(new_figure(figure, 4.8, 3.6).add_subplot() if axes is None else axes, 1)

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
    title = capitalised(title) if behind.test["significant"] else f"Not significant: {title}"
    label_axes(panel, title=wrap_title(title, size_in_inches(panel)[0]))
    panel.set_xlabel(shorten(names[0], 50), **LITERAL)
    panel.set_ylabel(f"{measure}, adjusted" if behind.others else measure)
    if _is_factor(along):
        levels = [shorten(level, 18) for level in along.cat.categories]
        panel.set_xticks(range(len(levels)), levels, rotation=90 * (len(levels) > 5), **LITERAL)
        panel.set_xlim(-0.6, len(levels) - 0.4)
    if len(groups.categories) > 1:
        for text in panel.legend(frameon=False, fontsize=SMALL, handletextpad=0).get_texts():
            text.set(**LITERAL)
    if axes is None:
        add_footnote(panel.figure, *_notes(behind, regression))
    return panel.figure


def _found(regression: Regression, term: str) -> Any:
    """Give a term's strongest significant row, or else the term."""
    term = check_term(regression, term)
    for frame in (regression.loadings, regression.networks, regression.connections):
        if len(tests := frame[(frame["term"] == term) & frame["significant"]]):
            return term if frame is regression.loadings else tests.loc[strongest(tests)]
    return term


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


def _join_sessions(axes: Axes, x: np.ndarray, behind: AdjustedValues) -> None:
    points = pd.DataFrame({"x": x, "y": behind.adjusted, "who": behind.people}).sort_values("x")
    repeated = points[points["who"].duplicated(keep=False)]
    if paths := [own[["x", "y"]].to_numpy() for _, own in repeated.groupby("who")]:
        alpha = float(np.clip(30 / len(paths), 0.05, 0.5))
        axes.add_collection(LineCollection(paths, color=MUTED, lw=0.4, alpha=alpha, zorder=0))


def _subject_of(behind: AdjustedValues, regression: Regression) -> tuple[str, str]:
    """Give the title, and the name of the value."""
    test = behind.test

    def cluster(key: str) -> str:
        return f"{test[key]} ({regression.cluster_labels[test[key] - 1]})"

    if behind.frame == "loadings":
        place = test["region"] + ("" if test["region"] == test["name"] else f" ({test['name']})")
        return f"{place}, in cluster {cluster('cluster')}", "Loading"
    if behind.frame == "networks":
        side = {"L": "left ", "R": "right "}.get(test["hemisphere"], "")
        return f"{side}{test['network_name']}, in cluster {cluster('cluster')}", "Mean loading"
    if behind.frame == "synchrony":
        return f"cluster {cluster('cluster')}", "Correlation with other people"
    return f"clusters {cluster('cluster_a')} and {cluster('cluster_b')}", "Correlation"


def _notes(behind: AdjustedValues, regression: Regression) -> list[str]:
    test = behind.test
    others = join_words([regression.design.label(term) for term in behind.others] or [""])
    who = Headcount(len(set(behind.people)), len(behind.people))
    notes = [f"{who}, adjusted for {others}." if others else f"{who}."]
    if behind.n_candidates > 1:
        notes.append(f"The strongest of {behind.n_candidates:,} tests, so overstated.")
    return [
        *notes,
        f"Change, {regression.design.describe(test['term'], test['level'], test['reference'])}: "
        f"{test['estimate']:.2g} ({test['ci_low']:.2g} to {test['ci_high']:.2g}), "
        f"q = {test['q']:.2g}.",
        f"{regression.credit}.",
    ]


# Each cluster's shared time course, beside its intersubject correlation.


def plot_shared_response(
    shared: SharedResponse, *, clusters: Clusters = None, figure: AnyFigure | None = None
) -> AnyFigure:
    """Draw what follows the film: each cluster's mean time course and how far people share it.

    Parameters
    ----------
    shared : SharedResponse
        What `FunFMC.shared_response` gave.
    clusters, figure
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    isc = shared.isc.iloc[choose_clusters(clusters, len(shared.isc))]
    table = shared.time_courses[shared.time_courses["cluster"].isin(isc["cluster"])]
    clock = "time" if table["time"].notna().all() else "volume"
    # One axes holds all the courses, one under the other and on one scale.
    step = max(1.0, 2.1 * np.nanmax(table[["ci_low", "ci_high"]].abs().to_numpy(), initial=0))
    heights = -step * np.arange(len(isc))

    figure = new_figure(figure, PAGE_WIDTH, 1.15 + len(isc) * (0.62 if len(isc) < 12 else 0.45))
    courses, bars = figure.subplots(1, 2, width_ratios=(4, 1.15))
    for height, cluster in zip(heights, isc["cluster"], strict=True):
        own = table[table["cluster"] == cluster]
        low, mean, high = own[["ci_low", "mean", "ci_high"]].to_numpy().T + height
        courses.axhline(height, color=MUTED, lw=0.3)
        courses.fill_between(own[clock], low, high, color=LINE, alpha=0.25, lw=0)
        courses.plot(own[clock], mean, color=LINE, lw=0.5)
    for start in own.groupby("run")[clock].min().iloc[1:]:
        courses.axvline(start, color="black", lw=0.5, ls=":")
    bars.barh(heights, isc["isc"], 0.45 * step, color=LINE)
    bars.hlines(heights, isc["ci_low"], isc["ci_high"], color="black", lw=0.8)
    bars.axvline(0, color="black", lw=0.6)

    names = [wrap_title(title, _NAME_WIDTH, SMALL) for title in titles_in(isc)]
    label_axes(courses, title="Shared time course", x="Seconds" if clock == "time" else "Volume")
    label_axes(bars, title="Between people", x="Mean correlation")
    courses.set_yticks(heights, names, **LITERAL)
    courses.set_xlim(table[clock].min(), table[clock].max())
    bars.set_yticks([])
    bars.set_xlim(right=max(0.2, bars.get_xlim()[1]))
    for panel in (courses, bars):
        panel.set_ylim(heights[-1] - step / 2, step / 2)
        panel.spines["left"].set_visible(False)
    add_footnote(
        figure,
        f"Bands and lines: {100 * (1 - shared.alpha):g}% intervals over people.",
        f"Each row is {step:.1f} standard deviations of one person's time course high.",
        f"{shared.credit}.",
    )
    return figure
