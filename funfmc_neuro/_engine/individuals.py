"""One person's loadings, factor covariance and synchrony, given the group's clusters.

Noise enters a covariance matrix only on its diagonal, so nothing here rests on the diagonal.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .clusters import factor_covariance
from .covariance import gram, off_diagonal
from .halves import sum_within


class Moments(NamedTuple):
    """What the clusters take from each of n people's covariance matrices T, in their own units."""

    courses: np.ndarray  # X W (n, m, K)
    factors: np.ndarray  # C (n, K, K), fitted to T off the diagonal
    products: np.ndarray  # T W (n, p, K), with the model's values on T's diagonal
    shared: np.ndarray  # (n, p): those values
    variances: np.ndarray  # (n, p): T's own diagonal


class Projection:
    """The group's loadings A (p, K), with the linear system that all people share."""

    def __init__(self, loadings: np.ndarray) -> None:
        self.loadings = loadings
        self.weights = np.linalg.pinv(loadings).T  # W
        # The model's own diagonal d satisfies d = diag(P (T + d) P), where P projects onto A.
        coupling = (1 + 1e-10) * np.eye(len(loadings)) - np.square(loadings @ self.weights.T)
        self._uncoupling = np.linalg.inv(coupling)

    def moments(self, series: np.ndarray) -> Moments:
        """Fit centred `series` (n, m, p), in which gaps are zero, without forming any T."""
        variances = np.einsum("nmp,nmp->np", series, series)
        courses = series @ self.weights
        products = series.mT @ courses - variances[..., None] * self.weights
        hollow = self.loadings @ (self.weights.T @ products)
        shared = np.vecdot(hollow, self.loadings) @ self._uncoupling
        products += shared[..., None] * self.weights
        return Moments(courses, self.weights.T @ products, products, shared, variances)

    def relative_factors(self, factors: np.ndarray) -> np.ndarray:
        """Divide each C by its gain."""
        return factors / self._gains(factors)

    def time_courses(self, moments: Moments) -> np.ndarray:
        """Give each person's courses in the unit of `relative_factors`, with NaN in the gaps."""
        observed = moments.courses.any(axis=2, keepdims=True)
        scales = np.sqrt(observed.sum(axis=1, keepdims=True) / self._gains(moments.factors))
        return np.where(observed, moments.courses * scales, np.nan)

    def own_loadings(self, moments: Moments, typical: np.ndarray) -> np.ndarray:
        """Give A + (T W − A C)(½ C̄ + ½ C)⁻¹ for each person, where `typical` is C̄.

        C alone is too unsteady to invert when volumes are few.
        """
        gains = self._gains(moments.factors)
        own = _positive_part(np.nan_to_num(moments.factors / gains), floor=0)
        steady = (own + _positive_part(self.relative_factors(typical), floor=1e-3)) / 2
        unexplained = (moments.products - self.loadings @ moments.factors) / gains
        return self.loadings + unexplained @ np.linalg.inv(steady)

    def noise_share(self, moments: Moments) -> np.ndarray:
        """Give the share of each person's variance that the clusters leave."""
        return 1 - _share(moments.shared.sum(axis=1), moments.variances.sum(axis=1))

    def fit(self, series: np.ndarray, moments: Moments) -> np.ndarray:
        """Give the share of each T's sum of squares, off the diagonal, that A C Aᵀ explains."""
        shorter = series if series.shape[1] > series.shape[2] else series.mT
        totals = np.array([np.square(gram(own)).sum() for own in shorter])
        modelled = moments.factors @ gram(self.loadings)
        explained = np.einsum("nab,nba->n", modelled, modelled)
        return _share(
            explained - np.vecdot(moments.shared, moments.shared),
            totals - np.vecdot(moments.variances, moments.variances),
        )

    def _gains(self, factors: np.ndarray) -> np.ndarray:
        """Average the clusters' variances, each weighted by its extent. NaN unless positive."""
        extents = np.square(self.loadings).sum(axis=0)
        gains = np.diagonal(factors, axis1=-2, axis2=-1) @ (extents / extents.sum())
        return np.where(gains > 0, gains, np.nan)[..., None, None]


