"""Simulated series without sharp pure parcels, which is how real cohorts differ from the model."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ._broadband import make_fmri_like
from ._model import Simulation

_WIDTH = 0.45  # of a cluster, in distances between clusters
_NOISE_REACH = 1.5  # parcels
_PERSONAL_REACH = 4  # parcels
_PERSONAL_SIZE = 0.2


def make_graded(
    n_subjects: int, n_times: int, *, n_parcels: int, n_clusters: int, random_state: int = 0
) -> Simulation:
    """Draw parcels on a ring, along which each cluster fades into the next.

    Neighbours share their noise, and each subject's loadings stray smoothly from the group's.
    """
    rng = np.random.default_rng(random_state)
    places = np.arange(n_parcels)[:, None] * n_clusters / n_parcels - np.arange(n_clusters)
    distances = (places + n_clusters / 2) % n_clusters - n_clusters / 2
    loadings = np.exp(-np.square(distances / _WIDTH) / 2)

    def smooth_noise(n_rows: int, reach: float) -> np.ndarray:
        white = rng.standard_normal((n_subjects, n_rows, n_parcels))
        smooth = gaussian_filter1d(white, reach, mode="wrap")
        return smooth / smooth.std()

    own = loadings.T + _PERSONAL_SIZE * smooth_noise(n_clusters, _PERSONAL_REACH)
    factors = make_fmri_like(
        n_subjects, n_times, loadings=np.eye(n_clusters), noise=0, random_state=rng
    ).timeseries
    return Simulation(factors @ own + smooth_noise(n_times, _NOISE_REACH), loadings)
