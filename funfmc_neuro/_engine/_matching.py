"""Pairing the columns of two loading matrices."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def match_columns(reference: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair columns one to one so that their absolute cosines have the largest sum.

    Returns each reference column's partner in `other` and their signed cosine, or -1 and 0 for a
    column that is left without one.
    """
    cosines = _unit_columns(reference).T @ _unit_columns(other)
    rows, columns = linear_sum_assignment(np.abs(cosines), maximize=True)
    partners = np.full(reference.shape[1], -1)
    matched = np.zeros(reference.shape[1])
    partners[rows] = columns
    matched[rows] = np.clip(cosines[rows, columns], -1, 1)
    return partners, matched


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1)
