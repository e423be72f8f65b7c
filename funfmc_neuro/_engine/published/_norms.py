"""Operator norms of covariance blocks, computed exactly only where they can matter.

Coefficients here have shape (n, p, r) and are centred. Their Gram matrix is formed in strips of
its upper triangle, each (rows × r, remaining parcels × r).
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._parallel import map_tasks

_STRIP_ROWS = 100
_SQUARINGS = 3
_MORE_SQUARINGS = 5
_ROUNDING_MARGIN = 1 + 1e-9
_RANK_ONE = 1 - 1e-7  # The Frobenius norm then exceeds the largest eigenvalue by 1e-14 of it.


def operator_norms(blocks: np.ndarray) -> np.ndarray:
    """Return each block's largest singular value. The blocks need not be symmetric."""
    squares = np.ascontiguousarray(blocks.mT) @ blocks
    return np.sqrt(np.linalg.eigvalsh(squares)[..., -1].clip(min=0))


def paired_blocks(coefficients: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute Σ̂_ij for the pairs (rows[k], columns[k])."""
    blocks = [coefficients[:, i].T @ coefficients[:, j] for i, j in zip(rows, columns, strict=True)]
    return np.array(blocks) / len(coefficients)


def gram_strips(coefficients: np.ndarray, n_jobs: int | None = 1) -> Iterator[np.ndarray]:
    """Yield the Gram matrix from the top down, so that memory need only be linear in p."""
    size = coefficients.shape[2]
    flat = coefficients.reshape(len(coefficients), -1)
    step = size * max(1, _STRIP_ROWS // size)
    starts = range(0, flat.shape[1], step)
    return map_tasks(partial(_strip, flat, step), starts, n_jobs=n_jobs, local=True)


def _strip(flat: np.ndarray, step: int, start: int) -> np.ndarray:
    return flat[:, start : start + step].T @ flat[:, start:]


class NearMaximalNorms:
    """Collects ‖Σ̂_ij‖ wherever it is within `slack` of its row's maximum, strip by strip.

    Other entries, and the diagonal, may be zero. Algorithm 1 cannot tell the difference while
    2δ ≤ `slack`.
    """

    def __init__(self, coefficients: np.ndarray, traces: np.ndarray, slack: float) -> None:
        self._n_subjects, n_parcels, self._size = coefficients.shape
        # The block with the largest trace is nearly always the largest: a tight floor under M_i.
        partners = np.where(np.eye(n_parcels, dtype=bool), -1, np.abs(traces)).argmax(axis=1)
        floors = operator_norms(paired_blocks(coefficients, np.arange(n_parcels), partners)) - slack
        self._cutoffs = np.minimum.outer(floors, floors) * self._n_subjects
        self._cutoffs[np.tri(n_parcels, dtype=bool)] = np.inf
        self._upper = np.zeros((n_parcels, n_parcels))

    def add(self, strip: np.ndarray) -> None:
        """Take in one strip of the sample's Gram matrix."""
        n_rows, n_columns = (length // self._size for length in strip.shape)
        start = len(self._upper) - n_columns
        place = slice(start, start + n_rows), slice(start, None)
        blocks = strip.reshape(n_rows, self._size, n_columns, self._size)
        self._upper[place] = _norms_above(blocks, self._cutoffs[place])

    def matrix(self) -> np.ndarray:
        """Give the norms, (p, p)."""
        return (self._upper + self._upper.T) / self._n_subjects


def near_maximal_norms(
    coefficients: np.ndarray,
    traces: np.ndarray,
    slack: float,
    strips: Sequence[np.ndarray] | None = None,
    n_jobs: int | None = 1,
) -> np.ndarray:
    """Compute one sample's `NearMaximalNorms`, from its Gram `strips` if they are at hand."""
    norms = NearMaximalNorms(coefficients, traces, slack)
    if strips is None:
        for strip in gram_strips(coefficients, n_jobs):
            norms.add(strip)
    else:
        list(map_tasks(norms.add, strips, n_jobs=n_jobs, local=True))
    return norms.matrix()


def _norms_above(blocks: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Give the exact norms of blocks (rows, r, columns, r), or zero if a bound is under the cutoff.

    The bounds are the Schatten 2, 4, 8 and 16 norms, each a squaring dearer and tighter.
    """
    flat = blocks.reshape(*blocks.shape[:2], -1)
    column_squares = np.einsum("iaj,iaj->ij", flat, flat).reshape(*cutoffs.shape, -1)
    frobenius = np.sqrt(np.einsum("ijb->ij", column_squares))
    rows, columns = np.nonzero((frobenius * _ROUNDING_MARGIN >= cutoffs) & (frobenius > 0))
    scales = frobenius[rows, columns]
    needed = cutoffs[rows, columns] / scales / _ROUNDING_MARGIN
    power = blocks[rows, :, columns]
    power *= 1 / scales[:, None, None]
    power = np.ascontiguousarray(power.mT) @ power
    for squarings in range(1, _SQUARINGS + 1):
        if squarings > 1:
            power = power @ power
        keep = np.einsum("kab,kab->k", power, power) ** (0.5 ** (squarings + 1)) >= needed
        rows, columns, needed, power = rows[keep], columns[keep], needed[keep], power[keep]
    norms = np.zeros(cutoffs.shape)
    norms[rows, columns] = _largest_eigenvalues(power) ** (0.5**_SQUARINGS)
    return norms * frobenius


def _largest_eigenvalues(powers: np.ndarray, squarings_left: int = _MORE_SQUARINGS) -> np.ndarray:
    """Square positive matrices until they have rank one, which is far quicker than LAPACK."""
    if not squarings_left or not len(powers):
        return np.linalg.eigvalsh(powers)[:, -1]
    traces = np.einsum("kaa->k", powers)
    largest = np.sqrt(np.einsum("kab,kab->k", powers, powers))
    unsure = np.flatnonzero(largest < traces * _RANK_ONE)
    scaled = powers[unsure] / largest[unsure, None, None]
    largest[unsure] *= np.sqrt(_largest_eigenvalues(scaled @ scaled, squarings_left - 1))
    return largest
