"""The stable method's search for pure parcels in the factor subspace."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._clusters import averaging_matrix
from ._subspace import varimax_start, vertex_start

_MAX_PASSES = 10


def search_pure_sets(axes: np.ndarray, tolerance: float) -> np.ndarray:
    """Find the pure matrix (p, K) from the principal axes L.

    The varimax start replicates best on real cohorts, which have no sharp corners. But it settles
    on mixed parcels when those far outnumber the pure ones, and true pure parcels then show
    absolute loadings that sum well above 1. The corner start wins if it halves that excess.
    """
    # Slow to admit and slow to expel, so that the sets do not wander along a gradient.
    simple, simple_excess = _settle(axes, varimax_start(axes), tolerance, inertia=2)
    corners, corner_excess = _settle(axes, vertex_start(axes), tolerance, inertia=1)
    return corners if corner_excess < simple_excess / 2 else simple


def _settle(
    axes: np.ndarray, loadings: np.ndarray, tolerance: float, inertia: float
) -> tuple[np.ndarray, float]:
    """Pick sets and re-express L in their means, in turn. Also give the largest row sum less 1."""
    pure = _pick_sets(loadings, tolerance)
    for _ in range(_MAX_PASSES):
        loadings = _express_in_means(axes, pure)
        previous = pure
        pure = _pick_sets(loadings, np.where(pure != 0, tolerance * inertia, tolerance / inertia))
        if np.array_equal(pure, previous):
            break
    return pure, np.abs(loadings).sum(axis=1).max() - 1


def _express_in_means(axes: np.ndarray, pure: np.ndarray) -> np.ndarray:
    means = averaging_matrix(pure).T @ axes
    try:
        return axes @ np.linalg.inv(means)
    except np.linalg.LinAlgError:
        return axes @ np.linalg.pinv(means)


def _pick_sets(loadings: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Keep each cluster's two purest parcels, and those within `tolerance` of their mean purity."""
    n_clusters = loadings.shape[1]
    squares = np.square(loadings)
    others = (squares.sum(axis=1, keepdims=True) - squares).clip(min=0)
    purity = np.abs(loadings) - np.sqrt(others)
    leads = squares.argmax(axis=1)[:, None] == np.arange(n_clusters)
    if leads.sum(axis=0).min() < 2:
        # Some cluster leads too few parcels, so deal two to each before the rest follow their lead.
        parcels, seats = linear_sum_assignment(np.repeat(purity, 2, axis=1), maximize=True)
        leads[parcels] = (seats // 2)[:, None] == np.arange(n_clusters)
    purity[~leads] = -np.inf
    second, best = np.partition(purity, -2, axis=0)[-2:]
    members = purity >= np.minimum(second, (best + second) / 2 - tolerance)
    return np.where(members, np.where(loadings < 0, -1.0, 1.0), 0.0)
