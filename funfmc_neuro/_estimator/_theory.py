"""The parts of the model that are computed on demand: recovery bounds, kernels and noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine._algorithm2 import Factors
from .._engine._basis import Basis
from .._engine._clusters import separation
from .._engine._norms import operator_norms
from .._engine._published import parcel_coefficients
from .._engine._theory import concentration_bounds, factor_kernels, noise_variances
from .._errors import InputError
from .._limits import check_memory
from ._options import is_between, is_count
from ._state import FittedModel


@dataclass(frozen=True, eq=False)
class RecoveryBounds:
    """Plug-in values of the paper's Proposition 1 and Theorem 4.

    Attributes
    ----------
    delta_a, delta_b : float
        The two bounds on the error of any covariance block, with t = 3 log p.
    delta : float
        The δ at which Theorem 4 is read: the model's own for ``published``, else `delta_a`.
    separation : float
        ν, in operator norms.
    required_separation : float
        2 max(2δ, √(2 ‖C‖∞ δ)).
    separated : bool
        Whether Theorem 4's condition holds: `separation` > `required_separation`.
    quasi_pure : ndarray of int
        Parcels outside the pure sets, from 0, with a loading of 1 − 4δ/ν or more in absolute
        value. Algorithm 1 could mistake them for pure.
    """

    delta_a: float
    delta_b: float
    delta: float
    separation: float
    required_separation: float
    separated: bool
    quasi_pure: np.ndarray


class Theory(FittedModel):
    """Estimates that need the data again."""

    def recovery_bounds(self, X: Any, c0: float = 1.0) -> RecoveryBounds:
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
        fit = self._fit
        coefficients = self._coefficients(X, fit.basis, (self.n_clusters_ * fit.basis.size) ** 2)
        delta_a, delta_b = (c0 * bound for bound in concentration_bounds(coefficients))
        delta = delta_a if fit.delta is None else fit.delta
        norms = operator_norms(Factors.estimate(coefficients, fit.pure).blocks)
        nu = separation(norms)
        required = 2 * max(2 * delta, float(np.sqrt(2 * norms.max() * delta)))
        near_pure = np.abs(fit.loadings).max(axis=1) >= (1 - 4 * delta / nu if nu > 0 else 0)
        quasi_pure = fit.kept[near_pure & ~fit.clusters.is_pure]
        return RecoveryBounds(delta_a, delta_b, delta, nu, required, nu > required, quasi_pure)

    def factor_kernels(self, X: Any, clusters: Sequence[int] | None = None) -> np.ndarray:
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
        fit = self._fit
        chosen = list(range(self.n_clusters_) if clusters is None else clusters)
        valid = all(is_count(k, 0) and k < self.n_clusters_ for k in chosen)
        if not chosen or not valid or len(set(chosen)) < len(chosen):
            raise InputError(
                f"clusters must be distinct integers from 0 to {self.n_clusters_ - 1}, "
                f"got {clusters!r}."
            )
        coefficients = self._coefficients(X, fit.basis, (len(chosen) * self.n_times_) ** 2)
        return factor_kernels(coefficients, fit.pure[:, chosen], fit.basis)

    def noise_variance(self, X: Any) -> np.ndarray:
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
        fit = self._fit
        return fit.for_all_parcels(
            noise_variances(self._training_curves(X).centred(), fit.clusters)
        )

    def _coefficients(self, X: Any, basis: Basis, n_result_values: int) -> np.ndarray:
        curves = self._training_curves(X)
        n_values = 2 * self.n_subjects_ * len(curves.parcels) * basis.size + 3 * n_result_values
        check_memory(8 * n_values, "This estimate", "Use fewer clusters or a smaller n_basis.")
        return parcel_coefficients(curves.centred(), basis)
