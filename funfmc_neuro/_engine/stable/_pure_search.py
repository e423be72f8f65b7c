"""The search for pure parcels in the factor subspace, for a stack of samples at once."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._clusters import Clusters, averaging_matrix
from ._subspace import varimax_start, vertex_start

_MAX_PASSES = 10


def search(axes: np.ndarray, tolerance: float) -> Clusters:
    """Find the pure sets in principal axes L, and the loadings L (Wᵀ L)⁻¹ with no row pinned.

    The varimax start replicates best on real cohorts, which have no sharp corners. But it settles
    on mixed parcels when those far outnumber the pure ones, and true pure parcels then show
    absolute loadings that sum well above 1. The corner start wins if it halves that excess.
    """
    # Slow to admit and slow to expel, so that the sets do not wander along a gradient.
    simple, simple_excess = _settle(axes, varimax_start(axes), tolerance, inertia=2)
    corners, corner_excess = _settle(axes, vertex_start(axes), tolerance, inertia=1)
    pure = np.where((corner_excess < simple_excess / 2)[:, None, None], corners, simple)
    return Clusters(pure.astype(np.int8), _express_in_means(axes, pure))


def _settle(
    axes: np.ndarray, start: np.ndarray, tolerance: float, inertia: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pick sets and re-express L in their means, in turn. Also give the largest row sum less 1."""
    pure, loadings = _pick_sets(start, tolerance), np.empty(axes.shape)
    moving = np.arange(len(axes))
    for _ in range(_MAX_PASSES):
        previous = pure[moving]
        loadings[moving] = expressed = _express_in_means(axes[moving], previous)
        leeway = np.where(previous != 0, tolerance * inertia, tolerance / inertia)
        pure[moving] = picked = _pick_sets(expressed, leeway)
        if not len(moving := moving[(picked != previous).any(axis=(1, 2))]):
            break
    return pure, np.abs(loadings).sum(axis=2).max(axis=1) - 1


def _express_in_means(axes: np.ndarray, pure: np.ndarray) -> np.ndarray:
    means = averaging_matrix(pure).mT @ axes
    try:
        return axes @ np.linalg.inv(means)
    except np.linalg.LinAlgError:
        return axes @ np.linalg.pinv(means)


def _pick_sets(loadings: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Keep each cluster's two purest parcels, and those within `tolerance` of their mean purity."""
    clusters = np.arange(loadings.shape[2])
    squares = np.square(loadings)
    others = (np.vecdot(loadings, loadings)[:, :, None] - squares).clip(min=0)
    purity = np.abs(loadings) - np.sqrt(others)
    leads = squares.argmax(axis=2)[:, :, None] == clusters
    for sample in np.flatnonzero(leads.sum(axis=1).min(axis=1) < 2):
        # Some cluster leads too few parcels, so deal two to each before the rest follow their lead.
        parcels, seats = linear_sum_assignment(np.repeat(purity[sample], 2, axis=1), maximize=True)
        leads[sample, parcels] = (seats // 2)[:, None] == clusters
    purity = np.where(leads, purity, -np.inf)
    second, best = np.split(np.partition(purity, -2, axis=1)[:, -2:], 2, axis=1)
    members = purity >= np.minimum(second, (best + second) / 2 - tolerance)
    return np.copysign(members, loadings) + 0.0
