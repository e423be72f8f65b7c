"""The p × p matrix T of the covariance blocks' traces, and the filter that it is taken through."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .curves import PAPER_N_BASIS, Basis, Curves

TARGET_SHARE = 0.8

_ENOUGH_FAMILIES = 32
_NEGLIGIBLE = 0.1
_FEWEST_TIMES = 20


# The p × p matrix T of the covariance blocks' traces.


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


# The filter in time through which T is taken. The model holds under any, but some are quieter.


def choose_whitening(curves: Curves, families: np.ndarray) -> float:
    """Give half the lag-one autocorrelation of the noise, from a few of the `families`.

    Loadings are most precise when the noise is white, whatever the factors' spectrum. Most
    principal components are noise, so their median stands for it. But on real cohorts the fastest
    fluctuations have slightly other networks, and half the filter gains as much as all of it.
    """
    if min(curves.run_lengths) < _FEWEST_TIMES:
        return 0.0
    sample = replace(curves, subjects=curves.subjects[families < _ENOUGH_FAMILIES])
    squares, changes = sample.sum(_squares_and_changes)
    variances, components = np.linalg.eigh(squares)
    varying = variances > 1e-10 * variances[-1]
    if not varying.any():
        return 0.0
    steps = (components * (changes @ components)).sum(axis=0)
    correlation = float(np.median(1 - steps[varying] / (2 * variances[varying])))
    return round(correlation / 2, 2) if correlation > _NEGLIGIBLE else 0.0


def _squares_and_changes(chunk: np.ndarray, _: slice) -> np.ndarray:
    is_observed = np.asarray(chunk.any(axis=2))
    pairs = is_observed[:, 1:] & is_observed[:, :-1]
    later = chunk[:, 1:][pairs]
    return np.array([gram(later), gram(later - chunk[:, :-1][pairs])])


def choose_basis(curves: Curves, unsmoothed: np.ndarray) -> Basis:
    """Take the lowest rung of 10, 15, 22, ... that keeps 80% of the shared covariance."""
    ladder = [PAPER_N_BASIS]
    while ladder[-1] < max(curves.run_lengths):
        ladder.append(round(1.5 * ladder[-1]))

    def keeps_enough(n_basis: int) -> bool:
        basis = Basis.for_runs(curves.run_lengths, n_basis)
        smoothed = rough_trace_covariance(curves, basis, unsmoothed.max())
        return shared_covariance_kept(smoothed, unsmoothed) >= TARGET_SHARE

    # The share grows with the basis, and the top rung, the series themselves, keeps everything.
    rung = bisect_left(ladder, True, hi=len(ladder) - 1, key=keeps_enough)
    return Basis.for_runs(curves.run_lengths, ladder[rung])


# T for bootstrap samples, in which a subject may come more than once.


def resampled_traces(curves: Curves, basis: Basis, samples: Sequence[np.ndarray]) -> np.ndarray:
    """Compute T for each sample of subjects, centred on its own mean, in one pass."""
    n_subjects, _, n_parcels = curves.shape
    shares = np.array([np.bincount(rows, minlength=n_subjects) / len(rows) for rows in samples])
    n_sums = basis.size if curves.is_locked else 0

    def sum_chunk(chunk: np.ndarray, rows: slice) -> np.ndarray:
        x = basis.project(chunk)
        moments = np.concatenate([x.mT @ x, x[:, :n_sums]], axis=1)
        return np.tensordot(shares[:, rows], moments, axes=1)

    return np.array([m[:n_parcels] - gram(m[n_parcels:]) for m in curves.sum(sum_chunk)])
