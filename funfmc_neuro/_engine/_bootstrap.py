"""Refitting resampled subjects, with a new search for pure parcels each time."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._parallel import map_tasks
from ._algorithm1 import Merge
from ._basis import Basis
from ._clusters import Clusters
from ._curves import Curves
from ._matching import match_columns
from ._published import fit_sample, parcel_coefficients
from ._stable import fit_samples
from ._traces import sample_trace_covariances

_BATCH_BYTES = 2**26


def refit_stable(
    curves: Curves, basis: Basis, samples: Sequence[np.ndarray], n_clusters: int, tolerance: float
) -> Iterator[Clusters | None]:
    """Fit each sample at the same K. One pass over the subjects serves a batch of samples."""
    n_parcels = curves.shape[2]
    step = max(1, _BATCH_BYTES // (8 * n_parcels * (n_parcels + basis.size)))
    for start in range(0, len(samples), step):
        traces = sample_trace_covariances(curves, basis, samples[start : start + step])
        for (clusters,) in fit_samples(traces, [n_clusters], tolerance, curves.n_jobs, "Bootstrap"):
            yield clusters


def refit_published(
    curves: Curves, basis: Basis, samples: Sequence[np.ndarray], delta: float, merge: Merge
) -> Iterator[Clusters | None]:
    """Fit each sample at the same δ, so that K may change."""
    refit = partial(fit_sample, parcel_coefficients(curves, basis), delta, merge)
    return map_tasks(refit, samples, n_jobs=curves.n_jobs, progress="Bootstrap")


def align(reference: np.ndarray, fits: Iterable[Clusters | None]) -> tuple[np.ndarray, np.ndarray]:
    """Stack the fits' loadings in the reference's order and signs, and count pure parcels.

    A cluster that a fit lacks is NaN there.
    """
    draws = []
    times_pure = np.zeros(reference.shape)
    for fit in fits:
        draw = np.full(reference.shape, np.nan)
        if fit:
            partners, cosines = match_columns(reference, fit.loadings)
            found = partners >= 0
            draw[:, found] = (fit.loadings[:, partners] * np.where(cosines < 0, -1, 1))[:, found]
            times_pure[:, found] += np.abs(fit.pure[:, partners[found]])
        draws.append(draw)
    return np.array(draws), times_pure
