"""Putting one run's parcels on a common scale."""

import numpy as np

from .._defaults import Standardize


def scale_run(
    values: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Scale a run of shape (n_times, n_parcels) over its observed volumes, keeping its NaN.

    Also give what each parcel was divided by. `baseline` is each parcel's mean before denoising,
    the reference of ``"psc"``. It defaults to the mean of `values`.
    """
    values = np.asarray(values, dtype=np.float64)
    if how == "none":
        return values, np.ones(values.shape[1])
    observed = values[~np.isnan(values).all(axis=1)]
    if len(observed) < 2:
        return np.full_like(values, np.nan), np.full(values.shape[1], np.nan)
    mean = observed.mean(axis=0)
    if how == "zscore":
        scale = observed.std(axis=0, ddof=1)
    else:
        scale = np.abs(mean if baseline is None else baseline) / 100
    scale = np.where(scale > 0, scale, np.nan)
    return (values - mean) / scale, scale
