"""The stable method: the paper's model solved through the blocks' traces, with K by replication."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._basis import Basis
from .._clusters import Clusters, Fit, condition_number, factor_traces, separation
from .._curves import Curves
from .._intervals import family_errors
from .._method import Account, Method
from .._replication import BEYOND_CHANCE, REPRODUCIBLE, replicate
from .._samples import draw_splits
from .._traces import shared_covariance_kept, trace_covariance
from ._fit import fit_samples, in_standard_order, measure_influence, solve_loadings
from ._rank import choose_rank, pure_covariance_z
from ._sample_traces import choose_basis, sample_trace_covariances, split_trace_covariances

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

    def count_values(self, curves: Curves) -> int:
        n_subjects, n_times, n_parcels = curves.shape
        size = n_times if self.n_basis == "auto" else self.n_basis * len(curves.run_lengths)
        traces = 4 * (2 * self.n_splits + 1) * n_parcels * (n_parcels + size)
        return traces + 2 * n_subjects * n_parcels * self._ranks(n_parcels)[-1]

    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        splits = draw_splits(families, self.n_splits, np.random.default_rng(self.random_state))
        unsmoothed = trace_covariance(curves)
        if self.n_basis == "auto":
            basis = choose_basis(curves, unsmoothed)
        else:
            basis = Basis.for_runs(curves.run_lengths, self.n_basis)
        traces = split_trace_covariances(curves, basis, splits)

        ranks = self._ranks(curves.shape[2])
        fits = fit_samples(traces, ranks, self.purity_tolerance, curves.n_jobs, "Half-samples")
        candidates = [
            (whole, list(zip(halves[::2], halves[1::2], strict=True)))
            for whole, *halves in zip(*fits, strict=True)
        ]
        searched = self.n_clusters == "auto"
        chosen, selection = choose_rank(candidates, traces) if searched else (0, {})

        whole, halves = candidates[chosen]
        clusters = in_standard_order(whole, traces[0])
        factors = factor_traces(traces[0], clusters.pure)
        replication = replicate(
            clusters, halves, list(zip(traces[1::2], traces[2::2], strict=True))
        )
        return Fit(
            pure=clusters.pure,
            loadings=clusters.loadings,
            errors=family_errors(measure_influence(curves, basis, clusters, factors), families),
            bias=np.zeros_like(clusters.loadings),
            reproducibility=replication.reproducibility,
            pure_frequency=replication.pure_frequency,
            n_basis=basis.n_basis,
            selection=selection,
            diagnostics={
                "basis_share": shared_covariance_kept(traces[0], unsmoothed),
                "separation": separation(np.abs(factors)),
                "condition_number": condition_number(factors),
                "pure_covariance_z": pure_covariance_z(traces, clusters.pure),
                "heldout_explained": replication.heldout_explained,
                **clusters.row_sums(),
            },
        )

    @staticmethod
    def solve(curves: Curves, basis: Basis, pure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        traces = trace_covariance(curves, basis)
        clusters = Clusters(pure, solve_loadings(traces, pure))
        factors = factor_traces(traces, pure)
        return clusters.loadings, measure_influence(curves, basis, clusters, factors)

    def refit(self, curves: Curves, fit: Fit, samples: Sequence[np.ndarray]) -> Iterator[Clusters]:
        basis = Basis.for_runs(curves.run_lengths, fit.n_basis)
        n_parcels, rank = fit.loadings.shape
        # One pass over the subjects serves a batch of samples.
        step = max(1, _BATCH_BYTES // (8 * n_parcels * (n_parcels + basis.size)))
        for start in range(0, len(samples), step):
            traces = sample_trace_covariances(curves, basis, samples[start : start + step])
            fits = fit_samples(traces, [rank], self.purity_tolerance, curves.n_jobs, "Bootstrap")
            yield from (clusters for (clusters,) in fits)

    def describe(self, fit: Fit) -> Account:
        choice = "was fixed in advance"
        if fit.selection:
            choice = (
                f"was the largest of those tried (1 to {fit.selection['n_clusters'].max()}) at "
                "which the weakest cluster had a median split-half reproducibility of at least "
                f"{REPRODUCIBLE} and every set of pure parcels covaried beyond chance "
                f"(z ≥ {BEYOND_CHANCE})"
            )
        return Account(
            name="the “stable” method, which is funfmc-neuro's own estimator of that model and is "
            "not part of the paper",
            steps=[
                "A low-rank model was fitted to the traces of the cross-covariances between "
                "parcels, and pure parcels were sought in its subspace from two starts, one of "
                "them a varimax rotation {VARIMAX}, with a purity tolerance of "
                f"{self.purity_tolerance:g}.",
                "The other parcels' loadings were solved from the same traces.",
                f"The number of clusters, {fit.n_clusters}, {choice}.",
            ],
            errors="each subject's influence on the loadings (the delta method)",
        )

    def cautions(self, fit: Fit) -> Iterator[str]:
        evidence = fit.diagnostics["pure_covariance_z"]
        if evidence < BEYOND_CHANCE and (fit.reproducibility >= REPRODUCIBLE).all():
            yield (
                "One cluster's pure parcels covary no more than chance allows "
                f"(z = {evidence:.1f}, under {BEYOND_CHANCE}). Lower n_clusters, or add subjects."
            )
        if fit.selection and fit.n_clusters == self.max_clusters < len(fit.loadings) // 2:
            yield (
                f"K = {fit.n_clusters} is the most that was tried, and more clusters may "
                "replicate. Raise max_clusters."
            )

    def _ranks(self, n_parcels: int) -> list[int]:
        if self.n_clusters != "auto":
            return [self.n_clusters]
        return list(range(1, min(self.max_clusters, n_parcels // 2) + 1))
