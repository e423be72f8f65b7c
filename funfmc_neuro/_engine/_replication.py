"""Scoring a fit against independent fits to halves of the subjects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._clusters import Clusters, factor_traces
from ._matching import match_columns
from ._traces import off_diagonal

REPRODUCIBLE = 0.8
BEYOND_CHANCE = 3.5  # in standard deviations of the covariance of independent parcels

# Fits to the two halves of one split. None stands for a half without pure parcels.
Halves = tuple[Clusters | None, Clusters | None]


class Replication(NamedTuple):
    """How a fit's clusters come back in random halves of the subjects."""

    reproducibility: np.ndarray  # (K,)
    pure_frequency: np.ndarray  # (p,)
    heldout_explained: float


def split_cosines(whole: Clusters, halves: Sequence[Halves]) -> np.ndarray:
    """Give each of the whole sample's clusters its cosine between halves, (n_splits, K)."""
    cosines = np.zeros((len(halves), whole.loadings.shape[1]))
    for row, (first, second) in zip(cosines, halves, strict=True):
        if first and second:
            partners, _ = match_columns(whole.loadings, first.loadings)
            _, between_halves = match_columns(first.loadings, second.loadings)
            row[:] = np.where(partners < 0, 0, np.abs(between_halves[partners]))
    return cosines


def replicate(
    whole: Clusters, halves: Sequence[Halves], traces: Sequence[Sequence[np.ndarray]]
) -> Replication:
    """Summarise the fits to the `halves`, whose matrices T are `traces`."""
    n_parcels, n_clusters = whole.loadings.shape
    if not halves:
        return Replication(np.full(n_clusters, np.nan), np.full(n_parcels, np.nan), np.nan)
    times_pure = np.zeros(n_parcels)
    explained = []
    for fits, (first, second) in zip(halves, traces, strict=True):
        for fit, own, other in zip(fits, (first, second), (second, first), strict=True):
            times_pure += fit.is_pure if fit else 0
            explained.append(_covariance_explained(fit, own, other) if fit else 0.0)
    return Replication(
        reproducibility=np.median(split_cosines(whole, halves), axis=0),
        pure_frequency=times_pure / (2 * len(halves)),
        heldout_explained=float(np.median(explained)),
    )


def _covariance_explained(fit: Clusters, own: np.ndarray, other: np.ndarray) -> float:
    """Predict the other half's T off the diagonal, with nothing fitted to it."""
    predicted = fit.loadings @ factor_traces(own, fit.pure) @ fit.loadings.T
    total = np.square(off_diagonal(other)).sum()
    return float(1 - np.square(off_diagonal(other - predicted)).sum() / total) if total else 0.0
