"""From the subjects' influence to standard errors, intervals and p-values."""

import numpy as np
from scipy import stats

from ._multiplicity import Correction, adjust_p_values
from ._samples import sum_within

MIN_FAMILIES_TO_TEST = 8


def family_errors(influence: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Give each family's share of the estimates' error. Their Gram matrix is the covariance."""
    n_families = len(np.unique(families))
    # The variance gains G / (G − 1) twice: centring the curves costs one family's worth of data,
    # and the influences sum to zero.
    return sum_within(families, influence) * (n_families / max(n_families - 1, 1) / len(influence))


def welch_degrees(errors: list[np.ndarray], n_families: list[int]) -> np.ndarray:
    """Approximate the degrees of freedom of a difference, as Welch and Satterthwaite do."""
    variances = np.array([np.square(part).sum(axis=0) for part in errors])
    weights = variances / variances.sum(axis=0).clip(min=np.finfo(float).tiny)
    return 1 / (np.square(weights).T @ (1 / (np.array(n_families) - 1))).clip(min=1e-12)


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
