"""The choice of K: the most clusters that all replicate."""

from collections.abc import Sequence

import numpy as np

from ..._errors import NoClustersError
from .._clusters import factor_traces
from .._replication import BEYOND_CHANCE
from ._half_fits import REPLICATES, Candidate

_CLOSE = 2  # standard errors from the line


def pure_covariance_z(candidate: Candidate, traces: np.ndarray) -> float:
    """Give the weakest pure set's covariance, in standard deviations of independent parcels.

    Cosines alone can pass in noise when there are few parcels or a few loud ones: both halves then
    pick the same pair, and its two loadings of ±1 outweigh the rest.
    """
    if not candidate.halves:
        return np.nan
    null_variance = np.mean(candidate.null_variances)
    pure, variances = candidate.whole.pure.astype(float), np.diag(traces)
    members = np.abs(pure)
    sizes = members.sum(axis=0)
    pair_products = (variances @ members) ** 2 - np.square(variances) @ members
    null_sd = np.sqrt(2 * null_variance * pair_products) / (sizes * (sizes - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((np.diag(factor_traces(traces, pure)) / null_sd).min())


def select(candidates: Sequence[Candidate], traces: np.ndarray) -> dict[str, np.ndarray]:
    """Give the selection curve of `candidates`, which count up from K = 1."""
    weakest = np.array([candidate.reproducibility.min() for candidate in candidates])
    evidence = np.array([pure_covariance_z(candidate, traces) for candidate in candidates])
    replicates = (weakest >= REPLICATES) & (evidence >= BEYOND_CHANCE)
    selection = {
        "n_clusters": np.arange(1, len(candidates) + 1),
        "reproducibility": weakest,
        "mean_reproducibility": np.array([each.reproducibility.mean() for each in candidates]),
        "pure_covariance_z": evidence,
        "selected": np.isin(np.arange(len(candidates)), np.flatnonzero(replicates)[-1:]),
        "replicates": replicates,
        "se": np.array([candidate.error for candidate in candidates]),
        "n_splits": np.array([len(candidate.cosines) for candidate in candidates]),
    }
    if replicates.any():
        return selection
    best = weakest.argmax()
    shortfall = (
        f"and {REPLICATES} is needed"
        if weakest[best] < REPLICATES
        else f"but its pure parcels covary no more than chance allows (z = {evidence[best]:.1f})"
    )
    raise NoClustersError(
        "No cluster replicates between halves of the subjects: the best reproducibility was "
        f"{weakest[best]:.2f}, at K = {best + 1}, {shortfall}. Add subjects or check the "
        "denoising. To look at a fit anyway, set n_clusters.",
        selection,
    )


def close_calls(selection: dict[str, np.ndarray]) -> np.ndarray:
    """Find the rows so near the line that other splits might have led to another K."""
    is_near = np.abs(selection["reproducibility"] - REPLICATES) < _CLOSE * selection["se"]
    could_decide = np.logical_or.accumulate(selection["selected"])
    return np.flatnonzero(
        is_near & could_decide & (selection["pure_covariance_z"] >= BEYOND_CHANCE)
    )