def connections(factors: np.ndarray) -> np.ndarray:
    """Turn each C into correlations, with the amplitudes on the diagonal."""
    amplitudes = np.sqrt(np.diagonal(factors, axis1=1, axis2=2).clip(min=0))
    scales = amplitudes[:, :, None] * amplitudes[:, None, :]
    # A cluster that is absent from someone correlates with nothing.
    matrices = (factors / np.where(scales == 0, np.inf, scales)).clip(-1, 1)
    matrices[:, *np.diag_indices(factors.shape[1])] = amplitudes
    return matrices


def explained_share(traces: np.ndarray, loadings: np.ndarray) -> float:
    """Give the share of T's sum of squares, off the diagonal, that the best A C Aᵀ explains."""
    modelled = loadings @ factor_covariance(traces, loadings) @ loadings.T
    return float(_share(*(np.square(off_diagonal(own)).sum() for own in (modelled, traces))))


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return (part / np.where(whole > 0, whole, np.nan)).clip(0, 1)


def _positive_part(matrices: np.ndarray, floor: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return (axes * values.clip(min=floor)[..., None, :]) @ axes.mT


# What people's time courses have in common when they see the same thing.


class Synchrony(NamedTuple):
    """The shared time courses and their intersubject correlations."""

    mean: np.ndarray  # (m, K), in each person's standard deviations
    mean_se: np.ndarray  # (m, K)
    n_families: np.ndarray  # (m, K), observed at each time
    correlations: np.ndarray  # (K,)
    errors: np.ndarray  # (families, K), whose Gram matrix is the correlations' covariance


def synchrony(
    clusters: Iterable[np.ndarray], run_lengths: tuple[int, ...], families: np.ndarray
) -> Synchrony:
    """Average and correlate each cluster's courses (n, m), in which a censored volume is NaN.

    The correlation is the mean over all pairs from different families, so it does not grow with
    the sample as a correlation with the others' mean does. Its errors are the jackknife's.
    """
    parts = [_of_one_cluster(courses, run_lengths, families) for courses in clusters]
    return Synchrony(*(np.stack(part, axis=-1) for part in zip(*parts, strict=True)))


def _of_one_cluster(
    courses: np.ndarray, run_lengths: tuple[int, ...], families: np.ndarray
) -> Synchrony:
    runs = np.split(courses, np.cumsum(run_lengths)[:-1], axis=1)
    sums = sum_within(families, np.concatenate([_standardized(run) for run in runs], axis=1))
    counts = sum_within(families, 1.0 * ~np.isnan(courses))
    total, count = sums.sum(axis=0), counts.sum(axis=0)

    products = (sums * (total - sums)).sum(axis=1)
    pairs = (counts * (count - counts)).sum(axis=1)
    left_out = (products.sum(axis=0) - 2 * products) / (pairs.sum() - 2 * pairs)
    errors = (left_out - left_out.mean(axis=0)) * np.sqrt(1 - 1 / len(sums))

    n_families = np.count_nonzero(counts, axis=0)
    mean = total / np.where(count > 0, count, np.nan)
    spread = np.square(sums - counts * mean).sum(axis=0) * n_families
    mean_se = np.sqrt(spread / np.where(n_families > 1, n_families - 1, np.nan)) / count.clip(min=1)
    return Synchrony(mean, mean_se, n_families, products.sum(axis=0) / pairs.sum(), errors)


def _standardized(run: np.ndarray) -> np.ndarray:
    """Give each course a mean of 0 and a variance of 1, with zeros in its gaps."""
    count = (~np.isnan(run)).sum(axis=1, keepdims=True).clip(min=1)
    centred = np.nan_to_num(run - np.nansum(run, axis=1, keepdims=True) / count)
    sd = np.sqrt(np.square(centred).sum(axis=1, keepdims=True) / count)
    return centred / np.where(sd > 0, sd, 1)
