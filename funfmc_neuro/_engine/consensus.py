"""What `stable` and `sparse` share: fits to many halves of the subjects, and their mean.

One search is unsteady on real cohorts, whose pure parcels lie on gradients. So both methods search
each half of many splits, take the mean for the estimate, and take its errors from the spread.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment

from .._defaults import MethodName, Signal
from .._support.parallel import map_tasks
from .checks import BEYOND_CHANCE, FEWER_CLUSTERS, REPRODUCIBLE, Check, check_factor_model
from .clusters import (
    Clusters,
    Estimate,
    Fit,
    averaging_matrix,
    condition_number,
    factor_covariance,
    factor_traces,
    match_columns,
    separation,
    with_pure_rows,
)
from .covariance import (
    choose_basis,
    choose_whitening,
    resampled_traces,
    shared_covariance_kept,
    trace_covariance,
)
from .curves import Basis, Curves
from .halves import MAX_BLOCKS, Halves, shuffle_families
from .method import Method

MOST_SPLITS = MAX_BLOCKS - 1

_RESAMPLE_BYTES = 2**26
_BATCH_BYTES = 2**23
_ALIGNMENTS = 4
_USUALLY_PURE = 0.9
_LARGEST_MOVE = 0.2
_PINNING_LEVEL = 1e-4  # for each loading, so that hardly a pure parcel is missed by chance


@dataclass(frozen=True, eq=False)
class Filtered:
    """The subjects' halves, after the filter in time, and what is reported of that filter."""

    halves: Halves
    n_basis: int
    diagnostics: dict[str, float]
    n_jobs: int | None

    def batches(self, start: int, stop: int) -> list[range]:
        """Cut some splits into two or more batches, each of which fits in the cache."""
        step = max(1, _BATCH_BYTES // (2 * self.halves.whole().nbytes))
        n_batches = max(2, -(-(stop - start) // step))
        parts = np.array_split(np.arange(start, stop), min(n_batches, stop - start))
        return [range(part[0], part[-1] + 1) for part in parts]

    def as_fit(self, estimate: Estimate, method: MethodName, **diagnostics: float) -> Fit:
        """Complete the `estimate` of a `method`, which has its own `diagnostics` too."""
        assert estimate.factors is not None
        return Fit(
            **vars(estimate),
            method=method,
            bias=np.zeros_like(estimate.loadings),
            n_basis=self.n_basis,
            diagnostics={
                **self.diagnostics,
                "separation": separation(np.abs(estimate.factors)),
                "condition_number": condition_number(estimate.factors),
                **diagnostics,
                **estimate.row_sums(),
            },
            errors_include_search=True,
        )


@dataclass(frozen=True)
class ConsensusMethod(Method):
    """A method that works on the halves' T alone. See `FunFMC` for the options."""

    n_clusters: int | Literal["auto"]
    max_clusters: int
    signal: Signal

    searched_option = "n_clusters"
    memory_remedy = "Lower n_splits or max_clusters, or use fewer parcels."

    @abstractmethod
    def fit_halves(self, data: Filtered) -> Fit:
        """Fit the halves, choosing K unless it is given."""

    @abstractmethod
    def search_like(self, fit: Fit) -> Callable[[np.ndarray], Clusters]:
        """Give the search of one sample's T, with the settings that `fit` chose."""

    def count_values(self, curves: Curves) -> int:
        n_subjects, n_times, n_parcels = curves.shape
        size = n_times if self.n_basis == "auto" else self.n_basis * len(curves.run_lengths)
        blocks = (min(n_subjects, MAX_BLOCKS) + 32) * n_parcels * (n_parcels // 2 + size)
        most = self.most_clusters(n_parcels)
        return blocks + 3 * max(self.n_splits, MOST_SPLITS) * n_parcels * sum(range(most + 1))

    def most_clusters(self, n_parcels: int) -> int:
        """Give the largest K that is considered, since each cluster needs two pure parcels."""
        given = 0 if self.n_clusters == "auto" else self.n_clusters
        return min(max(self.max_clusters, given), n_parcels // 2)

    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        curves = self._for_signal(curves)
        families = shuffle_families(curves, families)
        if self.n_basis == "auto":
            curves = replace(curves, whitening=choose_whitening(curves, families))
        basis, unsmoothed = self._basis(curves)
        halves = Halves.of(curves, basis, families, max(self.n_splits, MOST_SPLITS))
        kept = 1.0 if unsmoothed is None else shared_covariance_kept(halves.whole(), unsmoothed)
        diagnostics = {"prewhitening": curves.whitening, "basis_share": kept}
        return self.fit_halves(Filtered(halves, basis.n_basis, diagnostics, curves.n_jobs))

    def refit(
        self, curves: Curves, families: np.ndarray, fit: Fit, samples: Sequence[np.ndarray]
    ) -> Iterator[Clusters]:
        curves = replace(self._for_signal(curves), whitening=fit.whitening)
        basis = Basis.for_runs(curves.run_lengths, fit.n_basis)
        n_parcels, search = len(fit.loadings), self.search_like(fit)
        # One pass over the subjects serves a batch of samples.
        step = max(1, _RESAMPLE_BYTES // (8 * n_parcels * (n_parcels + basis.size)))
        for start in range(0, len(samples), step):
            batch = samples[start : start + step]
            if self.signal == "shared":
                traces = [_shared_traces(curves, basis, families, rows) for rows in batch]
            else:
                traces = list(resampled_traces(curves, basis, batch))
            yield from map_tasks(search, traces, n_jobs=curves.n_jobs, progress="Bootstrap")

    def describe_input(self, fit: Fit) -> list[str]:
        """Say which covariance was fitted and how the series were whitened, if need be."""
        steps = []
        if self.signal == "shared":
            steps.append(
                "The model was fitted to the covariance between different, unrelated subjects at "
                "the same moments, so that it describes the response that they share."
            )
        if fit.whitening:
            steps.append(
                "Series were prewhitened with a first-order filter (coefficient "
                f"{fit.whitening:.2f}, half the autocorrelation of the noise)."
            )
        return steps

    def _for_signal(self, curves: Curves) -> Curves:
        if self.signal == "individual":
            return curves
        return replace(curves, covariance="between subjects").centred()

    def _basis(self, curves: Curves) -> tuple[Basis, np.ndarray | None]:
        """Give the basis, and T without it unless the series are left as they are."""
        # Smoothing would undo the whitening, and is chosen for the covariance across subjects.
        if curves.whitening or curves.covariance != "across subjects":
            return Basis.for_runs(curves.run_lengths), None
        unsmoothed = trace_covariance(curves)
        if self.n_basis == "auto":
            return choose_basis(curves, unsmoothed), unsmoothed
        return Basis.for_runs(curves.run_lengths, self.n_basis), unsmoothed


def _shared_traces(
    curves: Curves, basis: Basis, families: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give the shared T of a resample, in which no subject is paired with a copy or a relative."""
    present = np.unique(families[rows], return_inverse=True)[1]
    return Halves.of(replace(curves, subjects=curves.subjects[rows]), basis, present, 0).whole()


def pick_pure_sets(loadings: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Keep each cluster's two purest parcels, and those within `tolerance` of their mean purity."""
    clusters = np.arange(loadings.shape[2])
    squares = np.square(loadings)
    others = (np.vecdot(loadings, loadings)[:, :, None] - squares).clip(min=0)
    purity = np.abs(loadings) - np.sqrt(others)
    leads = squares.argmax(axis=2)[:, :, None] == clusters
    for sample in np.flatnonzero(leads.sum(axis=1).min(axis=1) < 2):
        # Some cluster leads too few parcels, so deal two to each before the rest follow their lead.
        parcels, seats = linear_sum_assignment(np.repeat(purity[sample], 2, axis=1), maximize=True)
        leads[sample, parcels] = (seats // 2)[:, None] == clusters
    purity = np.where(leads, purity, -np.inf)
    second, best = np.split(np.partition(purity, -2, axis=1)[:, -2:], 2, axis=1)
    members = purity >= np.minimum(second, (best + second) / 2 - tolerance)
    return np.copysign(members, loadings) + 0.0


def pure_covariance_z(pure: np.ndarray, traces: np.ndarray, null_variance: float) -> np.ndarray:
    """Give each pure set's covariance, in standard deviations of independent parcels.

    Cosines alone can pass in noise when there are few parcels or a few loud ones: both halves then
    pick the same pair, and its two loadings of ±1 outweigh the rest.
    """
    pure, variances = pure.astype(float), np.diag(traces)
    members = np.abs(pure)
    sizes = members.sum(axis=0)
    pair_products = (variances @ members) ** 2 - np.square(variances) @ members
    null_sd = np.sqrt(2 * null_variance * pair_products) / (sizes * (sizes - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.diag(factor_traces(traces, pure)) / null_sd


def aligned(fits: list[Clusters], reference: np.ndarray) -> Clusters:
    """Stack the fits in the order and signs of `reference`, and then of their own mean."""
    pure, loadings = np.array([f.pure for f in fits]), np.array([f.loadings for f in fits])
    for _ in range(_ALIGNMENTS):
        has_changed = False
        for sample in range(len(fits)):
            order, cosines = match_columns(reference, loadings[sample])
            if (cosines < 0).any() or (np.diff(order) < 0).any():
                signs, has_changed = np.where(cosines < 0, -1, 1), True
                pure[sample] = pure[sample][:, order] * signs
                loadings[sample] = loadings[sample][:, order] * signs
        reference = loadings.mean(axis=0)
        if not has_changed:
            break
    return Clusters(pure, loadings)


def split_errors(values: np.ndarray, halves: Halves) -> np.ndarray:
    """Give one row for each split, whose Gram matrix is the covariance of one search.

    Half the difference between the `values` (2 × splits, p, K) of a split's halves has the error of
    one search of the whole sample: this is balanced repeated replication.
    """
    if len(values) == 1:  # too few subjects to split
        return np.zeros(values.shape)
    shares = halves.shares(len(values) // 2)
    weights = np.sqrt(shares * (1 - shares) / len(shares))
    return (values[::2] - values[1::2]) * weights[:, None, None]


def conclude(
    mean: np.ndarray,
    pure_sets: np.ndarray,
    errors: np.ndarray,
    reproducibility: np.ndarray,
    halves: Halves,
) -> Estimate:
    """Pin the pure rows of the halves' `mean` loadings, given each half's own `pure_sets`."""
    n_splits = len(pure_sets) // 2
    degrees = halves.degrees(n_splits) if n_splits else 1.0
    leeway = stats.t.isf(_PINNING_LEVEL / 2, degrees) * np.linalg.norm(errors, axis=0)
    pure = _pin(mean, np.abs(pure_sets).mean(axis=0), leeway if n_splits else np.inf)
    loadings = with_pure_rows(mean, pure)
    return Estimate(
        pure=pure,
        loadings=loadings,
        unpinned=mean,
        anchors=averaging_matrix(pure_sets).mean(axis=0),
        errors=errors,
        degrees=degrees,
        factors=factor_covariance(halves.whole(), loadings),
        reproducibility=reproducibility,
        pure_frequency=pure_sets.any(axis=2).mean(axis=0) * (1 if n_splits else np.nan),
    )


def _pin(mean: np.ndarray, times_pure: np.ndarray, leeway: np.ndarray | float) -> np.ndarray:
    """Give the pure matrix: each cluster's two nearest rows, and any that may well be as pure."""
    signs = np.where(mean < 0, -1.0, 1.0)
    leads = np.abs(mean).argmax(axis=1)[:, None] == np.arange(mean.shape[1])
    moves = np.abs(mean - leads * signs)
    is_near = (moves < np.minimum(leeway, _LARGEST_MOVE)).all(axis=1, keepdims=True)
    pure = leads & is_near & (times_pure >= _USUALLY_PURE)
    distances = np.vecdot(mean, mean)[:, None] - 2 * np.abs(mean)  # squared, less 1
    parcels, seats = linear_sum_assignment(np.repeat(distances, 2, axis=1))
    pure[parcels] = (seats // 2)[:, None] == np.arange(mean.shape[1])
    return pure * signs


def check_consensus(fit: Fit) -> dict[str, Check]:
    """Give the rows of the table of checks that both methods have."""
    checks = {"pure_covariance_z": _check_pure_covariance(fit), **check_factor_model(fit)}
    if fit.whitening:
        checks["prewhitening"] = Check(
            title="Whitening of the noise",
            value=fit.whitening,
            shown=f"{fit.whitening:.2f}",
            meaning="The share of each volume taken from the next, since noise lingers.",
        )
    return checks


def _check_pure_covariance(fit: Fit) -> Check:
    evidence = fit.diagnostics["pure_covariance_z"]
    return Check(
        title="Pure parcels move together",
        value=evidence,
        shown=f"{evidence:z.1f}",
        mark=BEYOND_CHANCE,
        passed=evidence >= BEYOND_CHANCE,
        meaning="How far the weakest cluster's pure parcels covary beyond chance, in standard "
        f"deviations. It should reach {BEYOND_CHANCE}.",
        finding="One cluster's pure parcels covary no more than chance allows "
        f"(z = {evidence:.1f}, under {BEYOND_CHANCE}).",
        remedy=f"A cluster may be only noise. {FEWER_CLUSTERS}",
        warns=fit.reproducibility.min() >= REPRODUCIBLE,  # or else that row has said it
    )
