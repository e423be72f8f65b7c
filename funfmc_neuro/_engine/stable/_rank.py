"""The stable method's choice of K: the most clusters that all replicate."""

from collections.abc import Sequence

import numpy as np

from ..._errors import NoClustersError
from .._clusters import Clusters, factor_traces
from .._replication import BEYOND_CHANCE, REPRODUCIBLE, Halves, split_cosines


def pure_covariance_z(traces: np.ndarray, pure: np.ndarray) -> float:
    """Give the weakest pure set's covariance, in standard deviations of independent parcels.

    `traces` holds T for the whole sample, then for the halves of each split. Cosines alone can
    pass in noise when there are few parcels or a few loud ones: both halves then pick the same
    pair, and its two loadings of ±1 outweigh the rest.
    """
    variances = np.diagonal(traces, axis1=1, axis2=2)
    if len(variances) == 1:
        return np.nan
    # A variance has twice the sampling variance of a null covariance; a difference of halves, 4×.
    null_variance = np.square((variances[1::2] - variances[2::2]) / variances[0]).mean() / 8
    members = np.abs(pure)
    sizes = members.sum(axis=0)
    pair_products = (variances[0] @ members) ** 2 - np.square(variances[0]) @ members
    null_sd = np.sqrt(2 * null_variance * pair_products) / (sizes * (sizes - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((np.diag(factor_traces(traces[0], pure)) / null_sd).min())


def choose_rank(
    candidates: Sequence[tuple[Clusters, Sequence[Halves]]], traces: np.ndarray
) -> tuple[int, dict[str, np.ndarray]]:
    """Return the chosen candidate's position and the selection curve. They count up from K = 1."""
    medians = [np.median(split_cosines(whole, halves), axis=0) for whole, halves in candidates]
    weakest = np.array([median.min() for median in medians])
    evidence = np.array([pure_covariance_z(traces, whole.pure) for whole, _ in candidates])
    passing = np.flatnonzero((weakest >= REPRODUCIBLE) & (evidence >= BEYOND_CHANCE))
    selection = {
        "n_clusters": np.arange(1, len(candidates) + 1),
        "reproducibility": weakest,
        "mean_reproducibility": np.array([median.mean() for median in medians]),
        "pure_covariance_z": evidence,
        "selected": np.isin(np.arange(len(candidates)), passing[-1:]),
    }
    if len(passing):
        return int(passing[-1]), selection
    best = weakest.argmax()
    shortfall = (
        f"and {REPRODUCIBLE} is needed"
        if weakest[best] < REPRODUCIBLE
        else f"but its pure parcels covary no more than chance allows (z = {evidence[best]:.1f})"
    )
    raise NoClustersError(
        "No cluster replicates between halves of the subjects: the best reproducibility was "
        f"{weakest[best]:.2f}, at K = {best + 1}, {shortfall}. Add subjects or check the "
        "denoising. To look at a fit anyway, set n_clusters.",
        selection,
    )
