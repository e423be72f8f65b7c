"""The paper's Algorithm 1: pure parcels and their signs."""

from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ._norms import operator_norms, paired_blocks

Merge = Literal["union", "intersection"]


def find_pure_sets(norms: np.ndarray, delta: float, merge: Merge) -> list[np.ndarray]:
    """Partition the pure parcels, given ‖Σ̂_ij‖ with a zero diagonal. Sets sort by first parcel."""
    maxima = norms.max(axis=1)
    near_maximum = maxima[:, None] - norms <= 2 * delta
    np.fill_diagonal(near_maximum, False)
    # Step 1(d): i is pure when it is near the maximum of every parcel that is near its own.
    is_pure = ~(near_maximum & ~near_maximum.T).any(axis=1) & (maxima > 0)
    candidates = (near_maximum | np.eye(len(norms), dtype=bool)) & is_pure[:, None]
    sets = _unite(candidates) if merge == "union" else _intersect(candidates[is_pure])
    # A set of one has no pair from which to estimate C_aa.
    return sorted((members for members in sets if len(members) > 1), key=lambda set_: set_[0])


def _unite(candidates: np.ndarray) -> list[np.ndarray]:
    members = np.flatnonzero(candidates.any(axis=0))
    links = csr_array(candidates[np.ix_(members, members)], dtype=float)
    n_sets, labels = connected_components(links, directed=False)
    return [members[labels == label] for label in range(n_sets)]


def _intersect(candidates: np.ndarray) -> list[np.ndarray]:
    sets: list[np.ndarray] = []
    for candidate in candidates:
        overlapping = next((members for members in sets if (members & candidate).any()), None)
        if overlapping is None:
            sets.append(candidate.copy())
        else:
            overlapping &= candidate
    return [np.flatnonzero(members) for members in sets]


def sign_pure_sets(coefficients: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    """Build the pure matrix. A set's first parcel s is +1, and so is i if Σ̂_si adds to Σ̂_ss."""
    members = np.concatenate(sets)
    clusters = np.repeat(np.arange(len(sets)), [len(set_) for set_ in sets])
    firsts = np.array([set_[0] for set_ in sets])
    own = paired_blocks(coefficients, firsts, firsts)[clusters]
    cross = paired_blocks(coefficients, firsts[clusters], members)
    pure = np.zeros((coefficients.shape[1], len(sets)))
    agrees = operator_norms(own + cross) > operator_norms(own - cross)
    pure[members, clusters] = np.where(agrees, 1, -1)
    return pure
