"""The parts of the model that are computed on demand: recovery bounds, kernels and noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engine import clusters, theory
from .._engine.curves import Curves
from .._engine.theory import RecoveryBounds
from .._support.errors import InputError
from .._support.limits import check_memory
from .inputs import training_data
from .options import is_between, is_count
from .result import Result


def recovery_bounds(result: Result, X: Any, c0: float = 1.0) -> RecoveryBounds:
    """Evaluate the paper's guarantees for Algorithm 1 on this sample, in the model's basis.

    The constant `c0` is unknown, so the bounds are diagnostics and cannot choose δ. They take
    an eigenvalue for many pairs of parcels, which is slow with hundreds of basis functions.

    Parameters
    ----------
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data of the fit.
    c0 : float, default=1.0
        The constant of Proposition 1.

    Returns
    -------
    RecoveryBounds
        ``delta_a``, ``delta_b``, ``delta``, ``separation``, ``required_separation``,
        ``separated`` and ``quasi_pure``.
    """
    if not is_between(c0, 0, np.inf) or c0 == 0:
        raise InputError(f"c0 must be a positive number, got {c0!r}.")
    curves = _curves_to_hold(result, X, (result.fit.n_clusters * result.basis.size) ** 2)
    return theory.recovery_bounds(curves, result.basis, result.fit, c0)


def factor_kernels(result: Result, X: Any, clusters: Sequence[int] | None = None) -> np.ndarray:
    """Estimate the factors' covariance kernels Ĉ, smoothed by the model's basis.

    Parameters
    ----------
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data of the fit.
    clusters : sequence of int, optional
        The clusters wanted, counted from 0. By default all.

    Returns
    -------
    ndarray of shape (n_clusters, n_clusters, n_times, n_times)
        ``[a, b, s, t]`` is the covariance, across subjects, of factor a at time s with factor
        b at time t, in the squared units of `X`.
    """
    fit = result.fit
    chosen = list(range(fit.n_clusters) if clusters is None else clusters)
    valid = all(is_count(k, 0) and k < fit.n_clusters for k in chosen)
    if not chosen or not valid or len(set(chosen)) < len(chosen):
        raise InputError(
            f"clusters must be distinct integers from 0 to {fit.n_clusters - 1}, got {clusters!r}."
        )
    curves = _curves_to_hold(result, X, (len(chosen) * sum(result.run_lengths)) ** 2)
    return theory.factor_kernels(curves, result.basis, fit.pure[:, chosen])


def noise_variance(result: Result, X: Any) -> np.ndarray:
    """Estimate the variance that the factors leave unexplained in each parcel.

    Parameters
    ----------
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data of the fit.

    Returns
    -------
    ndarray of shape (n_parcels,)
        The unsmoothed variance at a time point, averaged over time, in the squared units of
        `X`. A negative value says that the model overstates that parcel's loadings.
    """
    curves = training_data(result, X).centred()
    return result.for_all_parcels(clusters.noise_variances(curves, result.fit))


def _curves_to_hold(result: Result, X: Any, n_answer_values: int) -> Curves:
    if not result.is_locked:
        raise InputError("Kernels and recovery bounds need one time axis. Fit with locked timing.")
    curves = training_data(result, X)
    n_values = 2 * curves.shape[0] * curves.shape[2] * result.basis.size + 3 * n_answer_values
    check_memory(8 * n_values, "This estimate", "Use fewer clusters or a smaller n_basis.")
    return curves.centred()
