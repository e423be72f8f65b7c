"""Each cluster's shared time course, beside its intersubject correlation."""

import numpy as np

from .._canvas import (
    LINE,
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
    wrap_title,
)
from .._estimator import SharedResponse

_NAME_WIDTH = 1.7  # inches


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

    names = [
        wrap_title(f"Cluster {number}: {name}", _NAME_WIDTH, SMALL)
        for number, name in zip(isc["cluster"], isc["cluster_name"], strict=True)
    ]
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
    )
    return figure
