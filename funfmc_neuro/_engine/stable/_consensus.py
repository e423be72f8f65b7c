"""The mean of the halves' fits, with errors from their spread, and its pure rows."""

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment

from .._clusters import Clusters, Estimate, averaging_matrix, factor_covariance, with_pure_rows
from .._matching import match_columns
from ._half_fits import Candidate
from ._halves import Halves

_ALIGNMENTS = 4
_USUALLY_PURE = 0.9
_LARGEST_MOVE = 0.2
_PINNING_LEVEL = 1e-4  # for each loading, so that hardly a pure parcel is missed by chance
_LEAST_VARIANCE_KEPT = 0.5


def reach_consensus(candidate: Candidate, halves: Halves) -> Estimate:
    """Average the halves' fits. With too few subjects to split, the whole sample's fit stands."""
    n_splits = len(candidate.cosines)
    fits = _aligned(candidate.halves or [candidate.whole], candidate.whole.loadings)
    mean = fits.loadings.mean(axis=0)
    errors, degrees = np.zeros((1, *mean.shape)), 1.0
    if n_splits:
        errors, degrees = _errors(fits.loadings, halves.shares(n_splits)), halves.degrees(n_splits)
    leeway = stats.t.isf(_PINNING_LEVEL / 2, degrees) * np.linalg.norm(errors, axis=0)
    pure = _pin(mean, np.abs(fits.pure).mean(axis=0), leeway if n_splits else np.inf)
    loadings = with_pure_rows(mean, pure)
    factors = factor_covariance(halves.whole(), loadings)
    turn = _standard_order(pure, loadings, factors)
    # Against the reference that chose K, so that these are the figures of the selection curve.
    partners, _ = match_columns(mean @ turn, candidate.whole.loadings)
    return Estimate(
        pure=pure @ turn + 0.0,
        loadings=loadings @ turn + 0.0,
        unpinned=mean @ turn,
        anchors=averaging_matrix(fits.pure).mean(axis=0) @ turn,
        errors=errors @ turn,
        degrees=degrees,
        factors=turn.T @ factors @ turn,
        reproducibility=candidate.reproducibility[partners] if n_splits else partners * np.nan,
        pure_frequency=fits.pure.any(axis=2).mean(axis=0) * (1 if n_splits else np.nan),
    )


def _aligned(fits: list[Clusters], reference: np.ndarray) -> Clusters:
    """Stack the fits in the order and signs of `reference`, and then of their own mean."""
    pure, loadings = np.array([f.pure for f in fits]), np.array([f.loadings for f in fits])
    for _ in range(_ALIGNMENTS):
        has_changed = False
        for sample in range(len(fits)):
            order, cosines = match_columns(reference, loadings[sample])
            if (cosines < 0).any() or (np.diff(order) < 0).any():
                signs, has_changed = np.where(cosines < 0, -1, 1), True
                pure[sample] = pure[sample][:, order] * signs
                loadings[sample] = loadings[sample][:, order] * signs
        reference = loadings.mean(axis=0)
        if not has_changed:
            break
    return Clusters(pure, loadings)


def _errors(fits: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Give one row for each split, whose Gram matrix is the covariance of the fits' mean.

    Half the difference within a split has the error of one search of the whole sample: this is
    balanced repeated replication. Averaging many searches removes part of that error, as much as
    the splits' own means vary (Wang and Lindsay, 2014). That part is noisy, so it is pooled over
    each cluster, and may take at most half.
    """
    first, second = fits[::2], fits[1::2]
    errors = (first - second) * np.sqrt(shares * (1 - shares) / len(shares))[:, None, None]
    variance = np.square(errors).sum(axis=(0, 1))
    averaged_out = ((first + second) / 2).var(axis=0).sum(axis=0)
    kept = 1 - averaged_out / np.where(variance > 0, variance, np.inf)
    return errors * np.sqrt(kept.clip(min=_LEAST_VARIANCE_KEPT))


def _pin(mean: np.ndarray, times_pure: np.ndarray, leeway: np.ndarray | float) -> np.ndarray:
    """Give the pure matrix: each cluster's two nearest rows, and any that may well be as pure."""
    signs = np.where(mean < 0, -1.0, 1.0)
    leads = np.abs(mean).argmax(axis=1)[:, None] == np.arange(mean.shape[1])
    moves = np.abs(mean - leads * signs)
    is_near = (moves < np.minimum(leeway, _LARGEST_MOVE)).all(axis=1, keepdims=True)
    pure = leads & is_near & (times_pure >= _USUALLY_PURE)
    distances = np.vecdot(mean, mean)[:, None] - 2 * np.abs(mean)  # squared, less 1
    parcels, seats = linear_sum_assignment(np.repeat(distances, 2, axis=1))
    pure[parcels] = (seats // 2)[:, None] == np.arange(mean.shape[1])
    return pure * signs


def _standard_order(pure: np.ndarray, loadings: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Sort by the covariance explained, and sign each cluster as most of its pure parcels."""
    order = np.argsort(-np.square(loadings).sum(axis=0) * np.diag(factors), kind="stable")
    signs = np.ones(len(order))
    # A tie goes to the sum of the loadings, and then to the first pure parcel.
    first = pure[np.abs(pure).argmax(axis=0), np.arange(len(order))]
    for vote in (first, loadings.sum(axis=0), pure.sum(axis=0)):
        signs = np.where(vote == 0, signs, np.sign(vote))
    return np.diag(signs)[:, order]
