"""The paper's Algorithm 2, and each subject's influence on its answer (Theorem 5).

Coefficients x have shape (n, p, r) and are centred. With z_k the signed mean of pure set k, one
subject's term in Ĉ_ks is z_k z_sᵀ, less E_k when k = s: the noise that z_k shares with itself.
"""

from dataclasses import dataclass

import numpy as np

from .._basis import Basis
from .._clusters import averaging_matrix, with_pure_rows
from .._curves import Curves


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors as the pure sets show them."""

    pure: np.ndarray
    means: np.ndarray  # z, (n, K, r)
    covariance: np.ndarray  # Ĉ, (K, r, K, r)

    @classmethod
    def estimate(cls, coefficients: np.ndarray, pure: np.ndarray) -> "Factors":
        """Compute Ĉ, step 1 of Algorithm 2."""
        n_subjects, _, size = coefficients.shape
        n_clusters = pure.shape[1]
        rows = np.flatnonzero(pure.any(axis=1))
        means = averaging_matrix(pure[rows]).T @ coefficients.take(rows, axis=1)
        flat = means.reshape(n_subjects, -1)
        covariance = (flat.T @ flat).reshape(n_clusters, size, n_clusters, size)
        for k in range(n_clusters):
            noise = _pure_noise(coefficients, pure[:, k], means[:, k]).reshape(-1, size)
            covariance[k, :, k] -= noise.T @ noise
        return cls(pure, means, covariance / n_subjects)

    @property
    def blocks(self) -> np.ndarray:
        """Ĉ as (K, K, r, r)."""
        return self.covariance.swapaxes(1, 2)

    @property
    def v_matrix(self) -> np.ndarray:
        """V̂_st = Σ_k ⟨Ĉ_ks, Ĉ_kt⟩."""
        return np.tensordot(self.covariance, self.covariance, axes=([0, 1, 3], [0, 1, 3]))

    @property
    def instruments(self) -> np.ndarray:
        """Σ_k Ĉ_ksᵀ z_k, (n, K, r), whose product with x_j is a subject's term in ⟨Ĉ, Û⟩."""
        return np.tensordot(self.means, self.covariance, axes=2)


@dataclass(frozen=True, eq=False)
class Influence:
    """Each subject's influence on Algorithm 2, and the part of it that does not average out."""

    values: np.ndarray  # (n, p, K)
    self_product_share: float  # of trace V̂
    self_product_bias: np.ndarray  # (p, K), to first order


def parcel_coefficients(curves: Curves, basis: Basis) -> np.ndarray:
    """Project every subject, giving (n, p, r)."""
    return curves.stack(lambda chunk, _: basis.project(chunk).mT)


def solve_loadings(coefficients: np.ndarray, factors: Factors) -> np.ndarray:
    """Compute the loadings (p, K), step 3 of Algorithm 2, without forming Û."""
    products = np.tensordot(coefficients, factors.instruments, axes=([0, 2], [0, 2]))
    inverse = np.linalg.pinv(factors.v_matrix, hermitian=True)
    return with_pure_rows(products @ inverse / len(coefficients), factors.pure)


def measure_influence(
    coefficients: np.ndarray, factors: Factors, loadings: np.ndarray
) -> Influence:
    """Differentiate the loadings by each subject's weight, with the pure sets held fixed."""
    n_subjects, n_parcels, size = coefficients.shape
    means = factors.means
    residuals = coefficients - loadings @ means
    energy = np.square(means).sum(axis=(1, 2))

    influence = residuals @ factors.instruments.mT
    self_products = np.tensordot(residuals, means * energy[:, None, None], axes=([0, 2], [0, 2]))
    self_trace = np.square(energy).sum()
    misfit_terms = np.zeros((n_subjects, n_parcels * size))
    noise_terms = np.empty((n_subjects, *factors.v_matrix.shape))
    for k, (mean, loading) in enumerate(zip(means.swapaxes(0, 1), loadings.T, strict=True)):
        noise = _pure_noise(coefficients, factors.pure[:, k], mean)
        noise = noise.mT @ noise  # E_k, (n, r, r)
        noise_terms[:, k] = np.tensordot(noise, factors.blocks[k], axes=([1, 2], [1, 2]))

        # Û_kj − Σ_t A_jt Ĉ_kt, (r, p, r), which vanishes only in the population of a true model.
        misfit = np.tensordot(mean, residuals, axes=(0, 0)) / n_subjects
        misfit += noise.mean(axis=0)[:, None, :] * loading[:, None]
        misfit_terms += mean @ misfit.reshape(size, -1)
        influence[:, :, k] -= np.tensordot(noise, misfit, axes=([1, 2], [0, 2]))

        noise_on_mean = noise @ mean[:, :, None]
        overlaps = (means @ noise_on_mean).sum(axis=(0, 2))
        self_products += np.outer(loading, overlaps)
        self_products[:, k] -= (residuals @ noise_on_mean).sum(axis=(0, 2))
        self_products[:, k] -= loading * np.square(noise).sum()
        self_trace += np.square(noise).sum() - 2 * overlaps[k]
    influence += loadings @ noise_terms
    influence += misfit_terms.reshape(residuals.shape) @ means.mT

    v_matrix = factors.v_matrix
    inverse = np.linalg.pinv(v_matrix, hermitian=True)
    estimated = ~factors.pure.any(axis=1, keepdims=True)
    influence *= estimated
    return Influence(
        values=influence @ inverse,
        self_product_share=float(self_trace / n_subjects**2 / np.trace(v_matrix)),
        self_product_bias=self_products @ inverse * estimated / n_subjects**2,
    )


def _pure_noise(coefficients: np.ndarray, signs: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return one set's deviations from its mean, scaled so that their Gram matrix is E_k."""
    members = np.flatnonzero(signs)
    deviations = coefficients[:, members] * signs[members, None] - mean[:, None]
    return deviations / np.sqrt(len(members) * (len(members) - 1))
