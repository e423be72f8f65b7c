import numpy as np


def lagged_series(seed, n_subjects=30, n_times=16, n_parcels=14):
    """Data that break the model: parcels follow the factors with lags, so Σ_ij is not symmetric."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((n_subjects, n_times, 3)).cumsum(axis=1)
    mixing = np.vstack([np.eye(3), -np.eye(3), rng.uniform(-0.5, 0.5, (n_parcels - 6, 3))])
    signal = factors @ rng.permutation(mixing).T
    lagged = np.stack([np.roll(signal[..., j], j % 3, axis=1) for j in range(n_parcels)], axis=-1)
    return 5 + lagged + rng.standard_normal(signal.shape) * 0.5
