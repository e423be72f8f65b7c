"""What both methods estimate, and the pieces of the model that they share.

A *pure matrix* has shape (p, K). It is the paper's A_I with rows of zeros for the other parcels.
"""

from dataclasses import dataclass, field

import numpy as np

from ._traces import off_diagonal


@dataclass(frozen=True, eq=False)
class Clusters:
    """The answer for one sample of subjects."""

    pure: np.ndarray
    loadings: np.ndarray

    @property
    def is_pure(self) -> np.ndarray:
        """A mask of the pure parcels."""
        return np.count_nonzero(self.pure, axis=1) > 0


@dataclass(frozen=True, eq=False)
class Replication:
    """How a fit's clusters come back in random halves of the subjects."""

    reproducibility: np.ndarray  # (K,)
    pure_frequency: np.ndarray  # (p,)
    heldout_explained: float


@dataclass(frozen=True, eq=False)
class Fit:
    """Everything that a method learns from the whole sample."""

    clusters: Clusters
    replication: Replication
    influence: np.ndarray  # (n, p, K); the loadings' error is about its mean over subjects
    bias: np.ndarray  # (p, K), from self-products
    n_basis: int
    diagnostics: dict[str, float]
    selection: dict[str, np.ndarray] = field(default_factory=dict)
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
