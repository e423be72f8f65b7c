"""What both methods estimate, and the pieces of the model that they share.

A *pure matrix* has shape (p, K). It is the paper's A_I with rows of zeros for the other parcels.
"""

from dataclasses import dataclass

import numpy as np

from ._basis import Basis
from ._curves import Curves
from ._traces import off_diagonal, trace_covariance


@dataclass(frozen=True, eq=False)
class Clusters:
    """The answer for one sample of subjects."""

    pure: np.ndarray
    loadings: np.ndarray

    @property
    def is_pure(self) -> np.ndarray:
        """A mask of the pure parcels."""
        return np.count_nonzero(self.pure, axis=1) > 0

    @property
    def n_clusters(self) -> int:
        """K."""
        return self.pure.shape[1]

    def row_sums(self) -> dict[str, float]:
        """Check the model's assumption that no row's absolute loadings sum above 1."""
        sums = np.abs(self.loadings).sum(axis=1)
        return {"n_rows_above_one": int((sums > 1).sum()), "max_row_sum": float(sums.max())}


@dataclass(frozen=True, eq=False)
class Fit(Clusters):
    """Everything that a method learns from the whole sample."""

    errors: np.ndarray  # (rows, p, K), whose Gram matrix is the loadings' covariance
    bias: np.ndarray  # (p, K), from self-products
    reproducibility: np.ndarray  # (K,)
    pure_frequency: np.ndarray  # (p,)
    n_basis: int
    selection: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    delta: float | None = None


def averaging_matrix(pure: np.ndarray) -> np.ndarray:
    """Return A_I W⁻¹, which turns parcels into the signed means of the pure sets."""
    return pure / np.abs(pure).sum(axis=0)


def with_pure_rows(loadings: np.ndarray, pure: np.ndarray) -> np.ndarray:
    """Give pure parcels their loadings of exactly ±1 and 0."""
    return np.where(pure.any(axis=1, keepdims=True), pure, loadings)


def factor_traces(traces: np.ndarray, pure: np.ndarray) -> np.ndarray:
    """Compute trace Ĉ (K, K) from T, leaving out each pure parcel's product with itself."""
    rows = np.flatnonzero(pure.any(axis=1))
    averaging = averaging_matrix(pure[rows])
    factors = averaging.T @ off_diagonal(traces[np.ix_(rows, rows)]) @ averaging
    sizes = np.abs(pure).sum(axis=0)
    factors[np.diag_indices_from(factors)] *= sizes / (sizes - 1)
    return factors


def separation(factor_norms: np.ndarray) -> float:
    """Compute ν = min over a ≠ b of (‖C_aa‖ ∧ ‖C_bb‖) − ‖C_ab‖, or ‖C_aa‖ for one factor."""
    own = np.diag(factor_norms)
    return float((np.minimum.outer(own, own) - off_diagonal(factor_norms)).min())


def condition_number(symmetric: np.ndarray) -> float:
    """Divide the extreme eigenvalues, giving infinity unless all are positive."""
    eigenvalues = np.linalg.eigvalsh(symmetric)
    return float(eigenvalues[-1] / eigenvalues[0]) if eigenvalues[0] > 0 else np.inf


def noise_variances(curves: Curves, clusters: Clusters) -> np.ndarray:
    """Give each parcel's variance at one time point, on average, less the factors' part of it."""
    traces = trace_covariance(curves)
    shared = (clusters.loadings @ factor_traces(traces, clusters.pure) * clusters.loadings).sum(1)
    return (np.diag(traces) - shared) / (
        Basis.for_runs(curves.run_lengths).time_step * curves.shape[1]
    )
