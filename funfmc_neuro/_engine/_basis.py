"""B-spline coefficients in which a matrix's norms are those of the operator it stands for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

PAPER_N_BASIS = 10
SPLINE_ORDER = 4


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal cubic B-splines for each run. A run without splines stands for itself."""

    n_basis: int
    run_lengths: tuple[int, ...]
    splines: tuple[np.ndarray | None, ...]  # each (run length, n_basis)

    @classmethod
    def for_runs(cls, run_lengths: tuple[int, ...], n_basis: int | None = None) -> "Basis":
        """Give each run `n_basis` splines, or its own samples where those are no more."""
        n_basis = min(n_basis or max(run_lengths), max(run_lengths))
        splines = tuple(_splines(m, n_basis) if n_basis < m else None for m in run_lengths)
        return cls(n_basis, run_lengths, splines)

    @property
    def size(self) -> int:
        """The number of coefficients of one curve, over all runs."""
        return sum(min(self.n_basis, length) for length in self.run_lengths)

    @property
    def time_step(self) -> float:
        """The spacing of the time grid on [0, 1], and 1 for scalars."""
        return 1 / max(sum(self.run_lengths) - 1, 1)

    def project(self, curves: np.ndarray) -> np.ndarray:
        """Fit curves (..., n_times, n_parcels) by least squares, giving (..., size, n_parcels)."""
        scale = math.sqrt(self.time_step)
        runs = np.split(curves, np.cumsum(self.run_lengths)[:-1], axis=-2)
        parts = [
            run * scale if splines is None else (splines.T * scale).astype(run.dtype) @ run
            for run, splines in zip(runs, self.splines, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients (..., size, n_curves) into curves (..., n_times, n_curves)."""
        sizes = np.minimum(self.n_basis, self.run_lengths)
        runs = np.split(coefficients, np.cumsum(sizes)[:-1], axis=-2)
        parts = [
            run if splines is None else splines @ run
            for run, splines in zip(runs, self.splines, strict=True)
        ]
        return np.concatenate(parts, axis=-2) / math.sqrt(self.time_step)


def _splines(n_times: int, n_basis: int) -> np.ndarray:
    degree = SPLINE_ORDER - 1
    knots = np.pad(np.linspace(0, 1, n_basis - degree + 1), degree, mode="edge")
    design = BSpline.design_matrix(np.linspace(0, 1, n_times), knots, degree).toarray()
    return np.linalg.qr(design)[0]
