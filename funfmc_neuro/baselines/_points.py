"""Parcels as points in a Euclidean space, which is all that either baseline sees of them."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._limits import check_size


def check_curves(curves: ArrayLike, n_clusters: int) -> np.ndarray:
    """Return `curves` as floats, if their parcels can be put into `n_clusters` clusters."""
    try:
        curves = np.asarray(curves, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The curves are not one array of numbers. Give every subject the same time points "
            "and parcels; for a Cohort, pass its timeseries."
        ) from error
    if curves.ndim != 3 or curves.shape[0] < 1 or curves.shape[1] < 2:
        raise InputError(
            f"The curves have shape {curves.shape}. "
            "Give (n_subjects, n_times, n_parcels), with at least two time points."
        )
    n_subjects, n_times, n_parcels = curves.shape
    check_size("The array", n_subjects=n_subjects, n_times=n_times, n_parcels=n_parcels)
    if not np.isfinite(curves).all():
        raise InputError("The curves hold NaN or infinite values. Drop those parcels or subjects.")
    check_count("n_clusters", n_clusters, 1)
    if n_clusters > n_parcels:
        raise InputError(f"n_clusters is {n_clusters}, for {n_parcels} parcels. Ask for fewer.")
    return curves


def check_count(name: str, count: int, least: int) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} is {count!r}. Give a whole number, {least} or more.")


def parcel_points(coordinates: np.ndarray) -> np.ndarray:
    """Rotate parcels from (n_subjects, n_coordinates, p) into the space that they span.

    The result is (p, at most p) and keeps every distance, so that later work does not grow with
    the number of subjects.
    """
    stacked = coordinates.reshape(-1, coordinates.shape[-1])
    stacked = stacked - stacked.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(stacked.T @ stacked)
    points = axes * np.sqrt(variances.clip(min=0))
    return points[:, -len(stacked) :]
