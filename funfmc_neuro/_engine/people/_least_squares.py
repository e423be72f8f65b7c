"""Least squares for many values at once, with errors that are robust within families.

The errors are CR2, with Satterthwaite's degrees of freedom (Bell and McCaffrey 2002).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

_ROUNDING = 1e-9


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
