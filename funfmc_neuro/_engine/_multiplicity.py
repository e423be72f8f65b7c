"""Adjusting many p-values at once.

`errors` has one row for each independent family or each split, and one column for each test. The
Gram matrix of its columns is the covariance of the estimates.
"""

from typing import Literal

import numpy as np
from scipy import stats
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

Correction = Literal["fdr_bh", "fdr_by", "max_z", "fdp", "none"]

_N_DRAWS = 1999
_DRAWS_AT_ONCE = 100
_TESTS_PER_FACTOR = 10


def adjust_p_values(
    correction: Correction,
    z: np.ndarray,
    p: np.ndarray,
    errors: np.ndarray,
    seed: int,
    degrees: float | None = None,
) -> np.ndarray:
    """Return, for each test, the smallest level at which `correction` rejects it."""
    if correction == "none" or not len(p):
        return p
    if correction in ("fdr_bh", "fdr_by"):
        return stats.false_discovery_control(p, method="bh" if correction == "fdr_bh" else "by")
    directions = errors / np.linalg.norm(errors, axis=0)
    if correction == "max_z":
        return np.maximum(p, _max_z(p, directions, np.random.default_rng(seed)))
    return _false_discovery_proportion(z, p, directions, degrees or len(errors) - 1)


def _max_z(p: np.ndarray, directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Compare each test with the largest |z| under Gaussian multipliers for the families.

    Each draw is studentised afresh, and the comparison is of p-values, so that every test has
    exactly its t distribution. Otherwise small samples would reject too often.
    """
    n_families = len(directions)
    smallest = []
    for batch in np.array_split(range(_N_DRAWS), _N_DRAWS // _DRAWS_AT_ONCE):
        multipliers = rng.standard_normal((len(batch), n_families))
        cosines = np.abs(multipliers @ directions).max(axis=1) / np.linalg.norm(multipliers, axis=1)
        smallest.append(stats.beta.sf(np.square(cosines), 1 / 2, (n_families - 1) / 2))
    as_extreme = np.searchsorted(np.sort(np.concatenate(smallest)), p, side="right")
    return (as_extreme + 1) / (_N_DRAWS + 1)


def _false_discovery_proportion(
    z: np.ndarray, p: np.ndarray, directions: np.ndarray, degrees: float
) -> np.ndarray:
    """Apply the principal factor approximation of Fan, Han and Gu (2012)."""
    tiny = np.finfo(float).tiny
    normal_z = -np.sign(z) * ndtri(p.clip(min=tiny) / 2)
    # They fit the factors to the smallest 90% of |z|. Most loadings are far from zero, so we also
    # leave out the tests that Bonferroni's rule rejects.
    plausible_nulls = (p >= np.quantile(p, 0.1)) & (p > 0.05 / len(p))
    factors = _common_factors(directions, degrees, plausible_nulls.sum() // _TESTS_PER_FACTOR)
    shifts = factors @ _least_absolute_fit(factors[plausible_nulls], normal_z[plausible_nulls])
    spreads = np.sqrt((1 - np.square(factors).sum(axis=1)).clip(min=1e-6))

    quantiles = np.linspace(-40, 0, 801)
    false_counts = [
        (ndtr((quantile + shifts) / spreads) + ndtr((quantile - shifts) / spreads)).sum()
        for quantile in quantiles
    ]
    order = np.argsort(p, kind="stable")
    log_counts = np.interp(-np.abs(normal_z[order]), quantiles, np.log(np.add(false_counts, tiny)))
    proportions = (np.exp(log_counts) / np.arange(1, len(p) + 1)).clip(max=1)
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(proportions[::-1])[::-1]
    return np.maximum(adjusted, p)


def _common_factors(directions: np.ndarray, degrees: float, max_factors: int) -> np.ndarray:
    """Return the tests' loadings on those principal factors that stand above sampling noise."""
    n_families, n_tests = directions.shape
    tall = n_families > n_tests
    values, vectors = np.linalg.eigh(
        directions.T @ directions if tall else directions @ directions.T
    )
    marchenko_pastur_edge = (1 + np.sqrt(n_tests / degrees)) ** 2
    leading = np.flatnonzero(values > marchenko_pastur_edge)[::-1][:max_factors]
    axes = vectors[:, leading] if tall else directions.T @ vectors[:, leading]
    # An eigenvalue counts only above the edge. The rest would pass off noise as predictable.
    return axes / np.linalg.norm(axes, axis=0) * np.sqrt(values[leading] - marchenko_pastur_edge)


def _least_absolute_fit(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Regress by least absolute deviations, through the dual linear programme."""
    if not design.size:
        return np.zeros(design.shape[1])
    dual = linprog(-response, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1))
    return -dual.eqlin.marginals
