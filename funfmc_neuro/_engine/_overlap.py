"""How many clusters each parcel takes part in, with no threshold."""

import numpy as np

_STEPS = np.linspace(-1, 1, 21)


def effective_number(loadings: np.ndarray) -> np.ndarray:
    """Give 1 / Σ s², where s are the clusters' shares of a row's squared loadings."""
    squares = np.square(loadings)
    fourth = np.square(squares).sum(axis=-1)
    return np.square(squares.sum(axis=-1)) / np.where(fourth > 0, fourth, np.nan)


def effective_interval(loadings: np.ndarray, errors: np.ndarray, critical: float) -> np.ndarray:
    """Give its lower and upper limits (2, p), for `critical` standard errors.

    The number is far from linear in the loadings. So the delta method only picks the direction in
    which each row is moved, and the number is taken along the way. Noise in loadings that are truly
    zero can only raise it, so the lower limit also allows for all doubtful ones being zero.
    """
    squares = np.square(loadings)
    slope = loadings * (np.vecdot(squares, squares)[:, None] - squares * squares.sum(1)[:, None])
    along = np.vecdot(errors, slope)
    spread = np.linalg.norm(along, axis=0)
    step = np.einsum("gj,gjk->jk", along / np.where(spread > 0, spread, np.inf), errors)
    path = effective_number(loadings + critical * _STEPS[:, None, None] * step)
    is_sure = np.abs(loadings) > critical * np.linalg.norm(errors, axis=0)
    fewest = np.nan_to_num(effective_number(loadings * is_sure), nan=1)
    return np.array([np.minimum(path.min(axis=0), fewest), path.max(axis=0)])
