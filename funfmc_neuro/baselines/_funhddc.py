"""funHDDC: a mixture of curves in cluster-specific subspaces, with its model chosen by BIC."""

import contextlib
import logging

import numpy as np
from numpy.typing import ArrayLike
from sklearn.cluster import KMeans

from .._engine import PAPER_N_BASIS, SPLINE_ORDER, Basis
from .._errors import NoClustersError
from ._mixture import MODELS, CollapsedError, Mixture, fit_mixture
from ._points import check_count, check_curves, parcel_points

_N_STARTS = 10

_logger = logging.getLogger(__name__)


def funhddc(
    curves: ArrayLike,
    n_clusters: int,
    *,
    n_basis: int = PAPER_N_BASIS,
    random_state: int | None = 0,
) -> np.ndarray:
    """Cluster parcels with a reimplementation of funHDDC.

    Each cluster is a Gaussian over the parcels' B-spline coefficients, with large variances in a
    subspace of its own and one small variance outside it (Bouveyron and Jacques, 2011; Schmutz
    et al., 2020). EM starts from k-means, and Cattell's scree test at 0.2 sets each subspace's
    dimension. Of the models AkjBkQkDk, AkBkQkDk, ABkQkDk and AkjBQkDk, the one with the lowest
    BIC is kept, and logged. The results have not been compared with the R package's.

    Parameters
    ----------
    curves : array-like of shape (n_subjects, n_times, n_parcels)
        Series on equally spaced time points.
    n_clusters : int
        The number of clusters.
    n_basis : int, default=10
        The number of cubic B-splines for each curve. Shorter series stand for themselves.
    random_state : int or None, default=0
        Seeds k-means.

    Returns
    -------
    labels : ndarray of shape (n_parcels,)
        Each parcel's most probable cluster, from 0.

    Raises
    ------
    NoClustersError
        If a cluster collapses under all four models.
    """
    curves = check_curves(curves, n_clusters)
    check_count("n_basis", n_basis, SPLINE_ORDER)
    coefficients = Basis.for_runs((curves.shape[1],), n_basis).project(curves)
    points = parcel_points(coefficients)
    labels = KMeans(n_clusters, n_init=_N_STARTS, random_state=random_state).fit_predict(points)
    mixture = best_mixture(points, coefficients[..., 0].size, np.eye(n_clusters)[labels])
    _logger.info("funHDDC chose the model %s, with a BIC of %.1f.", mixture.model, mixture.bic)
    return mixture.responsibilities.argmax(axis=1)


def best_mixture(points: np.ndarray, n_features: int, start: np.ndarray) -> Mixture:
    """Take the lowest BIC among the models that do not collapse, as the paper does."""
    mixtures = []
    for model in MODELS:
        with contextlib.suppress(CollapsedError):
            mixtures.append(fit_mixture(points, n_features, start, model))
    if not mixtures:
        raise NoClustersError(
            f"Under all four of funHDDC's models, one of the {start.shape[1]} clusters has too few "
            "distinct parcels to estimate its noise. Ask for fewer clusters."
        )
    return min(mixtures, key=lambda mixture: mixture.bic)
