"""The p × p matrix T of the covariance blocks' traces, and the basis size that keeps it."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from ._basis import PAPER_N_BASIS, Basis
from ._curves import Curves

TARGET_SHARE = 0.8


def gram(values: np.ndarray) -> np.ndarray:
    """Sum the outer products along the last axis over all the others."""
    rows = values.reshape(-1, values.shape[-1])
    return rows.T @ rows


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """Copy a matrix without its diagonal, which is where the noise is."""
    copy = matrix.copy()
    np.fill_diagonal(copy, 0)
    return copy


def trace_covariance(curves: Curves, basis: Basis | None = None) -> np.ndarray:
    """Compute T for all subjects, by default from the unsmoothed series."""
    if basis is None or basis.size == curves.shape[1]:
        step = Basis.for_runs(curves.run_lengths).time_step
        return curves.sum(lambda chunk, _: gram(chunk)) * step / curves.shape[0]
    return curves.sum(lambda chunk, _: gram(basis.project(chunk))) / curves.shape[0]


def sample_trace_covariances(
    curves: Curves, basis: Basis, samples: Sequence[np.ndarray]
) -> np.ndarray:
    """Compute T for each sample of subjects, centred on its own mean, in one pass."""
    n_subjects, _, n_parcels = curves.shape
    weights = np.array([np.bincount(rows, minlength=n_subjects) / len(rows) for rows in samples])

    def weighted_moments(chunk: np.ndarray, rows: slice) -> np.ndarray:
        moments = np.empty((len(chunk), n_parcels + basis.size, n_parcels))
        for moment, coefficients in zip(moments, basis.project(chunk), strict=True):
            np.matmul(coefficients.T, coefficients, out=moment[:n_parcels])
            moment[n_parcels:] = coefficients
        return np.tensordot(weights[:, rows], moments, axes=1)

    moments = curves.sum(weighted_moments)
    return np.array([moment[:n_parcels] - gram(moment[n_parcels:]) for moment in moments])


def shared_covariance_kept(smoothed: np.ndarray, unsmoothed: np.ndarray) -> float:
    """Compare the Frobenius norms of two T off the diagonal."""
    total = np.linalg.norm(off_diagonal(unsmoothed))
    return float(np.linalg.norm(off_diagonal(smoothed)) / total) if total else 1.0


def choose_basis(curves: Curves, unsmoothed: np.ndarray) -> Basis:
    """Take the lowest rung of 10, 15, 22, ... that keeps 80% of the shared covariance."""
    ladder = [PAPER_N_BASIS]
    while ladder[-1] < max(curves.run_lengths):
        ladder.append(round(1.5 * ladder[-1]))

    # Single precision is enough for a yes or a no, once the data's units are divided out.
    unit = np.sqrt(unsmoothed.max())

    def keeps_enough(n_basis: int) -> bool:
        basis = Basis.for_runs(curves.run_lengths, n_basis)

        def products(chunk: np.ndarray, _: slice) -> np.ndarray:
            scaled = np.multiply(chunk, 1 / unit, out=np.empty(chunk.shape, np.float32))
            return gram(basis.project(scaled)).astype(float)

        smoothed = curves.sum(products) * unit**2 / curves.shape[0]
        return shared_covariance_kept(smoothed, unsmoothed) >= TARGET_SHARE

    # The share grows with the basis, and the top rung, the series themselves, keeps everything.
    rung = bisect_left(ladder, True, hi=len(ladder) - 1, key=keeps_enough)
    return Basis.for_runs(curves.run_lengths, ladder[rung])
