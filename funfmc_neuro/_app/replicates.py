"""The replicates of the paper's simulation study, kept on disk so that a stopped study goes on."""

import logging
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy.stats import norm

from .._engine.curves import Basis, Curves
from .._engine.published import solve_given_pure
from .._model.estimator import FunFMC
from .._support.errors import FunFMCWarning, InputError, NoClustersError
from .._support.files import atomic_path
from .._support.parallel import map_tasks
from .._version import __version__
from ..baselines import functional_kmeans, funhddc
from ..metrics import PairScores, pair_scores
from ..simulation import Simulation, make_scenario

# Raise it when a method's results change. In format 1, `stable` was a single search.
FORMAT_VERSION = 2

_logger = logging.getLogger(__name__)

SCORES = PairScores._fields
MEASURES = (*SCORES, "k_right", "failed")

SCENARIOS: dict[int, Literal["I", "II", "overlapping"]] = {1: "I", 2: "II", 3: "overlapping"}
FUNFMC_METHODS = ("published", "stable")
_CHANGED = ("stable",)  # since format 1 of the stored replicates
# The paper does not say how its k-means starts, and that decides the score, so both ways are run.
BASELINES: dict[str, Callable[..., np.ndarray]] = {
    "k-means": functional_kmeans,
    "k-means, one start": partial(functional_kmeans, n_init=1),
    "funHDDC": funhddc,
}

SCALAR_SCENARIOS: tuple[Literal["III", "IV"], ...] = ("III", "IV")
SAMPLE_SIZES = (100, 500, 2000)
LEVEL = 0.95


# Replicates in batches that are kept on disk, so that a stopped study goes on where it was.


class Batch(NamedTuple):
    """Some of an experiment's replicates."""

    experiment: "Cell | ScalarExperiment"
    seed: int
    number: int

    @property
    def file_name(self) -> str:
        """Tell the batch from any other in the same folder."""
        return f"{self.experiment.name}_seed-{self.seed}_batch-{self.number}.npz"

    def generators(self) -> list[np.random.Generator]:
        """Give each replicate its own random numbers."""
        key = [self.seed, zlib.crc32(self.experiment.name.encode()), self.number]
        return np.random.default_rng(key).spawn(self.experiment.batch_size)


class _Stored(NamedTuple):
    replicates: np.ndarray
    is_current: bool


def run_replicates(
    experiments: "Sequence[Cell | ScalarExperiment]",
    n_batches: int,
    folder: Path,
    *,
    seed: int,
    n_jobs: int | None,
    progress: str,
) -> list[np.ndarray]:
    """Stack each experiment's replicates, computing only the batches that `folder` lacks."""
    batches = [[Batch(each, seed, number) for number in range(n_batches)] for each in experiments]
    # Interleaved, so that the progress bar's estimate holds from the start.
    interleaved = [batch for row in zip(*batches, strict=True) for batch in row]
    stored = {batch: _read(folder / batch.file_name) for batch in interleaved}
    results = {b: kept.replicates for b, kept in stored.items() if kept and kept.is_current}
    if results:
        _logger.info("%s: %d of %d batches are already done.", progress, len(results), len(stored))
    if n_old := sum(map(bool, stored.values())) - len(results):
        _logger.info("%s: bringing %d batches of an earlier release up to date.", progress, n_old)
    work = [(batch, kept) for batch, kept in stored.items() if batch not in results]
    computed = map_tasks(_complete, work, n_jobs=n_jobs, prefer="processes", progress=progress)
    for result, (batch, _) in zip(computed, work, strict=True):
        with atomic_path(folder / batch.file_name) as path:
            np.savez(path, format_version=FORMAT_VERSION, software=__version__, replicates=result)
        results[batch] = result
    return [np.concatenate([results[batch] for batch in row]) for row in batches]


def _complete(work: tuple[Batch, _Stored | None]) -> np.ndarray:
    batch, old = work
    if old is None:
        return _compute(batch)
    pairs = zip(batch.generators(), old.replicates, strict=False)
    return np.array([batch.experiment.upgrade(*pair) for pair in pairs])


