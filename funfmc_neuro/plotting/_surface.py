"""Loadings, overlap and any other values on the cortical surface."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from .. import _defaults
from .._atlas import AtlasLike
from .._canvas import AnyFigure, Clusters, add_footnote, choose_clusters, count_scale, value_scale
from .._engine import Correction
from .._errors import InputError
from .._estimator import FunFMC, result_of, significant_loadings
from .._maps import MapSource, parcel_maps
from ._cortex import Cortex, Picture, draw_pictures
from ._mesh import Surface
from ._raster import View


def plot_surface(
    source: MapSource,
    *,
    atlas: AtlasLike | None = None,
    clusters: Clusters = None,
    threshold: float | None = None,
    alpha: float | None = None,
    correction: Correction = _defaults.CORRECTION,
    surface: Surface = "inflated",
    views: View | Sequence[View] = ("lateral", "medial"),
    outlines: bool = True,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    figure: AnyFigure | None = None,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> AnyFigure:
    """Draw each cluster's loadings, or any values, on both hemispheres and one colour scale.

    Pure parcels are edged in black, hidden parcels are white, and the medial wall and parcels
    with no value are grey.

    Parameters
    ----------
    source : FunFMC or array-like of shape (n_parcels,) or (n_parcels, n_maps)
        A fitted model, or values in the atlas's order. A pandas object is matched by its row
        labels when they are parcel names, or an index named ``index``, and its columns give
        the titles.
    atlas : Atlas, str or path-like, optional
        Defaults to the model's. Values need one.
    clusters : int or sequence of int, optional
        The clusters or columns to draw, counted from 1. Defaults to all.
    threshold : float, optional
        Hide absolute values up to this. Defaults to 0.1 for a model, unless `alpha` is given.
    alpha : float, optional
        Hide the loadings that ``model.inference(alpha, correction)`` does not find significant.
        Pure parcels are not tested, and stay.
    correction : str, default="fdr_bh"
        The correction for multiple tests that goes with `alpha`.
    surface : {"inflated", "pial"}, default="inflated"
        The form of fsaverage5 to draw on.
    views : str or sequence of str, default=("lateral", "medial")
        Any of these two, ``"dorsal"``, ``"ventral"``, ``"anterior"`` and ``"posterior"``.
    outlines : bool, default=True
        Whether to outline every parcel.
    vmin : float, optional
        Start a sequential scale here. By default the scale is symmetric about zero.
    vmax : float, optional
        The top of the scale. Defaults to 1 for a model, and else to the largest value.
    cmap : str or matplotlib.colors.Colormap, optional
        Defaults to blue and red, or to viridis with `vmin`.
    colorbar : bool, default=True
        Whether to draw the key.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to fill, best with ``layout="constrained"``.
    axes : matplotlib.axes.Axes or sequence of them, optional
        One for each cluster drawn, to hold all its views. No legend or footnote is added.

    Returns
    -------
    matplotlib.figure.Figure
    """
    maps = parcel_maps(source, atlas)
    cortex = Cortex.checked(surface, views, outlines)
    chosen = choose_clusters(clusters, len(maps.names))
    hidden = np.zeros(maps.values.shape, dtype=bool)
    label, test = "", ""
    if isinstance(source, FunFMC):
        label, vmax = "Loading", 1.0 if vmax is None else vmax
        if alpha is not None:
            result = result_of(source)
            hidden = ~(significant_loadings(result, alpha, correction) | maps.pure)
            test = f"Tests at level {alpha:g}, with correction {correction}. {result.test_caveat}"
        elif threshold is None:
            threshold = _defaults.THRESHOLD
    elif alpha is not None:
        raise InputError("alpha needs a fitted model. To hide some values, set them to 0.")

    scale = value_scale(
        maps.values[:, chosen], threshold=threshold, vmin=vmin, vmax=vmax, cmap=cmap, label=label
    )
    reasons = ["Not significant"] * (alpha is not None)
    if threshold:
        reasons.append(f"|{label or 'Value'}| ≤ {threshold:g}")
    pictures = [
        Picture(maps.names[k], maps.values[:, k], hidden[:, k], maps.pure[:, k]) for k in chosen
    ]
    figure = draw_pictures(
        pictures,
        maps,
        scale,
        cortex,
        blank_label=" or ".join(reasons),
        colorbar=colorbar,
        figure=figure,
        axes=axes,
    )
    if axes is None:
        add_footnote(figure, test, cortex.describe(), f"{maps.atlas.name}; {maps.credit}.")
    return figure


def plot_overlap(
    model: FunFMC,
    threshold: float = _defaults.THRESHOLD,
    *,
    atlas: AtlasLike | None = None,
    surface: Surface = "inflated",
    views: View | Sequence[View] = ("lateral", "medial"),
    outlines: bool = True,
    figure: AnyFigure | None = None,
    axes: Axes | None = None,
) -> AnyFigure:
    """Draw how many clusters each parcel belongs to.

    Parameters
    ----------
    model : FunFMC
        A fitted model.
    threshold : float, default=0.1
        A parcel belongs to the clusters on which its absolute loading is above this.
    atlas, surface, views, outlines, figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    maps = parcel_maps(model, atlas)
    cortex = Cortex.checked(surface, views, outlines)
    counts = model.membership_table(threshold)["n_clusters"].to_numpy(float, na_value=np.nan)
    scale = count_scale(
        int(np.nanmax(counts, initial=1)), f"Clusters with |loading| > {threshold:g}"
    )
    figure = draw_pictures(
        [Picture("Overlap of the clusters", counts)],
        maps,
        scale,
        cortex,
        blank_label="",
        colorbar=True,
        figure=figure,
        axes=axes,
    )
    if axes is None:
        add_footnote(figure, cortex.describe(), f"{maps.atlas.name}; {maps.credit}.")
    return figure
