"""Operator norms of covariance blocks, computed exactly only where they can matter.

Coefficients here have shape (n, p, r) and are centred.
"""

import numpy as np

from ._traces import off_diagonal

_STRIP_COLUMNS = 200
_REFINEMENTS = 3
_ROUNDING_MARGIN = 1 + 1e-9


def operator_norms(blocks: np.ndarray) -> np.ndarray:
    """Return each block's largest singular value. The blocks need not be symmetric."""
    return np.sqrt(np.linalg.eigvalsh(blocks.mT @ blocks)[..., -1].clip(min=0))


def paired_blocks(coefficients: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute Σ̂_ij for the pairs (rows[k], columns[k])."""
    blocks = [coefficients[:, i].T @ coefficients[:, j] for i, j in zip(rows, columns, strict=True)]
    return np.array(blocks) / len(coefficients)


def near_maximal_norms(
    coefficients: np.ndarray, traces: np.ndarray, slack: float, required: np.ndarray | None = None
) -> np.ndarray:
    """Compute ‖Σ̂_ij‖ wherever it is within `slack` of its row's maximum, or is `required`.

    Other entries, and the diagonal, may be zero. Algorithm 1 cannot tell the difference while
    2δ ≤ `slack`. The Gram matrix is formed a strip at a time, so memory is linear in p.
    """
    n_subjects, n_parcels, size = coefficients.shape
    # The block with the largest trace is nearly always the largest, so this bound on M_i is tight.
    parcels = np.arange(n_parcels)
    partners = np.where(np.eye(n_parcels, dtype=bool), -1, np.abs(traces)).argmax(axis=1)
    floors = operator_norms(paired_blocks(coefficients, parcels, partners)) - slack
    cutoffs = np.minimum.outer(floors, floors)
    if required is not None:
        cutoffs[required] = 0
    cutoffs[np.tril_indices(n_parcels)] = np.inf

    flat = coefficients.reshape(n_subjects, -1)
    norms = np.zeros((n_parcels, n_parcels))
    step = max(1, _STRIP_COLUMNS // size)
    for start in range(0, n_parcels, step):
        rows = slice(start, start + step)
        strip = flat[:, start * size : rows.stop * size].T @ flat[:, start * size :]
        blocks = strip.reshape(-1, size, n_parcels - start, size).swapaxes(1, 2)
        norms[rows, start:] = _norms_above(blocks, cutoffs[rows, start:] * n_subjects) / n_subjects
    return off_diagonal(norms + norms.T)


def _norms_above(blocks: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Return exact norms, or zero where an upper bound is already under the cutoff.

    The bounds are the Schatten 2, 4, 8 and 16 norms, each a squaring dearer and tighter.
    """
    frobenius = np.sqrt(np.einsum("ijab,ijab->ij", blocks, blocks))
    rows, columns = np.nonzero((frobenius * _ROUNDING_MARGIN >= cutoffs) & (frobenius > 0))
    power = blocks[rows, columns] / frobenius[rows, columns, None, None]
    for squarings in range(1, _REFINEMENTS + 1):
        power = np.ascontiguousarray(power.mT) @ power
        bounds = np.einsum("kab,kab->k", power, power) ** (0.5 ** (squarings + 1))
        keep = bounds * frobenius[rows, columns] * _ROUNDING_MARGIN >= cutoffs[rows, columns]
        rows, columns, power = rows[keep], columns[keep], power[keep]
    norms = np.zeros(cutoffs.shape)
    largest = np.linalg.eigvalsh(power)[:, -1] ** (0.5**_REFINEMENTS)
    norms[rows, columns] = largest * frobenius[rows, columns]
    return norms
