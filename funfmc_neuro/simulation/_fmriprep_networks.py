"""The planted answer of the simulated fMRIPrep dataset: five overlapping brain systems."""

import numpy as np
import pandas as pd

# Each of Yeo's 17 networks as a mixture of five systems. A row with a 1 is pure.
_MIXTURES = {
    #               visual somatomotor salience control default
    "VisCent":      (1.0,   0.0,        0.0,     0.0,    0.0),
    "VisPeri":      (0.65,  0.2,        0.0,     0.0,    0.0),
    "SomMotA":      (0.0,   1.0,        0.0,     0.0,    0.0),
    "SomMotB":      (0.0,   0.65,       0.3,     0.0,    0.0),
    "DorsAttnA":    (0.5,   0.0,        0.0,     0.45,   0.0),
    "DorsAttnB":    (0.0,   0.5,        0.0,     0.4,    0.0),
    "SalVentAttnA": (0.0,   0.0,        1.0,     0.0,    0.0),
    "SalVentAttnB": (0.0,   0.0,        0.55,    0.4,    0.0),
    "LimbicA":      (0.0,   0.0,        0.0,     0.0,    0.3),
    "LimbicB":      (0.0,   0.0,        0.0,     0.0,    0.35),
    "ContA":        (0.0,   0.0,        0.0,     1.0,    0.0),
    "ContB":        (0.0,   0.0,        0.0,     0.6,    0.35),
    "ContC":        (0.0,   0.0,        0.0,     0.45,   0.45),
    "DefaultA":     (0.0,   0.0,        0.0,     0.0,    1.0),
    "DefaultB":     (0.0,   0.0,        -0.25,   0.0,    0.65),
    "DefaultC":     (0.35,  0.0,        0.0,     0.0,    0.55),
    "TempPar":      (0.0,   0.4,        0.0,     0.0,    0.45),
}  # fmt: skip

_FACTOR_CORRELATION = np.array(
    [
        [1.0, 0.3, 0.15, 0.1, 0.0],
        [0.3, 1.0, 0.3, 0.1, 0.0],
        [0.15, 0.3, 1.0, 0.3, -0.2],
        [0.1, 0.1, 0.3, 1.0, 0.1],
        [0.0, 0.0, -0.2, 0.1, 1.0],
    ]
)
_TOTAL_VARIANCE = 1.8
_LAG_ONE_CORRELATION = 0.4


def plant_loadings(parcels: pd.DataFrame) -> np.ndarray:
    """Give loadings of shape (n_parcels, 5), in which mixed parcels vary about their network's."""
    loadings = np.array([_MIXTURES[network] for network in parcels["network"]])
    variation = np.random.default_rng(0).uniform(0.75, 1, loadings.shape)
    return np.where(loadings == 1, 1, loadings * variation)


def simulate_activity(loadings: np.ndarray, n_times: int, rng: np.random.Generator) -> np.ndarray:
    """Give one subject's series, of shape (n_times, n_parcels) and unit variance.

    Every parcel has the same variance and spectrum, so that z-scoring, before or after confound
    regression, leaves the loadings as they were planted.
    """
    mixing = loadings @ np.linalg.cholesky(_FACTOR_CORRELATION)
    noise_sd = np.sqrt(_TOTAL_VARIANCE - (mixing**2).sum(axis=1))
    factors, noise = (
        autoregressive(n_times, size, _LAG_ONE_CORRELATION, rng) for size in mixing.shape[::-1]
    )
    return (factors @ mixing.T + noise * noise_sd) / np.sqrt(_TOTAL_VARIANCE)


def autoregressive(
    n_times: int, n_series: int, lag_one: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw stationary first-order series of unit variance."""
    series = rng.standard_normal((n_times, n_series))
    for time in range(1, n_times):
        series[time] = lag_one * series[time - 1] + np.sqrt(1 - lag_one**2) * series[time]
    return series
