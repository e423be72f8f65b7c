"""Least squares for many values at once, with errors and sign flips that respect families.

The errors are CR2, with Satterthwaite's degrees of freedom (Bell and McCaffrey 2002).
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, stats

from .intervals import Correction

_ROUNDING = 1e-9

N_FLIPS = 999
_STEPS = 4


class LeastSquares:
    """A design (n, d) of full rank, whose rows' `families` are codes from 0."""

    def __init__(self, design: np.ndarray, families: np.ndarray) -> None:
        self.design, self.families = design, families
        self.basis, triangle = np.linalg.qr(design)
        self.weights = np.linalg.solve(triangle, self.basis.T)  # (d, n): the coefficients' own

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The rows of the families of each size, as arrays (families, size)."""
        order = np.argsort(self.families, kind="stable")
        sizes = np.bincount(self.families)[self.families[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Remove the design from `values` (n, tests). What it fits exactly is left as zero."""
        left = self.basis @ (self.basis.T @ values)
        np.subtract(values, left, out=left)
        left[:, sum_squares(left) <= _ROUNDING**2 * sum_squares(values)] = 0
        return left

    def errors(self, contrast: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Give each family's share (families, tests) of the error in a sum of the coefficients."""
        return self.sum_within(self._inflated_weights @ contrast, residuals)

    def degrees(self, contrast: np.ndarray) -> float:
        """Give the degrees of freedom of that sum's variance."""
        weights = self._inflated_weights @ contrast
        own = np.bincount(self.families, np.square(weights))
        fitted = self.sum_within(weights, self.basis)
        shared = np.vecdot(fitted, fitted)
        # The trace and the norm of diag(own) − fitted fittedᵀ, which is never formed.
        squared_norm = own @ (own - 2 * shared) + np.square(fitted.T @ fitted).sum()
        return float((own - shared).sum() ** 2 / squared_norm)

    def rests_on_one_family(self) -> np.ndarray:
        """Mark (d, n) where a coefficient uses rows that are fitted exactly, and show no error."""
        unseen = np.abs(self._weights_through(lambda shares: shares < _ROUNDING).T)
        return unseen > 1e-6 * np.linalg.norm(self.weights, axis=1, keepdims=True)

    @cached_property
    def inflations(self) -> list[np.ndarray]:
        """Each family's (I − H)^(−1/2), which undoes the shrinkage of its residuals."""
        return [
            np.eye(axes.shape[1]) + (axes * (_inflation(shares) - 1)[:, None]) @ axes.mT
            for shares, axes in self._spectra
        ]

    @cached_property
    def condensing(self) -> tuple[sparse.csr_array, np.ndarray]:
        """A matrix that turns each family into at most d rows, and those rows' families.

        The rows span all that the design has in that family, so no score or error changes.
        """
        axes = [own.T for _, stack in self._spectra for own in stack]
        matrix = sparse.csc_array(sparse.block_diag(axes))
        order = np.concatenate([rows.ravel() for rows in self.blocks])
        families = np.concatenate([self.families[rows[:, 0]] for rows in self.blocks])
        return matrix[:, order.argsort()].tocsr(), families.repeat([len(own) for own in axes])

    def sum_within(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up the weighted rows of `values` (n, tests) within each family."""
        return sparse.csr_array((weights, (self.families, np.arange(len(weights))))) @ values

    @cached_property
    def _inflated_weights(self) -> np.ndarray:
        return self._weights_through(_inflation)

    @cached_property
    def _spectra(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The eigenvalues and axes of each family's I − H, as far as the design reaches."""
        parts = (np.linalg.svd(self.basis[rows], full_matrices=False) for rows in self.blocks)
        return [(1 - np.square(sizes), axes) for axes, sizes, _ in parts]

    def _weights_through(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Multiply each family's weights by a `function` of its I − H."""
        product = np.empty(self.design.shape)
        for rows, (shares, axes) in zip(self.blocks, self._spectra, strict=True):
            product[rows] = (axes * function(shares)[:, None]) @ (axes.mT @ self.weights.T[rows])
        return product


def _inflation(shares: np.ndarray) -> np.ndarray:
    return np.where(shares < _ROUNDING, np.inf, shares) ** -0.5


def sum_squares(values: np.ndarray) -> np.ndarray:
    """Sum each column's squares, without a copy."""
    return np.einsum("nt,nt->t", values, values)


# Whether a term relates to many values together, by flipping the signs of families' scores.


def flip_test(
    model: LeastSquares,
    contrasts: np.ndarray,
    sets: Iterable[np.ndarray],
    seed: int,
    n_flips: int = N_FLIPS,
) -> np.ndarray:
    """Test some `contrasts` (q, d) of the coefficients together, in several `sets` (n, tests).

    Gives mean squared z (1 + flips, 1 + sets), first as observed and first over all the sets.
    Residuals are slightly correlated between families. One test could ignore that, but the mean
    of thousands cannot. So each flipped variable has the other terms removed again, and its
    squared scores are divided by their own robust variance under the reduced model.
    """
    reduced = LeastSquares(model.design @ linalg.null_space(contrasts), model.families)
    tested = np.linalg.qr((contrasts @ model.weights).T)[0]
    scaled = [_scale(reduced, tested, values) for values in sets]
    if np.bincount(model.families).max() > model.design.shape[1]:
        matrix, families = model.condensing
        reduced, tested = LeastSquares(matrix @ reduced.design, families), matrix @ tested
        scaled = [(matrix @ residuals).astype(np.float32) for residuals in scaled]
    signs = np.random.default_rng(seed).choice(
        np.array([-1, 1], np.float32), (model.families.max() + 1, 1 + n_flips)
    )
    signs[:, 0] = 1
    signs = signs[reduced.families]
    covariances = [_within_families(reduced, residuals) for residuals in scaled]
    squares, variances = np.zeros((2, 1 + n_flips, len(scaled)))
    for variable in tested.T:
        flipped = reduced.residuals(signs * variable[:, None]).astype(np.float32)
        for position, residuals in enumerate(scaled):
            squares[:, position] += np.square(residuals.T @ flipped).sum(axis=0, dtype=float)
        for size, rows in enumerate(reduced.blocks):
            stacked, own = np.stack([each[size] for each in covariances], axis=-1), flipped[rows]
            for row in range(rows.shape[1]):
                variances += np.tensordot(own * own[:, [row]], stacked[:, row], ([0, 1], [0, 1]))
    return _ratio(np.c_[squares.sum(axis=1), squares], np.c_[variances.sum(axis=1), variances])


def flip_p_values(statistics: np.ndarray, against: np.ndarray | None = None) -> np.ndarray:
    """Give the share of all flips, the observed one included, that are as large as it is."""
    against = statistics if against is None else against
    p = (against >= statistics[0] - 1e-5 * np.abs(statistics[0])).mean(axis=0)
    return np.where(statistics[0] == 0, np.nan, p)


def adjust_flips(correction: Correction, by_set: np.ndarray) -> np.ndarray:
    """Correct the sets' p-values. They are too few for "fdp", which becomes "fdr_bh"."""
    p = flip_p_values(by_set)
    if correction == "max_z":
        standard = _ratio(by_set - by_set.mean(axis=0), by_set.std(axis=0))
        return np.maximum(p, flip_p_values(standard, standard.max(axis=1, keepdims=True)))
    if correction != "none" and (tested := ~np.isnan(p)).any():
        method = "by" if correction == "fdr_by" else "bh"
        p[tested] = stats.false_discovery_control(p[tested], method=method)
    return p


def _scale(reduced: LeastSquares, tested: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the reduced model's residuals, in units of each test's standard error.

    That error pools all rows, within and between families. One that rested on a small group's
    rows would move with the score, and bias the mean.
    """
    residuals = reduced.residuals(values)
    n_rows, sizes = len(values), np.bincount(reduced.families)
    averaging = sizes[reduced.families] ** -0.5
    between = sum_squares(reduced.sum_within(averaging, residuals))
    within = (sum_squares(residuals) - between).clip(min=0)
    share = np.square(reduced.sum_within(averaging, tested)).sum() / tested.shape[1]
    variances = share * between / len(sizes) + (1 - share) * within / max(n_rows - len(sizes), 1)
    return (residuals * _ratio(1.0, np.sqrt(variances.clip(min=0)))).astype(np.float32)


def _within_families(reduced: LeastSquares, residuals: np.ndarray) -> list[np.ndarray]:
    """Estimate each family's covariance Σ, summed over the tests.

    Each step brings the residuals' covariance under Σ closer to the observed one, which removes
    the bias that CR2 has when families differ in variance.
    """
    observed = [(own @ own.mT).astype(float) for own in (residuals[r] for r in reduced.blocks)]
    bases = [reduced.basis[rows] for rows in reduced.blocks]
    covariances = [np.zeros_like(own) for own in observed]
    for _ in range(_STEPS):
        loaded = [own @ basis for own, basis in zip(covariances, bases, strict=True)]
        fitted = sum(
            np.tensordot(b, own, ([0, 1], [0, 1])) for b, own in zip(bases, loaded, strict=True)
        )
        for size, (basis, inflation) in enumerate(zip(bases, reduced.inflations, strict=True)):
            removed = (loaded[size] - basis @ fitted / 2) @ basis.mT
            gap = observed[size] - covariances[size] + removed + removed.mT
            covariances[size] += inflation @ gap @ inflation
    return [own.astype(np.float32) for own in covariances]


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
