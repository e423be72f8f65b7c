"""What every method estimates, the pieces of the model that they share, and comparing estimates.

A *pure matrix* has shape (p, K). It is the paper's A_I with rows of zeros for the other parcels.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform

from .._defaults import MethodName
from .covariance import off_diagonal, trace_covariance
from .curves import Basis, Curves

REPRODUCIBLE = 0.8


@dataclass(frozen=True, eq=False)
class Clusters:
    """The answer for one sample of subjects, or a stack of such answers."""

    pure: np.ndarray
    loadings: np.ndarray

    def __getitem__(self, sample: int) -> "Clusters":
        return Clusters(self.pure[sample], self.loadings[sample])

    def __iter__(self) -> Iterator["Clusters"]:
        return map(Clusters, self.pure, self.loadings)

    @property
    def is_pure(self) -> np.ndarray:
        """A mask of the pure parcels."""
        return np.count_nonzero(self.pure, axis=1) > 0

    @property
    def n_clusters(self) -> int:
        """K."""
        return self.pure.shape[1]

    def row_sums(self) -> dict[str, float]:
        """Check the model's assumption that no row's absolute loadings sum above 1."""
        sums = np.abs(self.loadings).sum(axis=1)
        return {"n_rows_above_one": int((sums > 1).sum()), "max_row_sum": float(sums.max())}


# Fits to the two halves of one split. None stands for a half without pure parcels.
HalfFits = tuple[Clusters | None, Clusters | None]


@dataclass(frozen=True, eq=False)
class Estimate(Clusters):
    """One number of clusters, with how far to trust it."""

    anchors: np.ndarray  # W (p, K), which averages each pure set, or many halves' pure sets
    unpinned: np.ndarray  # the loadings before pure rows were set to ±1 and 0
    errors: np.ndarray  # (rows, p, K), whose Gram matrix is the covariance of `unpinned`
    degrees: float  # of freedom of that covariance
    factors: np.ndarray | None  # trace C (K, K), which the first release did not save
    reproducibility: np.ndarray  # (K,)
    pure_frequency: np.ndarray  # (p,)

    @property
    def is_tentative(self) -> np.ndarray:
        """A mask of the clusters on which two halves of the subjects agree too little."""
        return self.reproducibility < REPRODUCIBLE

    @property
    def correlations(self) -> np.ndarray:
        """The correlations between the clusters' factors (K, K)."""
        assert self.factors is not None
        variances = np.diag(self.factors).clip(min=np.finfo(float).eps * self.factors.max())
        return (self.factors / np.sqrt(np.outer(variances, variances))).clip(-1, 1)

    def turned(self, turn: np.ndarray) -> Self:
        """Reorder the clusters and change their signs, by a signed permutation (K, K)."""
        assert self.factors is not None
        return replace(
            self,
            pure=self.pure @ turn + 0.0,  # adding zero turns −0 into 0
            loadings=self.loadings @ turn + 0.0,
            unpinned=self.unpinned @ turn,
            anchors=self.anchors @ turn,
            errors=self.errors @ turn,
            factors=turn.T @ self.factors @ turn,
            reproducibility=self.reproducibility[np.abs(turn).argmax(axis=0)],
        )


@dataclass(frozen=True, eq=False)
class Fit(Estimate):
    """Everything that a method learns from the whole sample."""

    method: MethodName  # the name of the one that ran
    bias: np.ndarray  # (p, K), from self-products
    n_basis: int
    diagnostics: dict[str, float]
    selection: dict[str, np.ndarray] = field(default_factory=dict)  # empty if nothing was chosen
    delta: float | None = None
    errors_include_search: bool = False
    # Fits at coarser K. Release 0.2 saved no more of them than their loadings.
    resolutions: dict[int, "Fit | np.ndarray"] = field(default_factory=dict)

    @property
    def whitening(self) -> float:
        """The coefficient of the filter that whitened the noise."""
        return self.diagnostics.get("prewhitening", 0.0)


def averaging_matrix(pure: np.ndarray) -> np.ndarray:
    """Return A_I W⁻¹, which turns parcels into the signed means of the pure sets."""
    return pure / np.abs(pure).sum(axis=-2, keepdims=True)


def with_pure_rows(loadings: np.ndarray, pure: np.ndarray) -> np.ndarray:
    """Give pure parcels their loadings of exactly ±1 and 0."""
    return np.where(pure.any(axis=1, keepdims=True), pure, loadings)


