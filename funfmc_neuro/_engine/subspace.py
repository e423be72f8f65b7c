"""The factor subspace of T, and two ways to turn it toward the pure parcels.

Every array is a stack with one entry for each sample of subjects. Each sample stops iterating on
its own, so its answer does not depend on the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, qr

from .covariance import off_diagonal

_MAX_IMPUTATIONS = 8
_COMMUNALITY_TOLERANCE = 1e-2
_MAX_ROTATIONS = 50
_VARIMAX_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Subspace:
    """T off the diagonal, with the one eigendecomposition that starts every rank."""

    shared: np.ndarray  # (samples, p, p)
    variances: np.ndarray  # (samples, p)
    start: np.ndarray  # (samples, p, max_rank), leading axis first

    @classmethod
    def of(cls, traces: np.ndarray, max_rank: int) -> "Subspace":
        """Decompose T, with each row's largest covariance standing in for its diagonal."""
        shared = off_diagonal(traces)
        leading = (traces.shape[1] - max_rank, traces.shape[1] - 1)
        start = [
            _scale_axes(*eigh(one + np.diag(np.abs(one).max(axis=1)), subset_by_index=leading))
            for one in shared
        ]
        return cls(shared, np.diagonal(traces, axis1=1, axis2=2).copy(), np.array(start))

    def principal_axes(self, rank: int) -> np.ndarray:
        """Fit L Lᵀ to T off the diagonal by iterated principal axes, giving (samples, p, rank)."""
        axes = self.start[:, :, :rank].copy()
        communalities = np.full(self.variances.shape, np.inf)
        for _ in range(_MAX_IMPUTATIONS):
            update = np.minimum(np.vecdot(axes, axes), self.variances)
            change = np.abs(update - communalities).max(axis=1)
            moving = change > _COMMUNALITY_TOLERANCE * update.max(axis=1)
            if not moving.any():
                break
            communalities[moving] = update[moving]
            shared = self.shared if moving.all() else self.shared[moving]
            axes[moving] = _follow(shared, update[moving, :, None], axes[moving])
        return axes

    def null_variances(self) -> np.ndarray:
        """Give, from each pair of halves, the variance of a null correlation in the whole sample.

        It is read from the covariances, since z-scoring leaves the variances hardly any error.
        """
        first, second = self.shared[::2], self.shared[1::2]
        variances = self.variances[::2] + self.variances[1::2]
        scales = variances[:, :, None] * variances[:, None] + np.square(first + second)
        gaps = np.square(first - second) / np.maximum(scales, np.finfo(float).tiny)
        return gaps.sum(axis=(1, 2)) / (variances.shape[1] * (variances.shape[1] - 1))

    def explained_in_partner(self, axes: np.ndarray) -> np.ndarray:
        """Give the share of the other half's squared covariance that each half's L Lᵀ predicts."""
        partner = np.arange(len(axes)) ^ 1
        theirs = axes[partner]
        matched = (theirs * (self.shared @ theirs)).sum(axis=(1, 2))
        predicted = np.square(theirs.mT @ theirs).sum(axis=(1, 2))
        predicted -= np.square(np.vecdot(theirs, theirs)).sum(axis=1)
        total = np.einsum("sij,sij->s", self.shared, self.shared)
        return ((2 * matched - predicted) / np.where(total > 0, total, np.inf))[partner]


def _follow(shared: np.ndarray, diagonal: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Take one Rayleigh–Ritz step, which is enough since a new diagonal moves the axes little."""
    rank = axes.shape[2]
    span = np.linalg.qr(np.concatenate([axes, shared @ axes + diagonal * axes], axis=2))[0]
    values, vectors = np.linalg.eigh(span.mT @ (shared @ span + diagonal * span))
    return _scale_axes(values[:, -rank:], span @ vectors[:, :, -rank:])


def _scale_axes(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Scale ascending eigenvectors by their roots, kept positive so that L has full rank."""
    floor = 1e-12 * np.maximum(values[..., -1:], np.finfo(float).tiny)
    return (vectors * np.sqrt(np.maximum(values, floor))[..., None, :])[..., ::-1]


def varimax_start(axes: np.ndarray) -> np.ndarray:
    """Rotate L by varimax, and scale each column to a largest absolute value of 1."""
    turned = axes = np.ascontiguousarray(axes.mT) / np.abs(axes).max(axis=(1, 2), keepdims=True)
    rotated = np.empty_like(axes)
    moving, criterion = np.arange(len(axes)), np.zeros(len(axes))
    for _ in range(_MAX_ROTATIONS):
        squares = np.square(turned)
        squares -= squares.mean(axis=2, keepdims=True)
        left, singular, right = np.linalg.svd((turned * squares) @ axes.mT)
        rotated[moving] = turned = left @ right @ axes
        previous, criterion = criterion, singular.sum(axis=1)
        rising = criterion > previous * (1 + _VARIMAX_TOLERANCE)
        if not rising.any():
            break
        if not rising.all():
            moving, criterion, axes, turned = (x[rising] for x in (moving, criterion, axes, turned))
    return (rotated / np.abs(rotated).max(axis=2, keepdims=True)).mT


def vertex_start(axes: np.ndarray) -> np.ndarray:
    """Express L in the K of its rows that span the largest volume, found greedily.

    When no row's absolute loadings sum above 1, the rows of L fill a cross-polytope whose corners
    are the pure parcels, however few those are and however the factors correlate.
    """
    directions = np.linalg.qr(axes)[0]
    corners = [
        one[qr(one.T, mode="r", pivoting=True, check_finite=False)[1][: axes.shape[2]]]
        for one in directions
    ]
    return directions @ np.linalg.inv(corners)
