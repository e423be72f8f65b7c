"""Pairing the columns of two loading matrices."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import linear_sum_assignment

from ._clusters import Clusters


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


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1)
