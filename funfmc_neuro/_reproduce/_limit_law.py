"""Scenarios III and IV: the loadings' sampling distribution against Theorem 5's limit."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy.stats import norm

from .._engine import METHODS, Anchored, Basis, Curves
from ..simulation import Simulation, make_scenario

SCALAR_SCENARIOS: tuple[Literal["III", "IV"], ...] = ("III", "IV")
SAMPLE_SIZES = (100, 500, 2000)
LEVEL = 0.95


@dataclass(frozen=True)
class ScalarExperiment:
    """Samples of one size from one model, whose loadings `seed` fixes. The pure sets are known."""

    scenario: Literal["III", "IV"]
    n_subjects: int
    seed: int

    batch_size: ClassVar[int] = 200

    @property
    def name(self) -> str:
        """Name the experiment's files."""
        return f"scenario-{self.scenario}_n-{self.n_subjects}"

    @cached_property
    def model(self) -> Simulation:
        """Hold the true loadings and covariance."""
        return make_scenario(self.scenario, 1, random_state=self.seed)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """Give √n (Â_J − A_J) and its plug-in standard deviation, as (2, |J| K)."""
        truth, n = self.model.loadings, self.n_subjects
        pure, is_mixed = split_pure(truth)
        sample = rng.standard_normal((n, len(truth))) @ _root(self.model).T
        curves, known = Curves.of(sample[:, None]).centred(), Anchored.by_pure_sets(pure, pure)
        loadings, influence = METHODS["published"].solve(curves, Basis.for_runs((1,)), known)
        errors = np.sqrt(n) * (loadings - truth)
        deviations = np.sqrt(np.einsum("ljk,ljk->jk", influence, influence) / n)
        return np.array([errors[is_mixed].ravel(), deviations[is_mixed].ravel()], dtype=np.float32)

    def upgrade(self, rng: np.random.Generator, stored: np.ndarray) -> np.ndarray:
        """Keep a stored replicate, as Algorithm 2 has not changed."""
        return stored


@dataclass(frozen=True, eq=False)
class SamplingDistribution:
    """An experiment's replicates, each (n_replicates, |J| K), and their limit's covariance."""

    experiment: ScalarExperiment
    errors: np.ndarray
    plug_in_deviations: np.ndarray

    @cached_property
    def theoretical_covariance(self) -> np.ndarray:
        """Give Theorem 5's covariance at the true parameters."""
        return limiting_covariance(self.experiment.model)

    @cached_property
    def empirical_covariance(self) -> np.ndarray:
        """Give the covariance over replicates."""
        return np.cov(self.errors, rowvar=False)

    def coverage(self, variance: Literal["true", "plug-in"]) -> np.ndarray:
        """Give the share of replicates in which each loading's interval holds the truth."""
        true_deviations = np.sqrt(np.diag(self.theoretical_covariance))
        deviations = true_deviations if variance == "true" else self.plug_in_deviations
        return np.mean(np.abs(self.errors) <= norm.isf((1 - LEVEL) / 2) * deviations, axis=0)


def split_pure(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give `loadings` with only its pure rows left, and a mask of the other rows."""
    pure = np.where(np.abs(loadings) == 1, loadings, 0)
    return pure, np.abs(pure).sum(axis=1) == 0


def limiting_covariance(model: Simulation) -> np.ndarray:
    """Give Theorem 5's covariance of √n (Â_J − A_J) for Gaussian scalars, as (|J| K, |J| K).

    To first order each error is ⟨B, Σ̂ − Σ⟩ for a symmetric p × p matrix B, and by Isserlis'
    theorem two of them have covariance 2 trace(B₁ Σ B₂ Σ). Nothing here comes from the engine,
    which this is there to judge.
    """
    pure, is_mixed = split_pure(model.loadings)
    sizes = np.abs(pure).sum(axis=0)
    weights = pure / sizes
    # Ĉ_kt = ⟨to_factors[k, t], Σ̂⟩, in which no parcel is paired with itself.
    to_factors = np.einsum("ak,bt->ktab", weights, weights) * (1 - np.eye(len(pure)))
    to_factors[np.diag_indices(len(sizes))] *= (sizes / (sizes - 1))[:, None, None]
    # Û_kj = ⟨to_cross[j, k], Σ̂⟩
    to_cross = np.einsum("ak,jb->jkab", weights, np.eye(len(pure))[is_mixed])

    root = _root(model)
    factor_covariance = np.tensordot(to_factors, root @ root.T)
    residuals = to_cross - np.einsum("jt,ktab->jkab", model.loadings[is_mixed], to_factors)
    forms = np.einsum("sk,jkab->jsab", np.linalg.inv(factor_covariance), residuals)
    whitened = root.T @ ((forms + forms.mT) / 2) @ root
    whitened = whitened.reshape(-1, root.size)
    return 2 * whitened @ whitened.T


def _root(model: Simulation) -> np.ndarray:
    assert model.covariance is not None, "Scalar scenarios carry their covariance."
    return np.linalg.cholesky(model.covariance)
