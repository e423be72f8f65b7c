"""T for bootstrap samples, in which a subject may come more than once."""

from collections.abc import Sequence

import numpy as np

from .._basis import Basis
from .._curves import Curves
from .._traces import gram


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
