"""What people's time courses have in common when they see the same thing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._samples import sum_within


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
