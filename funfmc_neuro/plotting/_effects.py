"""A term's effect on the loadings, on the brain."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .._anatomy import Surface
from .._atlas import AtlasLike, atlas_from_table
from .._brain import DEFAULT_VIEWS, Viewpoint, brain_of
from .._canvas import AnyFigure, Clusters, choose_clusters, shorten, value_scale
from .._cohort import listed
from .._errors import InputError
from .._estimator import Regression, check_term
from .._maps import parcel_maps
from .._naming import contrast_of
from ._pictures import Picture, draw_pictures


def plot_effect(
    regression: Regression,
    term: str,
    level: str | None = None,
    *,
    significant_only: bool = False,
    atlas: AtlasLike | None = None,
    clusters: Clusters = None,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
    outlines: bool = True,
    vmax: float | None = None,
    figure: AnyFigure | None = None,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> AnyFigure:
    """Draw how each cluster's loadings change with a term, edging the significant ones in black.

    Parameters
    ----------
    regression : Regression
        What `FunFMC.regress` gave.
    term : str
        One of its terms, or the only column of one.
    level : str, optional
        The level to set against the reference, for a factor with more than two.
    significant_only : bool, default=False
        Hide the other loadings. Showing them tells a pattern from a lone parcel.
    atlas, clusters, surface, views, outlines, vmax, figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    term = check_term(regression, term)
    tests = regression.loadings[regression.loadings["term"] == term]
    levels = list(tests["level"].unique())
    if str(level or "") not in levels and (level is not None or len(levels) > 1):
        choices = (
            f"Choose from {listed(levels)}." if any(levels) else "It has none: leave that out."
        )
        raise InputError(f"level={level!r} is not one level of {term} to draw. {choices}")
    tests = tests[tests["level"] == (levels[0] if level is None else str(level))]

    def by_parcel(column: str) -> np.ndarray:
        table = tests.pivot(index="index", columns="cluster", values=column)
        return table.reindex(regression.parcels["index"]).to_numpy(float)

    atlas = atlas or regression.atlas or atlas_from_table("", regression.parcels)
    maps = parcel_maps(by_parcel("estimate"), atlas)
    significant = by_parcel("significant") == 1
    chosen = choose_clusters(clusters, len(regression.cluster_names))
    q = regression.clusters.loc[regression.clusters["term"] == term, "q"].to_numpy()
    pictures = [
        Picture(
            f"Cluster {k + 1} (q = {q[k]:.2g}): {regression.cluster_names[k]}",
            maps.values[:, k],
            ~significant[:, k] & significant_only,
            significant[:, k] & (not significant_only),
        )
        for k in chosen
    ]
    contrast = contrast_of(term, *tests[["level", "reference"]].iloc[0])
    label = f"Change in loading, {shorten(contrast, 50)}"
    return draw_pictures(
        pictures,
        maps,
        value_scale(maps.values[:, chosen], threshold=None, vmax=vmax, label=label),
        brain_of(maps.atlas, surface, views),
        outlines=outlines,
        blank_label="Not significant" * significant_only,
        marked_label="Significant",
        note=f"Formula: {regression.formula}. Tests at level {regression.alpha:g}, with correction "
        f"{regression.correction}. A title's q is for the whole cluster.",
        figure=figure,
        axes=axes,
    )
