"""Least squares for many values at once, with errors and sign flips that respect families.

The errors are CR2, with Satterthwaite's degrees of freedom (Bell and McCaffrey 2002).
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse, stats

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

    def errors(self, column: int, residuals: np.ndarray) -> np.ndarray:
        """Give each family's share (families, tests) of the error in one coefficient."""
        return self.sum_within(self._inflated_weights[:, column], residuals)

    def degrees(self, column: int) -> float:
        """Give the degrees of freedom of one coefficient's variance."""
        weights = self._inflated_weights[:, column]
        own = np.bincount(self.families, np.square(weights))
        fitted = self.sum_within(weights, self.basis)
        shared = np.vecdot(fitted, fitted)
        # The trace and the norm of diag(own) − fitted fittedᵀ, which is never formed.
        squared_norm = own @ (own - 2 * shared) + np.square(fitted.T @ fitted).sum()
        return float((own - shared).sum() ** 2 / squared_norm)

    def rests_on_one_family(self) -> np.ndarray:
        """Mark (d, n) where a coefficient uses rows that are fitted exactly, and show no error."""
        exact = [(axes * (shares < _ROUNDING)[:, None]) @ axes.mT for shares, axes in self._spectra]
        unseen = np.abs(self._weights_through(exact).T)
        return unseen > 1e-6 * np.linalg.norm(self.weights, axis=1, keepdims=True)

    @cached_property
    def inflations(self) -> list[np.ndarray]:
        """Each family's (I − H)^(−1/2), which undoes the shrinkage of its residuals."""
        return [
            (axes * np.where(shares < _ROUNDING, np.inf, shares)[:, None] ** -0.5) @ axes.mT
            for shares, axes in self._spectra
        ]

    def sum_within(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up the weighted rows of `values` (n, tests) within each family."""
        return sparse.csr_array((weights, (self.families, np.arange(len(weights))))) @ values

    @cached_property
    def _inflated_weights(self) -> np.ndarray:
        return self._weights_through(self.inflations)

    @cached_property
    def _spectra(self) -> list[tuple[np.ndarray, np.ndarray]]:
        bases = (self.basis[rows] for rows in self.blocks)
        return [np.linalg.eigh(np.eye(basis.shape[1]) - basis @ basis.mT) for basis in bases]

    def _weights_through(self, matrices: list[np.ndarray]) -> np.ndarray:
        product = np.empty(self.design.shape)
        for rows, own in zip(self.blocks, matrices, strict=True):
            product[rows] = own @ self.weights.T[rows]
        return product


def sum_squares(values: np.ndarray) -> np.ndarray:
    """Sum each column's squares, without a copy."""
    return np.einsum("nt,nt->t", values, values)


# Whether a term relates to many values together, by flipping the signs of families' scores.


def flip_test(
    model: LeastSquares, columns: np.ndarray, sets: Iterable[np.ndarray], seed: int
) -> np.ndarray:
    """Test some `columns` of the design together, in each of several `sets` (n, tests).

    Gives mean squared z (1 + N_FLIPS, 1 + sets), first as observed and first over all the sets.
    Residuals are slightly correlated between families. One test could ignore that, but the mean
    of thousands cannot. So each flipped variable has the other terms removed again, and its
    squared scores are divided by their own robust variance under the reduced model.
    """
    reduced = LeastSquares(np.delete(model.design, columns, axis=1), model.families)
    tested = np.linalg.qr(reduced.residuals(model.design[:, columns]))[0]
    signs = np.random.default_rng(seed).choice(
        np.array([-1, 1], np.float32), (model.families.max() + 1, 1 + N_FLIPS)
    )
    signs[:, 0] = 1
    signs = signs[model.families]
    scaled = [_scale(reduced, tested, values) for values in sets]
    covariances = [_within_families(reduced, residuals) for residuals in scaled]
    squares, variances = np.zeros((2, 1 + N_FLIPS, len(scaled)))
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
