"""Parcel series drawn from the model X = A Z + E: the paper's scenarios, and series like fMRI's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._support.errors import InputError

_TIMES = np.linspace(0, 1, 100)
_MATERN_SCALES = (5.0, 1.0, 0.1)

_AUTOCORRELATION = 0.4

_WIDTH = 0.45  # of a cluster, in distances between clusters
_NOISE_REACH = 1.5  # parcels
_PERSONAL_REACH = 4  # parcels
_PERSONAL_SIZE = 0.2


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


def make_scenario(
    name: Literal["I", "II", "overlapping", "III", "IV"],
    n_subjects: int,
    *,
    n_parcels: int | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> Simulation:
    """Draw one replicate of a simulation from the funFMC paper.

    Parameters
    ----------
    name : {"I", "II", "overlapping", "III", "IV"}
        ``"I"`` has three disjoint clusters of Matérn curves, ``"II"`` two disjoint clusters of
        Fourier curves, and ``"overlapping"`` three Matérn factors with mixed parcels. These have
        100 time points. ``"III"`` and ``"IV"`` have five correlated scalar factors.
    n_subjects : int
        Sample size.
    n_parcels : int, optional
        By default the paper's: 100, 50, 60, 60 and 100, in the order above.
    random_state : int, numpy.random.Generator or None, default=0
        Seeds the loadings, the noise variances and the data. The first two do not depend on
        `n_subjects`.

    Returns
    -------
    Simulation
        The series, with the true loadings and the paper's membership threshold.
    """
    scenarios = {
        "I": (_scenario_one, 100),
        "II": (_scenario_two, 50),
        "overlapping": (_overlapping, 60),
        "III": (_scenario_three, 60),
        "IV": (_scenario_four, 100),
    }
    if name not in scenarios:
        raise InputError(f"No scenario is named {name!r}. Use one of: {', '.join(scenarios)}.")
    draw, default_parcels = scenarios[name]
    return draw(np.random.default_rng(random_state), n_subjects, n_parcels or default_parcels)


def _scenario_one(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    loadings = np.eye(3)[rng.permutation(n_parcels) % 3]
    return Simulation(_observe_matern(rng, n_subjects, loadings), loadings, threshold=0.9)


def _overlapping(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    loadings = _draw_loadings(rng, n_parcels, np.tile([1, -1], (3, 5)), [2, 3])
    return Simulation(_observe_matern(rng, n_subjects, loadings), loadings)


def _observe_matern(rng: np.random.Generator, n_subjects: int, loadings: np.ndarray) -> np.ndarray:
    """Observe three independent Gaussian processes with Matérn kernels of smoothness 3/2."""
    noise_variance = rng.uniform(1, 3, len(loadings))
    factors = []
    for scale in _MATERN_SCALES:
        distance = np.sqrt(3) * np.abs(_TIMES[:, None] - _TIMES) / scale
        root = np.linalg.cholesky((1 + distance) * np.exp(-distance) + 1e-10 * np.eye(len(_TIMES)))
        factors.append(rng.standard_normal((n_subjects, len(_TIMES))) @ root.T)
    return _observe(rng, np.stack(factors, axis=-1), loadings, noise_variance)


def _scenario_two(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    order = np.arange(1, 101)
    variances = np.where(order <= 3, 1 / (order + 1), 1 / (order + 1) ** 2)
    phase = 2 * np.pi * ((order + 1) // 2) * _TIMES[:, None]
    modes = np.sqrt(2 * variances) * np.where(order % 2, np.sin(phase), np.cos(phase))

    loadings = np.eye(2)[(np.arange(n_parcels) >= n_parcels // 2).astype(int)]
    shared_scores = np.sqrt(0.8) * rng.standard_normal((n_subjects, len(order), 2))
    scores = _observe(rng, shared_scores, loadings, np.full(n_parcels, 0.2))
    first_mean = _TIMES * (1 - _TIMES)
    means = np.column_stack([first_mean, first_mean + modes[:, :3].sum(axis=1)])
    return Simulation(modes @ scores + means @ loadings.T, loadings, threshold=0.9)


def _scenario_three(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    return _scalars(rng, n_subjects, 0.5**lags, 2, np.full(n_parcels, 0.5))


def _scenario_four(rng: np.random.Generator, n_subjects: int, n_parcels: int) -> Simulation:
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    variances = 2 + np.arange(5) / 4
    factor_covariance = (-0.3) ** lags * np.minimum.outer(variances, variances)
    return _scalars(rng, n_subjects, factor_covariance, 5, rng.uniform(1, 3, n_parcels))


def _scalars(
    rng: np.random.Generator,
    n_subjects: int,
    factor_covariance: np.ndarray,
    n_pure: int,
    noise_variance: np.ndarray,
) -> Simulation:
    signs = rng.choice([-1, 1], (5, n_pure))
    loadings = _draw_loadings(rng, len(noise_variance), signs, [2, 3, 4, 5])
    factors = rng.standard_normal((n_subjects, 1, 5)) @ np.linalg.cholesky(factor_covariance).T
    return Simulation(
        _observe(rng, factors, loadings, noise_variance),
        loadings,
        covariance=loadings @ factor_covariance @ loadings.T + np.diag(noise_variance),
    )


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
        loadings = _draw_loadings(rng, n_parcels, np.ones((n_clusters, n_pure)), [2, 3])
    loadings = np.asarray(loadings, dtype=float)
    n_parcels, n_clusters = loadings.shape
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(n_clusters))
    white = rng.standard_normal((n_subjects, n_times, n_clusters)) @ mixing.T
    factors = autoregressive(white, _AUTOCORRELATION)
    return Simulation(_observe(rng, factors, loadings, np.full(n_parcels, noise**2)), loadings)


def make_graded(
    n_subjects: int, n_times: int, *, n_parcels: int, n_clusters: int, random_state: int = 0
) -> Simulation:
    """Draw parcels on a ring, along which each cluster fades into the next.

    As in real cohorts, no parcel is sharply pure, neighbours share their noise, and each subject's
    loadings stray smoothly from the group's.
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


def _draw_loadings(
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


def _observe(
    rng: np.random.Generator, factors: np.ndarray, loadings: np.ndarray, noise_variance: np.ndarray
) -> np.ndarray:
    """Mix `factors` (n, m, K) into parcels and add white noise."""
    timeseries = rng.standard_normal((*factors.shape[:2], len(loadings)))
    timeseries *= np.sqrt(noise_variance)
    timeseries += factors @ loadings.T
    return timeseries


def autoregressive(series: np.ndarray, lag_one: float) -> np.ndarray:
    """Turn white noise (..., n_times, n_series) into first-order series of the same variance."""
    series = series.copy()
    for time in range(1, series.shape[-2]):
        series[..., time, :] *= np.sqrt(1 - lag_one**2)
        series[..., time, :] += lag_one * series[..., time - 1, :]
    return series
