"""Drawing from the model X = A Z + E."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated series and the answer planted in them.

    Attributes
    ----------
    timeseries : ndarray of shape (n_subjects, n_times, n_parcels)
        The data, ready for `FunFMC.fit`.
    loadings : ndarray of shape (n_parcels, n_clusters)
        The true loadings.
    threshold : float
        The absolute loading above which an estimate counts as a membership.
    covariance : ndarray of shape (n_parcels, n_parcels) or None
        The true covariance of scalar data. None for curves.
    """

    timeseries: np.ndarray
    loadings: np.ndarray
    threshold: float = 0.1
    covariance: np.ndarray | None = None

    @property
    def pure_sets(self) -> list[np.ndarray]:
        """Each cluster's pure parcels, counted from 0."""
        return [np.flatnonzero(np.abs(column) == 1) for column in self.loadings.T]


def draw_loadings(
    rng: np.random.Generator,
    n_parcels: int,
    pure_signs: np.ndarray,
    cardinalities: Sequence[int],
) -> np.ndarray:
    """Scatter pure rows, signed as `pure_signs` (K, n_pure), among rows of ±1/cardinality."""
    n_clusters, n_pure = pure_signs.shape
    if n_parcels < pure_signs.size:
        raise InputError(
            f"{n_clusters} clusters with {n_pure} pure parcels each need n_parcels of "
            f"{pure_signs.size} or more, got {n_parcels}."
        )
    loadings = np.zeros((n_parcels, n_clusters))
    rows = rng.permutation(n_parcels)
    loadings[rows[: pure_signs.size], np.repeat(np.arange(n_clusters), n_pure)] = pure_signs.ravel()
    for row in rows[pure_signs.size :]:
        cardinality = rng.choice(cardinalities)
        clusters = rng.choice(n_clusters, min(cardinality, n_clusters), replace=False)
        loadings[row, clusters] = rng.choice([-1, 1], len(clusters)) / cardinality
    return loadings


def observe(
    rng: np.random.Generator, factors: np.ndarray, loadings: np.ndarray, noise_variance: np.ndarray
) -> np.ndarray:
    """Mix `factors` (n, m, K) into parcels and add white noise."""
    timeseries = rng.standard_normal((*factors.shape[:2], len(loadings)))
    timeseries *= np.sqrt(noise_variance)
    timeseries += factors @ loadings.T
    return timeseries
