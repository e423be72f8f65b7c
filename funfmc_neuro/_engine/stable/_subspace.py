"""The factor subspace of T, and two ways to turn it toward the pure parcels."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, qr

from .._traces import off_diagonal

_MAX_IMPUTATIONS = 8
_COMMUNALITY_TOLERANCE = 1e-2
_MAX_ROTATIONS = 50
_VARIMAX_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Subspace:
    """T off the diagonal, with the one eigendecomposition that starts every rank."""

    shared: np.ndarray
    variances: np.ndarray
    start: np.ndarray  # (p, max_rank), leading axis first

    @classmethod
    def of(cls, traces: np.ndarray, max_rank: int) -> "Subspace":
        """Decompose T, with each row's largest covariance standing in for its diagonal."""
        shared = off_diagonal(traces)
        imputed = shared + np.diag(np.abs(shared).max(axis=1))
        values, axes = eigh(imputed, subset_by_index=(len(shared) - max_rank, len(shared) - 1))
        return cls(shared, np.diag(traces), _scale_axes(values, axes))

    def principal_axes(self, rank: int) -> np.ndarray:
        """Fit L Lᵀ to T off the diagonal by iterated principal axes, giving L (p, rank)."""
        axes = self.start[:, :rank]
        communalities = np.full(len(axes), np.inf)
        for _ in range(_MAX_IMPUTATIONS):
            previous = communalities
            communalities = np.minimum(np.square(axes).sum(axis=1), self.variances)
            if (
                np.abs(communalities - previous).max()
                <= _COMMUNALITY_TOLERANCE * communalities.max()
            ):
                break
            # A new diagonal moves the axes little, so one Rayleigh–Ritz step follows them.
            image = self.shared @ axes + communalities[:, None] * axes
            span = np.linalg.qr(np.hstack([axes, image]))[0]
            reduced = span.T @ (self.shared @ span + communalities[:, None] * span)
            values, vectors = np.linalg.eigh(reduced)
            axes = _scale_axes(values[-rank:], span @ vectors[:, -rank:])
        return axes


def _scale_axes(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Scale ascending eigenvectors by their roots, kept positive so that L has full rank."""
    floor = 1e-12 * max(values[-1], np.finfo(float).tiny)
    return (vectors * np.sqrt(values.clip(min=floor)))[:, ::-1]


def varimax_start(axes: np.ndarray) -> np.ndarray:
    """Rotate L by varimax, and scale each column to a largest absolute value of 1."""
    rotated = axes = axes / np.abs(axes).max()
    criterion = 0.0
    for _ in range(_MAX_ROTATIONS):
        squares = np.square(rotated)
        left, singular, right = np.linalg.svd(axes.T @ (rotated * (squares - squares.mean(axis=0))))
        rotated = axes @ (left @ right)
        previous, criterion = criterion, singular.sum()
        if criterion <= previous * (1 + _VARIMAX_TOLERANCE):
            break
    return rotated / np.abs(rotated).max(axis=0)


def vertex_start(axes: np.ndarray) -> np.ndarray:
    """Express L in the K of its rows that span the largest volume, found greedily.

    When no row's absolute loadings sum above 1, the rows of L fill a cross-polytope whose corners
    are the pure parcels, however few those are and however the factors correlate.
    """
    directions = np.linalg.qr(axes)[0]
    corners = qr(directions.T, mode="r", pivoting=True, check_finite=False)[1][: axes.shape[1]]
    return directions @ np.linalg.inv(directions[corners])
