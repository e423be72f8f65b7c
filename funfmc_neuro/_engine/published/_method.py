"""The paper's method: Algorithms 1 and 2, with δ chosen by split-half cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ..._errors import NoClustersError
from ..._parallel import map_tasks
from ..._wording import count
from .._basis import PAPER_N_BASIS, Basis
from .._clusters import (
    Anchored,
    Clusters,
    Fit,
    averaging_matrix,
    condition_number,
    factor_covariance,
    separation,
)
from .._curves import Curves
from .._intervals import family_errors
from .._method import Account, Method
from .._replication import Halves, replicate
from .._samples import draw_splits
from .._traces import rough_trace_covariance, shared_covariance_kept
from ._algorithm1 import Merge, find_pure_sets, sign_pure_sets
from ._algorithm2 import Factors, measure_influence, parcel_coefficients, solve_loadings
from ._cross_validation import (
    MAX_KEPT_GRAM_BYTES,
    Sample,
    Validation,
    centred,
    choose_delta,
    delta_grid,
    validate,
)
from ._norms import operator_norms

_LARGE_SELF_SHARE = 0.1
# A bias of 0.3 standard errors takes a 95% interval's coverage to 94%.
_HARMFUL_BIAS = 0.3


@dataclass(frozen=True)
class Published(Method):
    """See `FunFMC` for the options."""

    delta: float | Literal["auto"]
    merge: Merge

    searched_option = "delta"
    needs_locked_timing = True
    weak_cluster_remedy = "Use method='stable'"
    memory_remedy = "Lower n_basis, or use method='stable', which does not hold the subjects."

    def count_values(self, curves: Curves) -> int:
        n_subjects, _, n_parcels = curves.shape
        size = sum(min(self._n_basis, length) for length in curves.run_lengths)
        return (
            5 * n_subjects * n_parcels * size
            + 2 * (2 * self.n_splits + 1) * n_parcels**2
            + 3 * (n_subjects + n_parcels) * size**2
            + min((n_parcels * size) ** 2 // 2, MAX_KEPT_GRAM_BYTES // 8)
        )

    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        splits = draw_splits(families, self.n_splits, np.random.default_rng(self.random_state))
        basis = Basis.for_runs(curves.run_lengths, self._n_basis)
        coefficients = parcel_coefficients(curves, basis)
        whole = Sample.of(coefficients).with_strips(curves.n_jobs)
        grid = delta_grid(whole, curves.n_jobs) if self.delta == "auto" else np.array([self.delta])
        score = partial(validate, whole, grid, self.merge)
        validations = list(map_tasks(score, splits, n_jobs=curves.n_jobs, progress="Splits"))
        searched = self.delta == "auto"
        delta, selection = choose_delta(grid, validations) if searched else (grid[0].item(), {})
        if delta is None:
            raise self._no_pure_parcels(f"any δ from {grid[0]:.3g} to {grid[-1]:.3g}", selection)

        sets = find_pure_sets(whole.norms(2 * delta, curves.n_jobs), delta, self.merge)
        if not sets:
            raise self._no_pure_parcels(f"δ = {delta:.3g}", selection)
        factors = Factors.estimate(coefficients, sign_pure_sets(coefficients, sets))
        clusters = Clusters(factors.pure, solve_loadings(coefficients, factors))
        fit_halves = partial(self._fit_halves, coefficients, delta)
        halves = list(map_tasks(fit_halves, validations, n_jobs=curves.n_jobs))
        replication = replicate(clusters, halves, [split.traces for split in validations])
        influence = measure_influence(coefficients, factors, clusters.loadings)
        errors = family_errors(influence.values, families)
        unsmoothed = rough_trace_covariance(curves, None, whole.traces.max())
        return Fit(
            pure=clusters.pure,
            loadings=clusters.loadings,
            anchors=averaging_matrix(clusters.pure),
            unpinned=clusters.loadings,
            errors=errors,
            degrees=len(errors) - 1,
            factors=factor_covariance(unsmoothed, clusters.loadings),
            bias=influence.self_product_bias,
            reproducibility=replication.reproducibility,
            pure_frequency=replication.pure_frequency,
            n_basis=basis.n_basis,
            selection=selection,
            diagnostics={
                "basis_share": shared_covariance_kept(whole.traces, unsmoothed),
                "separation": separation(operator_norms(factors.blocks)),
                "condition_number": condition_number(factors.v_matrix),
                "self_product_share": influence.self_product_share,
                "heldout_explained": replication.heldout_explained,
                **clusters.row_sums(),
                "self_product_bias": _standardised_bias(influence.self_product_bias, errors),
            },
            delta=delta,
        )

    @staticmethod
    def solve(curves: Curves, basis: Basis, known: Anchored) -> tuple[np.ndarray, np.ndarray]:
        coefficients = parcel_coefficients(curves, basis)
        factors = Factors.estimate(coefficients, known.pure)
        loadings = solve_loadings(coefficients, factors)
        return loadings, measure_influence(coefficients, factors, loadings).values

    def refit(
        self, curves: Curves, fit: Fit, samples: Sequence[np.ndarray]
    ) -> Iterator[Clusters | None]:
        assert fit.delta is not None
        coefficients = parcel_coefficients(curves, Basis.for_runs(curves.run_lengths, fit.n_basis))
        refit = partial(self._fit_sample, coefficients, fit.delta)
        return map_tasks(refit, samples, n_jobs=curves.n_jobs, progress="Bootstrap")

    def describe(self, fit: Fit) -> Account:
        merged = {
            "union": "by union, where the printed algorithm intersects them",
            "intersection": "by intersection",
        }[self.merge]
        splits = count(self.n_splits, "split-half cross-validation")
        choice = f"chosen as the median over {splits}" if fit.selection else "fixed in advance"
        return Account(
            name="the “published” method, which is Algorithms 1 and 2 of that paper",
            steps=[
                f"Overlapping sets of pure parcels were merged {merged}.",
                f"The tuning parameter δ = {fit.delta:.3g} was {choice}, and gave "
                f"{count(fit.n_clusters, 'cluster')}.",
            ],
            errors="the central limit theorem of the paper (Theorem 5), through each subject's "
            "influence on the loadings",
            reproducibility=f"a median over {count(self.n_splits, 'random split')}",
        )

    def cautions(self, fit: Fit) -> Iterator[str]:
        return self.test_cautions(fit, "loadings", fit.bias, fit.errors)

    def test_cautions(
        self, fit: Fit, estimates: str, bias: np.ndarray, errors: np.ndarray
    ) -> Iterator[str]:
        # Each table is judged by its own bias, which averaging over parcels does not shrink.
        share, size = fit.diagnostics["self_product_share"], _standardised_bias(bias, errors)
        if share > _LARGE_SELF_SHARE or size > _HARMFUL_BIAS:
            yield (
                f"Self-products, each subject's product with itself, are {share:.0%} of trace V. "
                f"They bias Algorithm 2's {estimates} by about {size:.1f} standard errors, so "
                "intervals are unreliable. Use method='stable', which has no such term, or lower "
                "n_basis."
            )

    def test_caveat(self, fit: Fit) -> str:
        biased = any(self.cautions(fit))
        return "Self-products bias the loadings, so intervals and tests are unreliable." * biased

    @property
    def _n_basis(self) -> int:
        return PAPER_N_BASIS if self.n_basis == "auto" else self.n_basis

    def _fit_sample(
        self,
        coefficients: np.ndarray,
        delta: float,
        rows: np.ndarray,
        norms: np.ndarray | None = None,
    ) -> Clusters | None:
        """Run both algorithms on the subjects in `rows`, whose block norms may be known already."""
        sample = centred(coefficients, rows)
        if norms is None:
            norms = Sample.of(sample).norms(2 * delta)
        sets = find_pure_sets(norms, delta, self.merge)
        if not sets:
            return None
        factors = Factors.estimate(sample, sign_pure_sets(sample, sets))
        return Clusters(factors.pure, solve_loadings(sample, factors))

    def _fit_halves(self, coefficients: np.ndarray, delta: float, split: Validation) -> Halves:
        fit_half = partial(self._fit_sample, coefficients, delta)
        return fit_half(split.split[0], split.norms[0]), fit_half(split.split[1], split.norms[1])

    def _no_pure_parcels(self, where: str, selection: dict[str, np.ndarray]) -> NoClustersError:
        remedy = (
            "Try a smaller delta, or merge='union'."
            if self.merge == "intersection"
            else "Check that the parcels covary across subjects."
        )
        message = f"No set of two or more pure parcels at {where}. {remedy}"
        return NoClustersError(message, selection)


def _standardised_bias(bias: np.ndarray, errors: np.ndarray) -> float:
    """Give the root mean square of bias over standard error, among estimates that have one."""
    variances = np.einsum("g...,g...->...", errors, errors)
    ratios = np.square(bias[variances > 0]) / variances[variances > 0]
    return float(np.sqrt(ratios.mean())) if ratios.size else 0.0
