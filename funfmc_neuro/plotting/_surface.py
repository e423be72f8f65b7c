"""Loadings, overlap, effects, dense maps and any other values on the brain."""

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from .. import _defaults
from .._atlas.atlas import MESH_SIZES
from .._atlas.geometry import Surface
from .._atlas.load import AtlasLike, atlas_from_table
from .._drawing.brain import DEFAULT_VIEWS, brain_of, brain_of_vertices, brain_of_voxels
from .._drawing.canvas import AnyFigure, Clusters, choose_clusters, shorten
from .._drawing.colours import count_scale, diverging, sequential, value_scale
from .._drawing.views import Viewpoint
from .._engine.intervals import Correction
from .._model.dense import DenseMaps
from .._model.estimator import FunFMC, result_of
from .._model.inference import significant_loadings
from .._model.maps import MapSource, parcel_maps, placeless_maps
from .._model.regression import Regression
from .._support.errors import InputError
from .._support.wording import distinct
from ._matrices import describe_tests, level_tests
from ._pictures import Picture, draw_pictures


def plot_surface(
    source: MapSource,
    *,
    atlas: AtlasLike | None = None,
    clusters: Clusters = None,
    threshold: float | None = None,
    alpha: float | None = None,
    correction: Correction = _defaults.CORRECTION,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
    outlines: bool = True,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    figure: AnyFigure | None = None,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> AnyFigure:
    """Draw each cluster's loadings, or any values, on the brain and on one colour scale.

    The cortex is drawn on both hemispheres, with slices of any subcortex beside them. A volume that
    is not in MNI space is drawn in axial slices, and parcels with no known place as a heat map.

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
        The form of the cortex. It does not apply to slices or a heat map.
    views : str or sequence of str, default=("lateral", "medial")
        Any of these two, ``"dorsal"``, ``"ventral"``, ``"anterior"`` and ``"posterior"``. Or
        ``"axial"`` alone, for slices of the atlas's volume.
    outlines : bool, default=True
        Whether to outline every parcel.
    vmin : float, optional
        Start a sequential scale here. By default the scale is symmetric about zero, or starts at
        zero if no value is negative.
    vmax : float, optional
        The top of the scale. Defaults to 1 for a model, and else to the largest value.
    cmap : str or matplotlib.colors.Colormap, optional
        Defaults to blue and red, to yellow and red from zero, or to viridis with `vmin`.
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
    maps = placeless_maps(source, atlas)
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

    # A model has one scale, whichever of its clusters are drawn.
    scale = value_scale(
        maps.values if label else maps.values[:, chosen],
        threshold=threshold,
        vmin=vmin,
        vmax=vmax,
        cmap=cmap,
        label=label,
    )
    reasons = [] if alpha is None else ["Not significant"]
    if threshold:
        size = "|{}|" if (maps.values < 0).any() else "{}"
        reasons.append(f"{size.format(label or 'Value')} ≤ {threshold:g}")
    pictures = [
        Picture(maps.titles[k], maps.values[:, k], hidden[:, k], maps.pure[:, k]) for k in chosen
    ]
    return draw_pictures(
        pictures,
        [maps.atlas.name, maps.credit],
        scale,
        brain_of(maps.atlas, surface, views),
        outlines=outlines,
        blank_label=" or ".join(reasons),
        note=test,
        colorbar=colorbar,
        figure=figure,
        axes=axes,
    )


def plot_overlap(
    model: FunFMC,
    threshold: float = _defaults.THRESHOLD,
    *,
    effective: bool = False,
    atlas: AtlasLike | None = None,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
    outlines: bool = True,
    figure: AnyFigure | None = None,
    axes: Axes | None = None,
) -> AnyFigure:
    """Draw how many clusters each parcel follows, as far as the intervals support it.

    Parameters
    ----------
    model : FunFMC
        A fitted model.
    threshold : float, default=0.1
        A parcel follows the clusters in which its loading's 95% interval lies wholly above this:
        ``positive`` of ``model.membership_table()``. With too few people for intervals, the loading
        itself counts, and the key says so.
    effective : bool, default=False
        Draw ``effective_clusters`` of ``model.membership_table()`` instead, which needs no
        threshold.
    atlas, surface, views, outlines, figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    maps = placeless_maps(model, atlas)
    table = model.membership_table(threshold)
    if effective:
        values = table["effective_clusters"].to_numpy(float, na_value=np.nan)
        top = max(2.0, np.ceil(np.nanmax(values, initial=1)))
        label = "Effective number of clusters"
        scale = value_scale(values, vmin=1, vmax=top, cmap=sequential(), label=label)
    else:
        if result_of(model).can_test:
            counts = table["positive"].map(lambda own: own.count(",") + 1, na_action="ignore")
            label = f"Clusters in which the loading's 95% interval is above {threshold:g}"
        else:
            counts = pd.Series((maps.values > threshold).sum(axis=1))
            label = f"Clusters with a loading above {threshold:g}, untested"
        values = np.where(table["n_clusters"].isna(), np.nan, counts.astype(float).fillna(0))
        scale = count_scale(int(np.nanmax(values, initial=1)), label)
    picture = Picture("Overlap of the clusters", values)
    brain = brain_of(maps.atlas, surface, views)
    credits = maps.atlas.name, maps.credit
    return draw_pictures(
        [picture], credits, scale, brain, outlines=outlines, figure=figure, axes=axes
    )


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
        One of its terms or contrasts, or the only column of a term.
    level : str, optional
        The level to set against the reference, for a factor with more than two.
    significant_only : bool, default=False
        Hide the other loadings. Showing them, faintly, tells a pattern from a lone parcel.
    atlas, clusters, surface, views, outlines, vmax, figure, axes
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    term, tests, change = level_tests(regression, "loadings", term, level)

    def by_parcel(column: str) -> np.ndarray:
        table = tests.pivot(index="index", columns="cluster", values=column)
        return table.reindex(regression.parcels["index"]).to_numpy(float)

    atlas = atlas or regression.atlas or atlas_from_table("", regression.parcels)
    maps = parcel_maps(by_parcel("estimate"), atlas)
    significant = by_parcel("significant") == 1
    chosen = choose_clusters(clusters, len(regression.cluster_names))
    q = regression.clusters.loc[regression.clusters["term"] == term, "q"].to_numpy()
    # A cluster can change as a whole with no significant loading. These then show where it does.
    is_leading = (by_parcel("p") <= regression.alpha) & (q <= regression.alpha)
    is_strong = significant if significant_only else significant | is_leading
    pictures = [
        Picture(
            f"Cluster {k + 1} (q = {q[k]:.2g}): {regression.cluster_labels[k]}",
            maps.values[:, k],
            hidden=~significant[:, k] & significant_only,
            marked=significant[:, k] & (not significant_only),
            faint=~is_strong[:, k],
        )
        for k in chosen
    ]
    # The scale ends at the largest finding, which a noisy parcel would otherwise leave pale.
    sizes = np.abs(np.nan_to_num(maps.values[:, chosen]))
    reach = sizes[is_strong[:, chosen]].max(initial=0) or sizes.max()
    label = f"Change in loading, {shorten(change, 50)}"
    notes = [] if significant[:, chosen].any() else ["No single loading is significant."]
    if not significant_only:
        notes.append(
            "A loading is faint unless it is significant, or passes uncorrected in a cluster "
            "that is."
        )
    notes += [describe_tests(regression), "A title's q is for the whole cluster."]
    return draw_pictures(
        pictures,
        [maps.atlas.name, regression.credit],
        value_scale(
            sizes, vmax=(reach or None) if vmax is None else vmax, cmap=diverging(), label=label
        ),
        brain_of(maps.atlas, surface, views),
        outlines=outlines,
        blank_label="Not significant" if significant_only else "",
        marked_label="Significant",
        note=" ".join(notes),
        figure=figure,
        axes=axes,
    )


def plot_person(
    model: FunFMC,
    X: Any,
    subject: str | int,
    *,
    clusters: Clusters = None,
    threshold: float = _defaults.THRESHOLD,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Draw one person's best loadings beside the group's, on one scale.

    Parameters
    ----------
    model : FunFMC
        A fitted model.
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `FunFMC.subject_loadings`, whose estimates under ``shrink=True`` are drawn.
    subject : str or int
        An ID among the cohort's ``subjects``, or a position in `X`, counted from 0.
    clusters, threshold, surface, views, figure
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    maps, subjects = placeless_maps(model, None), list(getattr(X, "subjects", []))
    row = subjects.index(subject) if subject in subjects else subject
    if not isinstance(row, int | np.integer) or not 0 <= row < len(X):
        choices = distinct(subjects) if subjects else f"0 to {len(X) - 1}"
        raise InputError(f"X has no subject {subject!r}. Choose from {choices}.")
    own = model.subject_loadings(X[row : row + 1], shrink=True)[0]
    name = subjects[row] if subjects else f"X[{row}]"
    pictures = [
        picture
        for k in choose_clusters(clusters, len(maps.names))
        for picture in [Picture(maps.titles[k], maps.values[:, k]), Picture(name, own[:, k])]
    ]
    # Small negative loadings are hidden, and so leave a non-negative fit its own scale.
    both = np.hstack([maps.values, own])
    scale = value_scale(both[abs(both) > threshold], threshold=threshold, vmax=1, label="Loading")
    return draw_pictures(
        pictures,
        [maps.atlas.name, maps.credit],
        scale,
        brain_of(maps.atlas, surface, views),
        outlines=True,
        blank_label=f"|Loading| ≤ {threshold:g}",
        note="Each pair has the group first. The person's map is drawn toward the group's as far "
        "as their scan is noisy, and one scan cannot tell a trait from that day's state.",
        paired=True,
        figure=figure,
        axes=None,
    )


def plot_dense(
    dense: DenseMaps,
    subject: str | None = None,
    *,
    clusters: Clusters = None,
    threshold: float = _defaults.THRESHOLD,
    surface: Surface = "inflated",
    views: Viewpoint | Sequence[Viewpoint] = DEFAULT_VIEWS,
    vmax: float | None = None,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Draw the loadings at every vertex of the cortex, or at every voxel of some axial slices.

    For other cuts, pass ``dense.loadings`` to nilearn's plots.

    Parameters
    ----------
    dense : DenseMaps
        What `dense_maps` gave.
    subject : str, optional
        One of ``dense.people``, to draw beside the group.
    vmax : float, optional
        The top of the scale. By default it leaves a thousandth of the values beyond it.
    clusters, threshold, surface, views, figure
        As in `plot_surface`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if subject is not None and subject not in dense.people:
        raise InputError(f"There is no subject {subject!r}. Choose from {distinct(dense.people)}.")
    images: list[Any] = [dense.loadings, *([] if subject is None else [dense.people[subject]])]
    if isinstance(dense.loadings, nib.Nifti1Image):
        mask = np.count_nonzero(np.asarray(dense.loadings.dataobj), axis=-1) > 0
        brain = brain_of_voxels(mask, dense.loadings.affine)
        values = np.array([np.asarray(image.dataobj)[mask] for image in images])
    else:
        cortex = np.array([dense.cortex(image) for image in images])
        if cortex.shape[2] not in MESH_SIZES.values():
            raise InputError("These maps have no cortex to draw. Open their file in Workbench.")
        mesh = "fsLR" if cortex.shape[2] == MESH_SIZES["fsLR"] else "fsaverage5"
        brain = brain_of_vertices(mesh, surface, views)
        values = cortex[:, :, : MESH_SIZES[mesh]].reshape(len(images), -1, cortex.shape[3])
    chosen = choose_clusters(clusters, len(dense.names))
    pictures = [
        Picture(str(title), own[:, k])
        for k in chosen
        for title, own in zip([f"Cluster {k + 1}: {dense.names[k]}", subject], values, strict=False)
    ]
    vmax = vmax or float(np.nanquantile(np.abs(values[0]), 0.999)) or None
    return draw_pictures(
        pictures,
        [dense.credit],
        value_scale(values, threshold=threshold, vmax=vmax, cmap=diverging(), label="Loading"),
        brain,
        outlines=False,
        blank_label=f"|Loading| ≤ {threshold:g}",
        note="Only the cortex is shown." if dense.extension == ".dscalar.nii" else "",
        paired=subject is not None,
        figure=figure,
        axes=None,
    )
