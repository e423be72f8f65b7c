"""The model's remaining parts: Proposition 1's bounds, the factors' kernels and the noise."""

import numpy as np
from scipy.linalg import eigvalsh

from ._algorithm2 import Factors
from ._basis import Basis
from ._clusters import Clusters, factor_traces
from ._curves import Curves
from ._traces import trace_covariance


def concentration_bounds(coefficients: np.ndarray) -> tuple[float, float]:
    """Compute δ_a and δ_b at c₀ = 1 and t = 3 log p, from coefficients (n, p, r)."""
    n_subjects, n_parcels, _ = coefficients.shape
    confidence = 3 * np.log(n_parcels)

    def bound(norm: np.ndarray, effective_rank: np.ndarray) -> np.ndarray:
        ratio = np.maximum(effective_rank, confidence) / n_subjects
        return norm * np.maximum(np.sqrt(ratio), ratio)

    energies = np.square(coefficients).sum(axis=2).T
    norms = np.array([_covariance_norm(coefficients[:, i]) for i in range(n_parcels)])
    ranks = np.sqrt(energies).mean(axis=1) ** 2 / norms
    pair_norms = np.add.outer(norms, norms)
    delta_b = bound(pair_norms, 2 * np.add.outer(ranks, ranks)).max()

    # ‖Ξ_ij‖ ≤ ‖Σ_ii‖ + ‖Σ_jj‖ and the bound grows with it, so most pairs need no eigenvalue.
    squared_lengths = np.array([np.sqrt(row + energies).mean(axis=1) ** 2 for row in energies])
    ceilings = np.triu(bound(pair_norms, squared_lengths / pair_norms), 1)
    delta_a = bound(norms, ranks).max()
    for flat_index in np.argsort(-ceilings, axis=None):
        pair = np.unravel_index(flat_index, ceilings.shape)
        if ceilings[pair] <= delta_a:
            break
        norm = _covariance_norm(coefficients[:, np.array(pair)].reshape(n_subjects, -1))
        delta_a = max(delta_a, bound(norm, squared_lengths[pair] / norm))
    return float(delta_a), float(delta_b)


def factor_kernels(coefficients: np.ndarray, pure: np.ndarray, basis: Basis) -> np.ndarray:
    """Evaluate Ĉ on the time grid, giving (K, K, m, m)."""
    return basis.evaluate(basis.evaluate(Factors.estimate(coefficients, pure).blocks.mT).mT)


def noise_variances(curves: Curves, clusters: Clusters) -> np.ndarray:
    """Give each parcel's variance at one time point, on average, less the factors' part of it."""
    traces = trace_covariance(curves)
    shared = (clusters.loadings @ factor_traces(traces, clusters.pure) * clusters.loadings).sum(1)
    return (np.diag(traces) - shared) / (
        Basis.for_runs(curves.run_lengths).time_step * curves.shape[1]
    )


def _covariance_norm(values: np.ndarray) -> np.ndarray:
    smaller_gram = values.T @ values if values.shape[1] < len(values) else values @ values.T
    last = len(smaller_gram) - 1
    return eigvalsh(smaller_gram, subset_by_index=(last, last))[0] / len(values)