def _compute(batch: Batch) -> np.ndarray:
    return np.array([batch.experiment.replicate(rng) for rng in batch.generators()])


def _read(path: Path) -> _Stored | None:
    """Give a batch's replicates, or None if it is absent or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                return _Stored(stored["replicates"], version == FORMAT_VERSION)
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        return None
    raise InputError(
        f"{path} has format version {version}, and funfmc-neuro {__version__} reads up to "
        f"{FORMAT_VERSION}. Upgrade funfmc-neuro, or choose another output folder."
    )


# Tables 1-3: how well each method finds the planted clusters.


@dataclass(frozen=True)
class Cell:
    """One table's scenario at one size. All methods meet the same samples."""

    table: int
    n_parcels: int
    n_subjects: int

    batch_size: ClassVar[int] = 5

    @property
    def name(self) -> str:
        """Name the cell's files, and set its random numbers apart from all others."""
        return f"table-{self.table}_p-{self.n_parcels}_n-{self.n_subjects}"

    @property
    def methods(self) -> tuple[str, ...]:
        """List the methods that apply: the baselines cannot find overlap."""
        overlapping = SCENARIOS[self.table] == "overlapping"
        return FUNFMC_METHODS if overlapping else (*FUNFMC_METHODS, *BASELINES)

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """Give `MEASURES` for each method on one new sample, as (n_methods, n_measures)."""
        return self._measure(rng, self.methods)

    def upgrade(self, rng: np.random.Generator, stored: np.ndarray) -> np.ndarray:
        """Score the methods that have changed again, and keep the others' scores."""
        scores = stored.copy()
        scores[np.isin(self.methods, _CHANGED)] = self._measure(rng, _CHANGED)
        return scores

    def _measure(self, rng: np.random.Generator, methods: tuple[str, ...]) -> np.ndarray:
        seed = int(rng.integers(2**31))
        sample = make_scenario(
            SCENARIOS[self.table], self.n_subjects, n_parcels=self.n_parcels, random_state=rng
        )
        return np.array([measure(method, sample, seed) for method in methods])


CELLS = [
    *(Cell(1, 100, n) for n in (50, 100, 250)),
    *(Cell(2, 50, n) for n in (50, 75, 100)),
    *(Cell(3, p, n) for p in (60, 120) for n in (50, 100, 250)),
]


def measure(method: str, sample: Simulation, seed: int) -> list[float]:
    """Give `MEASURES` for one fit. A failed fit is scored as no memberships, and never dropped."""
    n_parcels, n_clusters = sample.loadings.shape
    try:
        with _without_comment():
            loadings = _estimate(method, sample.timeseries, n_clusters, seed)
    except NoClustersError:
        loadings = np.zeros((n_parcels, 0))
    n_found = loadings.shape[1]
    k_right = np.nan if method in BASELINES else n_found == n_clusters
    return [*pair_scores(sample.loadings, loadings, sample.threshold), k_right, n_found == 0]


def _estimate(method: str, curves: np.ndarray, n_clusters: int, seed: int) -> np.ndarray:
    """Fit with the defaults. Only the baselines are told the number of clusters."""
    if method in BASELINES:
        return np.eye(n_clusters)[BASELINES[method](curves, n_clusters, random_state=seed)]
    return FunFMC(random_state=seed, n_jobs=1).set_params(method=method).fit(curves).loadings_


@contextmanager
def _without_comment() -> Iterator[None]:
    """Hide what a fit tells its user. There are thousands of fits, and the truth is known."""
    logger = logging.getLogger("funfmc_neuro")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=FunFMCWarning):
            yield
    finally:
        logger.setLevel(level)


# Scenarios III and IV: the loadings' sampling distribution against Theorem 5's limit.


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
        curves = Curves.of(sample[:, None]).centred()
        loadings, influence = solve_given_pure(curves, Basis.for_runs((1,)), pure)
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
