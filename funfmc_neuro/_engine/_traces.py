"""The p × p matrix T of the covariance blocks' traces."""

import numpy as np

from ._basis import Basis
from ._curves import Curves

TARGET_SHARE = 0.8


def gram(values: np.ndarray) -> np.ndarray:
    """Sum the outer products along the last axis over all the others."""
    rows = values.reshape(-1, values.shape[-1])
    return rows.T @ rows


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """Copy one or more matrices without the diagonal, which is where the noise is."""
    copy = matrix.copy()
    np.einsum("...ii->...i", copy)[:] = 0
    return copy


def trace_covariance(curves: Curves, basis: Basis | None = None) -> np.ndarray:
    """Compute T for all subjects, by default from the unsmoothed series."""
    basis = basis or Basis.for_runs(curves.run_lengths)
    return curves.sum(lambda chunk, _: gram(basis.project(chunk))) / curves.shape[0]


def rough_trace_covariance(curves: Curves, basis: Basis | None, variance: float) -> np.ndarray:
    """Compute T in single precision, enough for a share. A typical `variance` scales it."""
    basis = basis or Basis.for_runs(curves.run_lengths)

    def products(chunk: np.ndarray, _: slice) -> np.ndarray:
        scaled = np.multiply(chunk, variance**-0.5, out=np.empty(chunk.shape, np.float32))
        return gram(basis.project(scaled)).astype(float)

    return curves.sum(products) * variance / curves.shape[0]


def shared_covariance_kept(smoothed: np.ndarray, unsmoothed: np.ndarray) -> float:
    """Compare the Frobenius norms of two T off the diagonal."""
    total = np.linalg.norm(off_diagonal(unsmoothed))
    return float(np.linalg.norm(off_diagonal(smoothed)) / total) if total else 1.0
