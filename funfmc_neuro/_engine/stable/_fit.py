"""The stable method's fit to one sample's T."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._parallel import map_tasks
from .._basis import Basis
from .._clusters import Clusters, averaging_matrix, factor_traces, with_pure_rows
from .._curves import Curves
from ._pure_search import search_pure_sets
from ._subspace import Subspace

# With fewer, the search is mostly Python, and threads only queue for the interpreter.
_MIN_PARCELS_FOR_THREADS = 400


def fit_samples(
    traces: np.ndarray, ranks: Sequence[int], tolerance: float, n_jobs: int | None, progress: str
) -> Iterator[list[Clusters]]:
    """Fit each number of clusters to each sample's T. Nothing is shared between samples."""
    n_threads = n_jobs if traces.shape[1] >= _MIN_PARCELS_FOR_THREADS else 1
    search = partial(_fit_ranks, ranks, tolerance)
    return map_tasks(search, list(traces), n_jobs=n_threads, progress=progress)


def _fit_ranks(ranks: Sequence[int], purity_tolerance: float, traces: np.ndarray) -> list[Clusters]:
    subspace = Subspace.of(traces, max(ranks))
    found = []
    for rank in ranks:
        pure = search_pure_sets(subspace.principal_axes(rank), purity_tolerance)
        found.append(Clusters(pure, solve_loadings(traces, pure)))
    return found


def solve_loadings(traces: np.ndarray, pure: np.ndarray) -> np.ndarray:
    """Compute A_j = (trace Ĉ)⁻¹ trace Û_j, which is free of subjects' products with themselves."""
    inverse = np.linalg.pinv(factor_traces(traces, pure), hermitian=True)
    return with_pure_rows(traces @ averaging_matrix(pure) @ inverse, pure)


def measure_influence(
    curves: Curves, basis: Basis, clusters: Clusters, factors: np.ndarray
) -> np.ndarray:
    """Differentiate the loadings by each subject's weight, giving (n, p, K)."""
    averaging = averaging_matrix(clusters.pure)
    sizes = np.abs(clusters.pure).sum(axis=0)
    is_pure = clusters.is_pure
    inverse = np.linalg.pinv(factors, hermitian=True)

    def influence(chunk: np.ndarray, _: slice) -> np.ndarray:
        # The basis is a projection, so applying it to the pure parcels alone gives every x_j · z_k.
        of_pure = basis.project(chunk[:, :, is_pure])
        cross = chunk.mT @ basis.evaluate(of_pure @ averaging[is_pure]) * basis.time_step
        of_means = averaging.T @ cross
        energy = np.einsum("lrj,lrj->lj", of_pure, of_pure) @ np.abs(averaging[is_pure])
        noise = (energy - np.diagonal(of_means, axis1=1, axis2=2)) / (sizes - 1)
        misfit = cross - clusters.loadings @ of_means + clusters.loadings * noise[:, None]
        return misfit @ inverse * ~is_pure[:, None]

    return curves.stack(influence)


def in_standard_order(clusters: Clusters, traces: np.ndarray) -> Clusters:
    """Sort by the covariance explained, and sign each cluster as most of its pure parcels."""
    pure, loadings = clusters.pure, clusters.loadings
    explained = np.square(loadings).sum(axis=0) * np.diag(factor_traces(traces, pure))
    order = np.argsort(-explained, kind="stable")
    signs = np.ones(len(order))
    # A tie goes to the sum of the loadings, and then to the first pure parcel.
    first = pure[np.abs(pure).argmax(axis=0), np.arange(len(order))]
    for vote in (first, loadings.sum(axis=0), pure.sum(axis=0)):
        signs = np.where(vote == 0, signs, np.sign(vote))
    return Clusters((pure * signs)[:, order] + 0.0, (loadings * signs)[:, order] + 0.0)
