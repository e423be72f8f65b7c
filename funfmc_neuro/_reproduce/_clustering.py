"""Tables 1-3: how well each method finds the planted clusters."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from .._errors import FunFMCWarning, NoClustersError
from .._estimator import FunFMC
from ..baselines import functional_kmeans, funhddc
from ..metrics import PairScores, pair_scores
from ..simulation import Simulation, make_scenario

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


@dataclass(frozen=True)
class Cell:
    """One table's scenario at one size. All methods meet the same samples."""

    table: int
    n_parcels: int
    n_subjects: int

    batch_size: ClassVar[int] = 5

    @property
    def name(self) -> str:
        """Name the cell's files."""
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
