"""The filter in time through which T is taken. The model holds under any, but some are quieter."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from .._basis import PAPER_N_BASIS, Basis
from .._curves import Curves
from .._traces import TARGET_SHARE, gram, rough_trace_covariance, shared_covariance_kept

_ENOUGH_FAMILIES = 32
_NEGLIGIBLE = 0.1
_FEWEST_TIMES = 20


def choose_whitening(curves: Curves, families: np.ndarray) -> float:
    """Give half the lag-one autocorrelation of the noise, from a few of the `families`.

    Loadings are most precise when the noise is white, whatever the factors' spectrum. Most
    principal components are noise, so their median stands for it. But on real cohorts the fastest
    fluctuations have slightly other networks, and half the filter gains as much as all of it.
    """
    if min(curves.run_lengths) < _FEWEST_TIMES:
        return 0.0
    sample = replace(curves, subjects=curves.subjects[families < _ENOUGH_FAMILIES])
    squares, changes = sample.sum(_squares_and_changes)
    variances, components = np.linalg.eigh(squares)
    varying = variances > 1e-10 * variances[-1]
    if not varying.any():
        return 0.0
    steps = (components * (changes @ components)).sum(axis=0)
    correlation = float(np.median(1 - steps[varying] / (2 * variances[varying])))
    return round(correlation / 2, 2) if correlation > _NEGLIGIBLE else 0.0


def _squares_and_changes(chunk: np.ndarray, _: slice) -> np.ndarray:
    is_observed = np.asarray(chunk.any(axis=2))
    pairs = is_observed[:, 1:] & is_observed[:, :-1]
    later = chunk[:, 1:][pairs]
    return np.array([gram(later), gram(later - chunk[:, :-1][pairs])])


def choose_basis(curves: Curves, unsmoothed: np.ndarray) -> Basis:
    """Take the lowest rung of 10, 15, 22, ... that keeps 80% of the shared covariance."""
    ladder = [PAPER_N_BASIS]
    while ladder[-1] < max(curves.run_lengths):
        ladder.append(round(1.5 * ladder[-1]))

    def keeps_enough(n_basis: int) -> bool:
        basis = Basis.for_runs(curves.run_lengths, n_basis)
        smoothed = rough_trace_covariance(curves, basis, unsmoothed.max())
        return shared_covariance_kept(smoothed, unsmoothed) >= TARGET_SHARE

    # The share grows with the basis, and the top rung, the series themselves, keeps everything.
    rung = bisect_left(ladder, True, hi=len(ladder) - 1, key=keeps_enough)
    return Basis.for_runs(curves.run_lengths, ladder[rung])
