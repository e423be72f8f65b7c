"""Operator norms of covariance blocks, computed exactly only where they can matter.

Coefficients here have shape (n, p, r) and are centred. Their Gram matrix is formed in strips of
its upper triangle, each (rows × r, remaining parcels × r).
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._support.parallel import map_tasks

_STRIP_ROWS = 100
_SQUARINGS = (2, 2, 3, 3, 2, 3)  # between one look at the bounds and the next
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

    The bounds are ever higher Schatten norms, found by squaring. Once a power has rank one its
    bound is the norm, which is far quicker than LAPACK.
    """
    flat = blocks.reshape(*blocks.shape[:2], -1)
    column_squares = np.einsum("iaj,iaj->ij", flat, flat).reshape(*cutoffs.shape, -1)
    norms = np.sqrt(np.einsum("ijb->ij", column_squares))
    norms[norms * _ROUNDING_MARGIN < cutoffs] = 0
    rows, columns = np.nonzero(norms)
    power = blocks[rows, :, columns]
    power *= 1 / norms[rows, columns, None, None]
    power = np.ascontiguousarray(power.mT) @ power
    root = 0.5  # A block's norm is its entry in `norms`, times that of `power` to this.
    for n_squarings in (0, *_SQUARINGS):
        for _ in range(n_squarings):
            power, root = power @ power, root / 2
        sizes = np.sqrt(np.einsum("kab,kab->k", power, power))
        bounds = norms[rows, columns] * sizes**root
        can_matter = bounds * _ROUNDING_MARGIN >= cutoffs[rows, columns]
        norms[rows, columns] = bounds * can_matter
        unsure = np.flatnonzero(can_matter & (sizes < np.einsum("kaa->k", power) * _RANK_ONE))
        if not len(unsure):
            return norms
        rows, columns, power = rows[unsure], columns[unsure], power[unsure]
        power *= 1 / sizes[unsure, None, None]
    norms[rows, columns] *= np.linalg.eigvalsh(power)[:, -1] ** root
    return norms
