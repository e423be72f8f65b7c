"""From rows of errors to standard errors, intervals and adjusted p-values."""

from typing import Literal

import numpy as np
from scipy import stats
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

from .halves import sum_within

MIN_FAMILIES_TO_TEST = 8

Correction = Literal["fdr_bh", "fdr_by", "max_z", "fdp", "none"]

_N_DRAWS = 1999
_DRAWS_AT_ONCE = 100
_TESTS_PER_FACTOR = 10

_STEPS = np.linspace(-1, 1, 21)


# From the subjects' influence to standard errors, intervals and p-values.


def family_errors(influence: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Give each family's share of the estimates' error. Their Gram matrix is the covariance."""
    n_families = len(np.unique(families))
    # The variance gains G / (G − 1) twice: centring the curves costs one family's worth of data,
    # and the influences sum to zero.
    return sum_within(families, influence) * (n_families / max(n_families - 1, 1) / len(influence))


def assess(
    estimates: np.ndarray,
    errors: np.ndarray,
    degrees: float | np.ndarray,
    *,
    alpha: float,
    correction: Correction,
    seed: int,
) -> dict[str, np.ndarray]:
    """Test each estimate against zero. One that the pure sets fix has no error, and no test."""
    se = np.sqrt(np.einsum("gt,gt->t", errors, errors))
    tested = se > 0
    z = estimates / np.where(tested, se, np.nan)
    p = 2 * stats.t.sf(np.abs(z), degrees)
    q = np.full(len(p), np.nan)
    tested_errors = errors if tested.all() else errors[:, tested]
    typical = float(np.median(degrees)) if np.size(degrees) else None
    q[tested] = adjust_p_values(correction, z[tested], p[tested], tested_errors, seed, typical)
    margin = stats.t.isf(alpha / 2, degrees) * se
    return {
        "se": se,
        "z": z,
        "p": p,
        "q": q,
        "ci_low": estimates - margin,
        "ci_high": estimates + margin,
        "significant": q <= alpha,
    }


# Adjusting many p-values at once.
#
# `errors` has one row for each independent family or each split, and one column for each test. The
# Gram matrix of its columns is the covariance of the estimates.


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


# How many clusters each parcel takes part in, with no threshold.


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