def factor_traces(traces: np.ndarray, pure: np.ndarray) -> np.ndarray:
    """Compute trace Ĉ (K, K) from T, leaving out each pure parcel's product with itself."""
    rows = np.flatnonzero(pure.any(axis=1))
    averaging = averaging_matrix(pure[rows])
    factors = averaging.T @ off_diagonal(traces[np.ix_(rows, rows)]) @ averaging
    sizes = np.abs(pure).sum(axis=0)
    factors[np.diag_indices_from(factors)] *= sizes / (sizes - 1)
    return factors


def factor_covariance(traces: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Fit A C Aᵀ to T off the diagonal by least squares, giving C (K, K)."""
    inverse, shared = np.linalg.pinv(loadings), off_diagonal(traces)
    factors = inverse @ shared @ inverse.T
    # The model's own diagonal d satisfies d = diag(P (T + d) P), where P projects onto A.
    coupling = (1 + 1e-10) * np.eye(len(traces)) - np.square(loadings @ inverse)
    diagonal = np.linalg.solve(coupling, np.vecdot(loadings @ factors, loadings))
    return factors + (inverse * diagonal) @ inverse.T


def dendrogram(correlations: np.ndarray) -> np.ndarray:
    """Join two or more clusters by average linkage, with the most alike as neighbouring leaves."""
    distances = squareform(1 - correlations, checks=False).clip(min=0)
    tree = linkage(distances, "average", optimal_ordering=True)
    leaves = leaves_list(tree)
    return tree if leaves[0] < leaves[-1] else tree[:, [1, 0, 2, 3]]


def separation(factor_norms: np.ndarray) -> float:
    """Compute ν = min over a ≠ b of (‖C_aa‖ ∧ ‖C_bb‖) − ‖C_ab‖, or ‖C_aa‖ for one factor."""
    own = np.diag(factor_norms)
    return float((np.minimum.outer(own, own) - off_diagonal(factor_norms)).min())


def condition_number(symmetric: np.ndarray) -> float:
    """Divide the extreme eigenvalues, giving infinity unless all are positive."""
    eigenvalues = np.linalg.eigvalsh(symmetric)
    return float(eigenvalues[-1] / eigenvalues[0]) if eigenvalues[0] > 0 else np.inf


def noise_variances(curves: Curves, clusters: Clusters) -> np.ndarray:
    """Give each parcel's variance at one time point, on average, less the factors' part of it."""
    traces = trace_covariance(curves)
    shared = (clusters.loadings @ factor_traces(traces, clusters.pure) * clusters.loadings).sum(1)
    return (np.diag(traces) - shared) / (
        Basis.for_runs(curves.run_lengths).time_step * curves.shape[1]
    )


def match_columns(reference: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair columns one to one so that their absolute cosines have the largest sum.

    Returns each reference column's partner in `other` and their signed cosine, or -1 and 0 for a
    column that is left without one.
    """
    cosines = column_cosines(reference, other)
    rows, columns = linear_sum_assignment(np.abs(cosines), maximize=True)
    partners = np.full(reference.shape[1], -1)
    matched = np.zeros(reference.shape[1])
    partners[rows] = columns
    matched[rows] = np.clip(cosines[rows, columns], -1, 1)
    return partners, matched


def align(reference: np.ndarray, fits: Iterable[Clusters | None]) -> tuple[np.ndarray, np.ndarray]:
    """Stack the fits' loadings in the reference's order and signs, and count pure parcels.

    A cluster that a fit lacks is NaN there.
    """
    draws = []
    times_pure = np.zeros(reference.shape)
    for fit in fits:
        draw = np.full(reference.shape, np.nan)
        if fit:
            partners, cosines = match_columns(reference, fit.loadings)
            found = partners >= 0
            draw[:, found] = (fit.loadings[:, partners] * np.where(cosines < 0, -1, 1))[:, found]
            times_pure[:, found] += np.abs(fit.pure[:, partners[found]])
        draws.append(draw)
    return np.array(draws), times_pure


def column_cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the cosine of each column of `first` with each of `second`."""
    return _unit_columns(first).T @ _unit_columns(second)


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1)


def split_cosines(whole: Clusters, halves: Sequence[HalfFits]) -> np.ndarray:
    """Give each of the whole sample's clusters its cosine between halves, (n_splits, K)."""
    cosines = np.zeros((len(halves), whole.loadings.shape[1]))
    for row, (first, second) in zip(cosines, halves, strict=True):
        if first and second:
            partners, _ = match_columns(whole.loadings, first.loadings)
            _, between_halves = match_columns(first.loadings, second.loadings)
            row[:] = np.where(partners < 0, 0, np.abs(between_halves[partners]))
    return cosines
