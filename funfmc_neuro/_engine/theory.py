"""The paper's guarantees (Proposition 1 and Theorem 4), and the factors' kernels."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from .clusters import Fit, separation
from .curves import Basis, Curves
from .operator_norms import operator_norms
from .published import Factors, parcel_coefficients


@dataclass(frozen=True, eq=False)
class RecoveryBounds:
    """Plug-in values of the paper's Proposition 1 and Theorem 4.

    Attributes
    ----------
    delta_a, delta_b : float
        The two bounds on the error of any covariance block, with t = 3 log p.
    delta : float
        The δ at which Theorem 4 is read: the model's own for ``published``, else `delta_a`.
    separation : float
        ν, in operator norms.
    required_separation : float
        2 max(2δ, √(2 ‖C‖∞ δ)).
    separated : bool
        Whether Theorem 4's condition holds: `separation` > `required_separation`.
    quasi_pure : ndarray of int
        Parcels outside the pure sets, from 0, with a loading of 1 − 4δ/ν or more in absolute
        value. Algorithm 1 could mistake them for pure.
    """

    delta_a: float
    delta_b: float
    delta: float
    separation: float
    required_separation: float
    separated: bool
    quasi_pure: np.ndarray


def recovery_bounds(curves: Curves, basis: Basis, fit: Fit, c0: float) -> RecoveryBounds:
    """Evaluate the guarantees on centred `curves`."""
    coefficients = parcel_coefficients(curves, basis)
    delta_a, delta_b = (c0 * bound for bound in _concentration_bounds(coefficients))
    delta = delta_a if fit.delta is None else fit.delta
    norms = operator_norms(Factors.estimate(coefficients, fit.pure).blocks)
    nu = separation(norms)
    required = 2 * max(2 * delta, float(np.sqrt(2 * norms.max() * delta)))
    near_pure = np.abs(fit.loadings).max(axis=1) >= (1 - 4 * delta / nu if nu > 0 else 0)
    quasi_pure = curves.parcels[near_pure & ~fit.is_pure]
    return RecoveryBounds(delta_a, delta_b, delta, nu, required, nu > required, quasi_pure)


def _concentration_bounds(coefficients: np.ndarray) -> tuple[float, float]:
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


def factor_kernels(curves: Curves, basis: Basis, pure: np.ndarray) -> np.ndarray:
    """Evaluate Ĉ on the time grid, giving (K, K, m, m)."""
    factors = Factors.estimate(parcel_coefficients(curves, basis), pure)
    return basis.evaluate(basis.evaluate(factors.blocks.mT).mT)


def _covariance_norm(values: np.ndarray) -> np.ndarray:
    smaller_gram = values.T @ values if values.shape[1] < len(values) else values @ values.T
    last = len(smaller_gram) - 1
    return eigvalsh(smaller_gram, subset_by_index=(last, last))[0] / len(values)
