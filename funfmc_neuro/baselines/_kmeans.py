"""Functional k-means on the L² distance between parcels."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.cluster import KMeans

from ._points import check_count, check_curves, parcel_points


def functional_kmeans(
    curves: ArrayLike, n_clusters: int, *, n_init: int = 10, random_state: int | None = 0
) -> np.ndarray:
    """Cluster parcels by k-means on the L² distance between their curves.

    The squared distance between two parcels is the integral of their squared difference, by the
    trapezoidal rule, summed over subjects.

    Parameters
    ----------
    curves : array-like of shape (n_subjects, n_times, n_parcels)
        Series on equally spaced time points.
    n_clusters : int
        The number of clusters.
    n_init : int, default=10
        The number of starts, each from parcels drawn at random. The tightest result is kept.
    random_state : int or None, default=0
        Seeds the starts.

    Returns
    -------
    labels : ndarray of shape (n_parcels,)
        Each parcel's cluster, from 0.

    Examples
    --------
    >>> from funfmc_neuro.simulation import make_scenario
    >>> labels = functional_kmeans(make_scenario("II", 50).timeseries, 2)
    >>> np.bincount(labels).tolist()
    [25, 25]
    """
    check_count("n_init", n_init, 1)
    points = l2_points(check_curves(curves, n_clusters))
    kmeans = KMeans(n_clusters, init="random", n_init=n_init, random_state=random_state)
    return kmeans.fit_predict(points)


def l2_points(curves: np.ndarray) -> np.ndarray:
    """Give one point for each parcel, such that Euclidean distances are L² distances."""
    n_times = curves.shape[1]
    weights = np.full(n_times, 1 / (n_times - 1))
    weights[[0, -1]] /= 2
    return parcel_points(curves * np.sqrt(weights)[:, None])
