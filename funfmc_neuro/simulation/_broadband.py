"""Simulated parcel series with fMRI's broad spectrum and correlated networks."""

import numpy as np

from ._model import Simulation, draw_loadings, observe

_AUTOCORRELATION = 0.4


def make_fmri_like(
    n_subjects: int = 40,
    n_times: int = 200,
    *,
    n_parcels: int = 200,
    n_clusters: int = 5,
    n_pure: int = 5,
    correlation: float = 0.3,
    noise: float = 1.0,
    loadings: np.ndarray | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> Simulation:
    """Draw series whose factors are broadband and correlated, as brain networks are.

    Each factor is a first-order autoregressive process of unit variance and lag-one
    correlation 0.4. Parcels that are not pure load ±1/2 on two factors or ±1/3 on three.

    Parameters
    ----------
    n_subjects, n_times, n_parcels, n_clusters : int
        Sizes.
    n_pure : int, default=5
        Pure parcels in each cluster.
    correlation : float, default=0.3
        Correlation between any two factors.
    noise : float, default=1.0
        Standard deviation of each parcel's white noise.
    loadings : ndarray of shape (n_parcels, n_clusters), optional
        Loadings to plant in place of random ones. Their shape then sets the sizes.
    random_state : int, numpy.random.Generator or None, default=0
        Seed.

    Returns
    -------
    Simulation
        The series, of shape (n_subjects, n_times, n_parcels), with the true loadings.
    """
    rng = np.random.default_rng(random_state)
    if loadings is None:
        loadings = draw_loadings(rng, n_parcels, np.ones((n_clusters, n_pure)), [2, 3])
    loadings = np.asarray(loadings, dtype=float)
    n_parcels, n_clusters = loadings.shape
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(n_clusters))
    factors = rng.standard_normal((n_subjects, n_times, n_clusters)) @ mixing.T
    for time in range(1, n_times):
        factors[:, time] *= np.sqrt(1 - _AUTOCORRELATION**2)
        factors[:, time] += _AUTOCORRELATION * factors[:, time - 1]
    return Simulation(observe(rng, factors, loadings, np.full(n_parcels, noise**2)), loadings)
