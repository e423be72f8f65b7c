"""The stable method: a consensus of searches in many halves, with K by replication."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Literal

import numpy as np

from ..._parallel import map_tasks
from ..._wording import count, listing
from .._basis import Basis
from .._clusters import Clusters, Fit, condition_number, separation
from .._curves import Curves
from .._method import Account, Method
from .._replication import BEYOND_CHANCE, REPRODUCIBLE
from .._traces import shared_covariance_kept, trace_covariance
from . import _anchored
from ._consensus import reach_consensus
from ._filter import choose_basis, choose_whitening
from ._half_fits import MOST_SPLITS, REPLICATES, fit_candidates
from ._halves import MAX_BLOCKS, Halves, shuffle_families
from ._pure_search import search
from ._rank import close_calls, pure_covariance_z, select
from ._resamples import resampled_traces
from ._subspace import Subspace

_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class Stable(Method):
    """See `FunFMC` for the options."""

    n_clusters: int | Literal["auto"]
    max_clusters: int
    purity_tolerance: float

    searched_option = "n_clusters"
    weak_cluster_remedy = "Lower n_clusters"
    memory_remedy = "Lower n_splits or max_clusters, or use fewer parcels."

    solve = staticmethod(_anchored.solve)

    def count_values(self, curves: Curves) -> int:
        n_subjects, n_times, n_parcels = curves.shape
        size = n_times if self.n_basis == "auto" else self.n_basis * len(curves.run_lengths)
        blocks = (min(n_subjects, MAX_BLOCKS) + 32) * n_parcels * (n_parcels // 2 + size)
        return blocks + 3 * max(self.n_splits, MOST_SPLITS) * n_parcels * sum(
            self._ranks(n_parcels)
        )

    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        families = shuffle_families(curves, families)
        if self.n_basis == "auto":
            curves = replace(curves, whitening=choose_whitening(curves, families))
        basis, unsmoothed = self._basis(curves)
        halves = Halves.of(curves, basis, families, max(self.n_splits, MOST_SPLITS))
        traces, ranks = halves.whole(), self._ranks(curves.shape[2])
        tried = fit_candidates(halves, ranks, self.n_splits, self.purity_tolerance, curves.n_jobs)

        selection = select(tried, traces) if self.n_clusters == "auto" else {}
        *coarser, chosen = compress(tried, selection.get("replicates", [True]))
        estimate = reach_consensus(chosen, halves)
        assert estimate.factors is not None
        return Fit(
            **vars(estimate),
            bias=np.zeros_like(estimate.loadings),
            n_basis=basis.n_basis,
            selection=selection,
            diagnostics={
                "prewhitening": curves.whitening,
                "basis_share": shared_covariance_kept(traces, unsmoothed),
                "separation": separation(np.abs(estimate.factors)),
                "condition_number": condition_number(estimate.factors),
                "pure_covariance_z": pure_covariance_z(chosen, traces),
                "heldout_explained": float(np.median(chosen.explained or np.nan)),
                **estimate.row_sums(),
            },
            errors_include_search=True,
            resolutions={c.whole.n_clusters: reach_consensus(c, halves).loadings for c in coarser},
        )

    def refit(self, curves: Curves, fit: Fit, samples: Sequence[np.ndarray]) -> Iterator[Clusters]:
        curves = replace(curves, whitening=fit.whitening)
        basis = Basis.for_runs(curves.run_lengths, fit.n_basis)
        n_parcels, rank = fit.loadings.shape
        # One pass over the subjects serves a batch of samples.
        step = max(1, _BATCH_BYTES // (8 * n_parcels * (n_parcels + basis.size)))
        fit_one = partial(_fit_resample, rank, self.purity_tolerance)
        for start in range(0, len(samples), step):
            traces = resampled_traces(curves, basis, samples[start : start + step])
            yield from map_tasks(fit_one, list(traces), n_jobs=curves.n_jobs, progress="Bootstrap")

    def describe(self, fit: Fit) -> Account:
        filtered = (
            f"Series were prewhitened with a first-order filter (coefficient {fit.whitening:.2f}, "
            "half the autocorrelation of the noise)."
        )
        steps = [
            *[filtered] * (fit.whitening > 0),
            "A low-rank model was fitted to the traces of the cross-covariances between parcels, "
            "and pure parcels were sought in its subspace from two starts, one of them a varimax "
            f"rotation {{VARIMAX}}, with a purity tolerance of {self.purity_tolerance:g}.",
        ]
        name = (
            "the “stable” method, which is funfmc-neuro's own estimator of that model and is not "
            "part of the paper"
        )
        if not fit.errors_include_search:  # saved by the first release
            steps.append(self._describe_choice(fit, "median", REPRODUCIBLE))
            errors = "each subject's influence on the loadings (the delta method)"
            return Account(name, steps, errors, f"a median over {count(self.n_splits, 'split')}")
        if n_splits := len(fit.errors) * np.isfinite(fit.reproducibility).all():
            steps.append(
                f"That search was repeated in both halves of {n_splits} splits of the subjects, "
                "and the loadings are the mean of those fits, with pure parcels set to ±1 and 0."
            )
        steps.append(self._describe_choice(fit, "mean", REPLICATES))
        errors = (
            "the differences between the halves of each split (balanced repeated replication), "
            "less the part that averaging removes {WANG_LINDSAY}"
        )
        return Account(name, steps, errors, f"a mean over {n_splits} splits")

    def cautions(self, fit: Fit) -> Iterator[str]:
        evidence = fit.diagnostics["pure_covariance_z"]
        if evidence < BEYOND_CHANCE and (fit.reproducibility >= REPRODUCIBLE).all():
            yield (
                "One cluster's pure parcels covary no more than chance allows "
                f"(z = {evidence:.1f}, under {BEYOND_CHANCE}). Lower n_clusters, or add subjects."
            )
        if not fit.selection:
            return
        if fit.n_clusters == self.max_clusters < len(fit.loadings) // 2:
            yield (
                f"K = {fit.n_clusters} is the most that was tried, and more clusters may "
                "replicate. Raise max_clusters."
            )
        if len(close := close_calls(fit.selection)):
            scores = [f"{fit.selection['reproducibility'][k]:.3f} at K = {k + 1}" for k in close]
            yield (
                f"The choice of K = {fit.n_clusters} was close. The weakest cluster needs a "
                f"reproducibility of {REPLICATES}, and had {listing(scores)}. The resolutions that "
                f"replicate are K = {_resolutions(fit)}: set n_clusters to check that your "
                "conclusions hold at another."
            )

    def test_cautions(
        self, fit: Fit, estimates: str, bias: np.ndarray, errors: np.ndarray
    ) -> Iterator[str]:
        if self.test_caveat(fit):
            yield (
                f"At K = {fit.n_clusters} the weakest cluster's reproducibility is "
                f"{fit.reproducibility.min():.3f}, under {REPLICATES}. Other subjects may give "
                "other clusters, so intervals can be too narrow. Use a K that replicates."
            )

    def test_caveat(self, fit: Fit) -> str:
        is_weak = fit.errors_include_search and fit.reproducibility.min() < REPLICATES
        return "Not every cluster replicates, so intervals can be too narrow." if is_weak else ""

    def _basis(self, curves: Curves) -> tuple[Basis, np.ndarray]:
        """Give the basis, and T without it."""
        unsmoothed = trace_covariance(curves)
        if curves.whitening or not curves.is_locked:  # smoothing would undo the whitening
            return Basis.for_runs(curves.run_lengths), unsmoothed
        if self.n_basis == "auto":
            return choose_basis(curves, unsmoothed), unsmoothed
        return Basis.for_runs(curves.run_lengths, self.n_basis), unsmoothed

    @staticmethod
    def _describe_choice(fit: Fit, average: str, needed: float) -> str:
        if not fit.selection:
            return f"The number of clusters, {fit.n_clusters}, was fixed in advance."
        others = f" Those that passed were {_resolutions(fit)}." if fit.resolutions else ""
        return (
            f"The number of clusters, {fit.n_clusters}, was the largest of those tried (1 to "
            f"{fit.selection['n_clusters'].max()}) at which the weakest cluster had a {average} "
            f"split-half reproducibility of at least {needed} and every set of pure parcels "
            f"covaried beyond chance (z ≥ {BEYOND_CHANCE}).{others}"
        )

    def _ranks(self, n_parcels: int) -> list[int]:
        if self.n_clusters != "auto":
            return [self.n_clusters]
        return list(range(1, min(self.max_clusters, n_parcels // 2) + 1))


def _fit_resample(rank: int, tolerance: float, traces: np.ndarray) -> Clusters:
    return search(Subspace.of(traces[None], rank).principal_axes(rank), tolerance)[0]


def _resolutions(fit: Fit) -> str:
    return listing([str(k) for k in (*fit.resolutions, fit.n_clusters)])
