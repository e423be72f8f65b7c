"""T for many samples of the subjects at once, and the basis size that keeps it."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from .._basis import PAPER_N_BASIS, Basis
from .._curves import Curves
from .._samples import Split
from .._traces import TARGET_SHARE, gram, rough_trace_covariance, shared_covariance_kept


def sample_trace_covariances(
    curves: Curves, basis: Basis, samples: Sequence[np.ndarray]
) -> np.ndarray:
    """Compute T for each sample of subjects, centred on its own mean, in one pass."""
    sums = _sum_moments(curves, basis, samples)
    return np.array([_centred(total, len(rows)) for total, rows in zip(sums, samples, strict=True)])


def split_trace_covariances(curves: Curves, basis: Basis, splits: Sequence[Split]) -> np.ndarray:
    """Compute T for all subjects and then for each split's two halves, in one pass."""
    n_subjects = curves.shape[0]
    whole, *firsts = _sum_moments(curves, basis, [np.arange(n_subjects), *(s[0] for s in splits)])
    traces = [_centred(whole, n_subjects)]
    for total, (first, second) in zip(firsts, splits, strict=True):
        traces += [_centred(total, len(first)), _centred(whole - total, len(second))]
    return np.array(traces)


def _sum_moments(curves: Curves, basis: Basis, samples: Sequence[np.ndarray]) -> np.ndarray:
    """Sum, over each sample, the subjects' products (p rows) above their coefficients (r rows)."""
    n_subjects, _, n_parcels = curves.shape
    counts = np.array([np.bincount(rows, minlength=n_subjects) for rows in samples], dtype=float)

    def sum_chunk(chunk: np.ndarray, rows: slice) -> np.ndarray:
        moments = np.empty((len(chunk), n_parcels + basis.size, n_parcels))
        for moment, curve in zip(moments, chunk, strict=True):
            moment[n_parcels:] = coefficients = basis.project(curve)
            np.matmul(coefficients.T, coefficients, out=moment[:n_parcels])
        return np.tensordot(counts[:, rows], moments, axes=1)

    return curves.sum(sum_chunk)


def _centred(total: np.ndarray, n_subjects: int) -> np.ndarray:
    products, mean = np.split(total / n_subjects, [total.shape[1]])
    return products - gram(mean)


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
